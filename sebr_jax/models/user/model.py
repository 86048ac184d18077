"""A user's model as the engine sees it: a pilot that is the final posterior, given as draws."""

import dataclasses
import functools
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from sebr_jax.core import checks
from sebr_jax.core.batching import default_batch, map_batches
from sebr_jax.core.options import Options
from sebr_jax.core.records import record, static
from sebr_jax.core.settings import usual_promotion
from sebr_jax.core.tracing import is_traced, namespace
from sebr_jax.core.typing import Array, Bool, Data, Float, Key, Tree
from sebr_jax.engine.protocol import Draw, Fitted, Traits
from sebr_jax.models.no_regression import NoRegression
from sebr_jax.models.user.identification import free_parameters
from sebr_jax.models.user.likelihood import RankLikelihood
from sebr_jax.models.user.nuts import Nuts
from sebr_jax.models.user.posterior import NumPyroPosterior, UserPredictor, agree, signature
from sebr_jax.models.user.program import CELLS, ORDER, Program
from sebr_jax.transform.mixture.latent import LocationScale
from sebr_jax.transform.pilot.cells import Cuts
from sebr_jax.transform.pilot.kinds import DrawnPilot
from sebr_jax.transform.response.observations import DataSet
from sebr_jax.transform.response.ranks import rank_with_ties
from sebr_jax.transform.response.response import Response, prepare_response

_PROBED_ROWS = 1024
"""A fit keeps at most this many rows, by which to recognize its model later."""
_WIDTH = 256
"""A draw's working arrays are taken to be this many times as large as its rows, as a network's are."""
_TRAITS = Traits(
    posterior=NumPyroPosterior,
    portable_pilot=False,
    portable_step=True,
    host_elements=0,
    keeps_rows=True,
)


@record
class Joint:
    """The user's model with the likelihood of the ranks: a NumPyro model of no arguments."""

    X: Float[Array, "n width"]
    likelihood: RankLikelihood
    program: Program = static()

    @classmethod
    def of(cls, program: Program, X: Data, data: DataSet) -> Self:
        # An absent row keeps its x, which a model of a series may need, unless that is not a number.
        numpy = namespace(X, data.covariates)
        X = numpy.where(numpy.isfinite(X), X, data.covariates["X"]).astype(data.dtype)
        program.require_indices({}, X, "X")
        return cls(X, RankLikelihood.of(prepare_response(data, rank_with_ties)), program)

    @usual_promotion()
    def __call__(self) -> None:
        import numpyro
        import numpyro.distributions as dist

        law = self.program(jnp.asarray(self.X))
        standard = dist.Normal(jnp.zeros_like(self.likelihood.log_odds)).to_event(1)
        free = numpyro.sample(CELLS, standard)
        numpyro.deterministic(ORDER, jnp.asarray(self.likelihood.checksum))
        numpyro.factor(f"{CELLS}_likelihood", self.likelihood.log_density(law, free))


class _State(NamedTuple):
    predictor: UserPredictor
    theta: Float[Array, "draws p"]
    samples: dict[str, Array]


@record
class _UserModel:
    joint: Joint
    params: dict[str, Tree]
    sites: tuple[str, ...] = static()
    """The model's own sample sites."""

    @property
    def ok(self) -> Bool[Array, ""]:
        return namespace(self.joint.X).isfinite(self.joint.X).all()

    def step(self, state: _State, options: Options) -> NoRegression:
        return NoRegression()

    def finish(self, state: _State, step: NoRegression, draws: Draw, options: Options) -> Fitted:
        predictor = state.predictor
        return Fitted(
            intercept=draws.intercept,
            sigma=draws.sigma,
            predictor=predictor,
            theta=state.theta,
            offset=predictor.center / predictor.unit,
            noise=None,
            attributes={"samples": state.samples},
        )

    def _pilot(
        self, samples: dict[str, Array], reports: dict[str, Array], options: Options
    ) -> DrawnPilot[_State]:
        """g is kept less each draw's mean location and over its typical scale, where it varies least."""
        X, likelihood, program = self.joint.X, self.joint.likelihood, self.joint.program
        values, share = {name: samples[name] for name in self.sites}, likelihood.weight
        share = share / share.sum()

        def one(number: Array) -> tuple[Array, Array, Array, dict[str, Array]]:
            law, derived = program.given(_draw(values, number) | self.params, X)
            center, unit = share @ law.loc, jnp.exp(share @ jnp.log(law.scale))
            cuts = likelihood.cuts(law, samples[CELLS][number])[0]
            return center, unit, (cuts - center) / unit, derived

        count, size = options.num_draws, default_batch(_WIDTH * len(X))
        center, unit, g, derived = map_batches(jax.vmap(one), count, size)
        # A chain that found no valid start has not moved.
        center = jnp.where(reports.pop("started", True), center, np.nan)
        theta = jax.vmap(lambda each: ravel_pytree(each)[0], axis_size=count)(values)
        theta, last = theta.astype(X.dtype), _draw(values, -1)
        law = program.given(last | self.params, X)[0]
        rows = np.linspace(0, len(X) - 1, min(len(X), _PROBED_ROWS)).astype(int)
        known = signature(law)
        probe, by_row = (last, X[rows], known[rows]), self._is_by_row(last, known)
        if theta.shape[1] and not (options.stacked or _has_integers(values)):
            reports |= free_parameters(functools.partial(self._law_at, last), theta, center / unit)
        predictor = UserPredictor(values, center, unit, self.params, by_row, probe, program)
        return DrawnPilot(
            latent=LocationScale(
                (law.loc - center[-1]) / unit[-1], law.scale / unit[-1], law.noise
            ),
            state=_State(
                predictor, theta, samples | derived | {ORDER: jnp.full(count, likelihood.checksum)}
            ),
            reports=reports,
            cuts=Cuts(likelihood.cells, g[-1]),
            log_odds=likelihood.log_odds,
            g=g,
        )

    def _law_at(self, like: dict[str, Array], theta: Array) -> tuple[Array, Array, Array]:
        flat, unravel = ravel_pytree(like)
        moved = unravel(theta.astype(flat.dtype))
        law = self.joint.program.given(moved | self.params, self.joint.X)[0]
        return law.loc, jnp.log(law.scale), signature(law)[:, 2]

    def _is_by_row(self, values: dict[str, Array], known: Array) -> Bool[Array, ""]:
        """Whether each row has its `known` signature when the model is given that row alone."""

        def alone(row: Array) -> Array:
            return signature(self.joint.program.given(values | self.params, row[None])[0])[0]

        try:
            return agree(jax.vmap(alone)(self.joint.X), known)
        except (TypeError, ValueError, IndexError, AssertionError):
            # These are how JAX and NumPyro refuse shapes that do not match.
            return jnp.array(False)


@record
class SampledModel(_UserModel):
    """NUTS draws the sites."""

    traits: ClassVar[Traits] = dataclasses.replace(_TRAITS, runs_chains=True)

    nuts: Nuts = static()

    @classmethod
    def prepare(
        cls, data: DataSet, options: Options, program: Program, X: Data, **fields: Tree
    ) -> Self:
        return cls(Joint.of(program, X, data), params={}, **fields)

    def pilot(self, key: Key, response: Response, options: Options) -> DrawnPilot[_State]:
        key = jax.random.wrap_key_data(key.words, impl="threefry2x32")
        draws, reports = self.nuts.run(key, self.joint, options)
        return self._pilot({name: draws[name] for name in (*self.sites, CELLS)}, reports, options)


@record
class GivenModel(_UserModel):
    """The user has drawn the sites."""

    traits: ClassVar[Traits] = dataclasses.replace(_TRAITS, independent=True)

    samples: dict[str, Array]

    @classmethod
    def prepare(
        cls, data: DataSet, options: Options, program: Program, X: Data, **fields: Tree
    ) -> Self:
        joint = Joint.of(program, X, data)
        samples = dict(fields.pop("samples"))
        if ORDER in samples:
            given = samples.pop(ORDER)
            fix = "These draws are of other data. Draw from numpyro_model with the same y, weights and upper."
            checks.require(given == joint.likelihood.checksum, given, f"samples[{ORDER!r}]", fix)
        samples[CELLS] = _for_cells(samples[CELLS], joint.likelihood)
        return cls(joint, samples=samples, **fields)

    def pilot(self, key: Key, response: Response, options: Options) -> DrawnPilot[_State]:
        return self._pilot(self.samples, {}, options)


def _for_cells(free: Data, likelihood: RankLikelihood) -> Data:
    """Draws from a traced model have more cells that are not used than those from a concrete one."""
    size, used = len(likelihood.log_odds), likelihood.cells.used
    if free.ndim != 2 or (not is_traced(used) and free.shape[1] < used.sum()):
        raise ValueError(
            f"samples[{CELLS!r}] has shape {free.shape}, but these data need (draws, {size}). "
            "Draw from numpyro_model with the same y, weights and upper."
        )
    return namespace(free).pad(free[:, :size], ((0, 0), (0, max(size - free.shape[1], 0))))


def _has_integers(values: dict[str, Array]) -> bool:
    return any(each.dtype.kind != "f" for each in values.values())


def _draw(values: dict[str, Array], number: Array | int) -> dict[str, Array]:
    return {name: each[number] for name, each in values.items()}

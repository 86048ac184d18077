"""A Gaussian process, with a constant or a linear mean."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from sebr_jax.core import checks
from sebr_jax.core.devices import require_memory
from sebr_jax.core.options import Options
from sebr_jax.core.records import per_draw, record, static
from sebr_jax.core.tracing import namespace
from sebr_jax.core.typing import Array, Bool, Data, Float, Key
from sebr_jax.engine.protocol import Draw, Fitted, Traits
from sebr_jax.models.gp.fourier import NUM_FEATURES, FourierSeries, spectrum
from sebr_jax.models.gp.kernel_pilot import Estimate, averaged_law, process_pilot
from sebr_jax.models.gp.kernels import Kernel
from sebr_jax.models.gp.optimize import Optimum
from sebr_jax.models.gp.predictors import PathPredictor, PluginPredictor
from sebr_jax.models.gp.process import Process, prepare_process
from sebr_jax.models.gp.steps import Conditional, FunctionStep, PluginStep
from sebr_jax.posterior.fit import Posterior
from sebr_jax.transform.pilot.kinds import Pilot
from sebr_jax.transform.response.observations import DataSet
from sebr_jax.transform.response.response import Response

_CANDIDATE_KERNELS = 32
"""The kernel's uncertainty is carried by this many candidates. Each costs a factorization,
and a solve in every draw."""


@record
class ProcessPosterior(Posterior):
    """With a linear mean, new rows are `(locs_new, X_new)`, or the two side by side."""

    hyperparameters: dict[str, Array] = per_draw()
    """Per draw: `variance` of f over that of the noise, `range` in the units of the locations
    (one column per dimension), and `smoothness`."""

    def _new_rows(self, X_new: Data) -> Any:
        if isinstance(X_new, tuple) and len(X_new) == 2 and self.theta.shape[1]:
            locs, X = checks.as_matrix(X_new[0], "locs_new"), checks.as_matrix(X_new[1], "X_new")
            checks.require_same_rows(locs, "locs_new", X, "X_new")
            if X.shape[1] != self.theta.shape[1]:
                raise ValueError(
                    f"X_new has {X.shape[1]} columns, but the mean was fitted to "
                    f"{self.theta.shape[1]}. Pass (locs_new, X_new), in that order."
                )
            names = checks.joined_names(*X_new)
            return self._in_fitted_order(namespace(locs, X).concatenate([locs, X], axis=1), names)
        return super()._new_rows(X_new)


class _State(NamedTuple):
    points: Float[Array, "candidates free"]
    """The kernels among which a draw chooses."""
    log_weights: Float[Array, " candidates"]
    converged: Bool[Array, ""]
    plugin: Estimate | None = None
    """The pilot's last fit, where f is held at it."""


def _at_one_kernel(optimum: Optimum) -> _State:
    return _State(optimum.point[None], jnp.zeros_like(optimum.point[:1]), optimum.converged)


@record
class ProcessModel:
    traits: ClassVar[Traits] = Traits(
        prior="a Gaussian process, with weak priors on its kernel",
        covariates=("locs", "X"),
        posterior=ProcessPosterior,
        portable_pilot=False,
        random_pilot=True,
        counts=False,
        collinear=True,
        locations=True,
    )

    process: Process
    uncertainty: str = static()

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.process.ok

    @classmethod
    def prepare(
        cls, data: DataSet, options: Options, uncertainty: str = "function", **settings: Any
    ) -> "ProcessModel":
        checks.as_choice(uncertainty, "uncertainty", ("plugin", "function", "full"))
        if uncertainty != "plugin":
            task = f"{options.num_steps:,} draws of f at {data.num_rows:,} locations"
            advice = "Lower num_draws, or use sbgp with uncertainty='plugin'."
            size = 3 * options.num_steps * (data.num_rows + NUM_FEATURES)
            require_memory(size, data.dtype, task, advice)
        return cls(prepare_process(data, **settings), uncertainty)

    def pilot(self, key: Key, response: Response, options: Options) -> Pilot[_State]:
        estimate = process_pilot(key, response, self.process, options)
        law, state = estimate.law, _at_one_kernel(estimate.optimum)
        if self.uncertainty == "plugin":
            state = state._replace(plugin=estimate)
        if self.uncertainty == "full":
            points, log_weights = self.process.candidates(
                estimate.optimum.point, estimate.noisy_z, _CANDIDATE_KERNELS
            )
            state = state._replace(points=points, log_weights=log_weights)
            law = averaged_law(self.process, points, estimate, options.refined)
        return Pilot(law, state=state)

    published_pilot = pilot

    def state_given(self, z: Array) -> _State:
        return _at_one_kernel(self.process.optimize(self.process.start(), z))

    def step(self, state: _State, options: Options) -> PluginStep | FunctionStep:
        process, free = self.process, state.points[0]
        if state.plugin is None:
            return FunctionStep.of(process, state.points, state.log_weights)
        law = state.plugin.law
        noise_variance = state.plugin.smooth.variance * process.kernel(free).nugget
        precision = noise_variance / law.scale**2 if options.refined else 1
        slopes = None if process.columns is None else Conditional.of(process, free)
        return PluginStep(law.loc, process.present * precision, slopes)

    def finish(self, state: _State, step: Any, draws: Draw, options: Options) -> Fitted:
        process, intercept = self.process, draws.intercept
        predictor: PluginPredictor | PathPredictor
        if state.plugin is None:
            predictor = self._paths(step.candidates.kernel, draws)
            kernels = jax.tree.map(lambda leaf: leaf[draws.extra.candidate], predictor.kernels)
        else:
            coefficients = state.plugin.smooth.coefficients
            intercept = intercept + coefficients[0]
            predictor = PluginPredictor(
                process=process,
                sigma=draws.sigma,
                kernel=process.kernel(state.points[0]),
                coefficients=coefficients.at[0].set(0),
                residual=process.present * state.plugin.z - process.mean @ coefficients,
                widened=options.refined,
            )
            kernels = jax.tree.map(
                lambda leaf: leaf[None].repeat(len(intercept), 0), predictor.kernel
            )
        theta, offset = process.slopes(draws.coefficients / draws.sigma[:, None])
        return Fitted(
            intercept=intercept,
            sigma=draws.sigma,
            predictor=predictor,
            theta=theta,
            offset=offset,
            attributes={"hyperparameters": self._hyperparameters(kernels)},
            reports={"optimizer_converged": state.converged},
        )

    def _paths(self, kernels: Kernel, draws: Draw) -> PathPredictor:
        """Each draw's function from the prior, and the values that correct it by the data."""
        locs, (candidate, normals, residual) = self.process.solver.locs, draws.extra
        frequencies, sds = spectrum(kernels, locs.shape[1])
        prior = FourierSeries(frequencies, sds[candidate] * normals)
        return PathPredictor(
            process=self.process,
            sigma=draws.sigma,
            kernels=kernels,
            coefficients=draws.coefficients,
            values=self.process.present * (residual - prior(locs).T),
            candidate=candidate,
            prior=prior,
        )

    def _hyperparameters(self, kernels: Kernel) -> dict[str, Array]:
        return {
            "variance": 1 / kernels.nugget,
            "range": kernels.range * self.process.locations.scale,
            "smoothness": kernels.smoothness,
        }

"""g(y) = xᵀθ + Σ f_j(x_j) + Σ group effects + exp(vᵀδ)·ε."""

import itertools
import math
from typing import Any, ClassVar, NamedTuple

import numpy as np

from sebr_jax.core import checks, devices, linalg, randomness
from sebr_jax.core.options import Options
from sebr_jax.core.records import record, static
from sebr_jax.core.tracing import is_traced, namespace, on_host_if_concrete, xp
from sebr_jax.core.typing import Array, Bool, Data, Float, Key
from sebr_jax.engine.protocol import Draw, Fitted, Traits
from sebr_jax.models.additive.curves import Curves
from sebr_jax.models.additive.grouping import Grouping
from sebr_jax.models.additive.layout import Layout
from sebr_jax.models.additive.margins import warn_of_a_sliver
from sebr_jax.models.additive.mixed_pilot import Estimates, additive_pilot
from sebr_jax.models.additive.posterior import AdditivePosterior
from sebr_jax.models.additive.predictor import AdditivePredictor, GroupDraws
from sebr_jax.models.additive.rows import Factor, Rows
from sebr_jax.models.additive.stated_slopes import stated_slopes
from sebr_jax.models.additive.terms import read_terms
from sebr_jax.models.no_regression import NoRegression
from sebr_jax.models.priors import SlopePrior, read_priors
from sebr_jax.transform.numerics.other_noises import NOISES
from sebr_jax.transform.pilot.kinds import Pilot
from sebr_jax.transform.response.observations import DataSet
from sebr_jax.transform.response.response import Response

_WORKING_COPIES = 8
"""The pilot holds this many copies at once of the covariance between all coefficients and those
outside the largest factor."""

_MOST_PRIOR_SHARE, _MOST_PRIOR_ROWS = 0.02, 4
"""A column separates y if its slope keeps a share of its prior variance above both 0.02 and 4/n.
One that separates y keeps about 0.06, and a usual one 1/n."""
_LARGEST_SD, _SD_PER_LEVEL, _SD_PER_CUT = 14.0, 0.5, 5.0
"""A group sd is flagged above 14 noise sd, or 0.5 for each level, or 5 for each cut.
Beyond any of these, simulations find its estimate a quarter too small."""


class _State(NamedTuple):
    estimates: Estimates
    key: Key


@record
class AdditiveModel:
    traits: ClassVar[Traits] = Traits(
        posterior=AdditivePosterior,
        portable_step=True,
        host_elements=math.inf,
        random_pilot=True,
        thins_rows=True,
        terms=True,
        prior="the default, which is weak on slopes and half-Cauchy on the sds of curves and groups",
    )

    mean: Curves
    spread: Curves
    groupings: tuple[Grouping, ...]
    layout: Layout
    ok: Bool[Array, ""]
    prior: SlopePrior | None
    sd_scales: tuple[Array | None, ...]
    """Of each grouping's prior, in noise sd, where one was stated. Its columns are multiplied by it."""
    num_inputs: int = static()

    @classmethod
    def prepare(
        cls, data: DataSet, options: Options, noise: str, prior: Data, **asked: Any
    ) -> "AdditiveModel":
        X, names = data.covariates["X"], data.names["X"]
        law = NOISES[checks.as_choice("normal" if noise is None else noise, "noise", list(NOISES))]
        terms = read_terms(X.shape[1], names, **asked)
        if not any(terms):
            raise ValueError("The model has no term; name a column in linear, smooth or groups.")
        checked = [Grouping.of(data, each) for each in terms.groups]
        groupings = tuple(grouping for grouping, _ in checked)
        mean, mean_ok = Curves.of(data, terms.linear, terms.smooth, whitened=True)
        spread, spread_ok = Curves.of(
            data, terms.spread_linear, terms.spread_smooth, whitened=False
        )
        domains = (each.domain for each in (*terms.smooth, *terms.spread_smooth))
        for column, period in dict.fromkeys(itertools.chain(*domains)):
            if period is not None:
                warn_of_a_sliver(X[:, column], period, checks.column_label(column, names))
        ok = mean_ok & spread_ok
        for _, usable in checked:
            ok = ok & usable

        defining = [each.column for each in groupings]
        slopes, scales = read_priors(prior, X, names, data.dtype, terms.linear, defining)
        sd_scales = tuple(scales[each] / law.sd if each in scales else None for each in defining)
        dense, stated = mean.encode(X), None
        if slopes:
            stated, ok = stated_slopes(slopes, mean, noise_sd=law.sd), ok & slopes.ok
            dense = _turned(dense, stated.turn)
        columns = [np.ones((len(X), 1), data.dtype), dense]
        factors = tuple(_factor(groupings[j], data, sd_scales[j]) for j in _by_size(groupings))
        rows = Rows(namespace(columns).concatenate(columns, axis=1), factors)
        _require_room(rows, options, data.dtype)
        layout = Layout(
            rows=rows,
            spread=spread.encode(X),
            num_straight=mean.num_straight,
            widths=mean.widths,
            priors=mean.priors,
            spread_widths=tuple(each for each in (spread.num_straight, *spread.widths) if each),
            noise=law,
            stated=stated,
        )
        return cls(mean, spread, groupings, layout, ok, slopes, sd_scales, num_inputs=X.shape[1])

    def pilot(self, key: Key, response: Response, options: Options) -> Pilot[_State]:
        pilot = additive_pilot(self.layout, response)
        if self.prior:
            among_linear = self.prior.among(pilot.reports["prior_conflict"], len(self.mean.linear))
            pilot.reports["prior_conflict"] = self._among_inputs(among_linear)
        return pilot.with_state(_State(pilot.state, key.words))

    def step(self, state: _State, options: Options) -> NoRegression:
        return NoRegression(width=2 * self.layout.rows.size)

    def finish(self, state: _State, step: Any, draws: Draw, options: Options) -> Fitted:
        pilot, size = state.estimates, self.layout.rows.size
        end = draws.coefficients.shape[1] - len(pilot.parameters)
        whitened, parameters = (
            pilot.coefficients + draws.coefficients[:, :size],
            draws.coefficients[:, end:],
        )
        delta = pilot.delta + draws.coefficients[:, end - len(pilot.delta) : end]
        sds = self.layout.dense_sds(pilot.parameters, pilot.straight_sd)
        coefficients = self._in_units(self._unturned(whitened[:, 1 : len(sds)] * sds[1:]))
        blocks = dict(zip(_by_size(self.groupings), self.layout.factor_blocks, strict=True))
        keys, groups = randomness.split(state.key, len(blocks)), []
        for number, grouping in enumerate(self.groupings):
            block = blocks[number]
            own = whitened[:, block.coefficients].reshape(-1, block.q)
            effects = (own @ block.root(pilot.parameters).T).reshape(-1, block.num_levels, block.q)
            scaled = (
                self._in_units(each, self.sd_scales[number])
                for each in (effects, block.root(parameters))
            )
            groups.append(GroupDraws(grouping, keys[number], *scaled))
        theta, offset = self.mean.slopes(coefficients)
        moments = [_sd_and_correlation(each) for each in groups]
        return Fitted(
            intercept=whitened[:, 0],
            sigma=draws.sigma / self.layout.noise.sd,
            predictor=AdditivePredictor(
                mean=self.mean,
                spread=self.spread,
                groups=tuple(groups),
                coefficients=coefficients,
                delta=delta,
                num_inputs=self.num_inputs,
            ),
            theta=theta,
            offset=offset,
            noise=self.layout.noise,
            attributes={
                "delta": self.spread.slopes(delta)[0],
                "group_sd": tuple(sd for sd, _ in moments),
                "group_correlation": tuple(correlation for _, correlation in moments),
                "edf": self.mean.edf(pilot.curved_freedom),
                "spread_edf": self.spread.freedom_of_smooths(pilot.spread_freedom),
            },
            reports={
                "separated": self._separated(pilot),
                "apart": self._apart(groups, pilot.num_cuts),
            },
        )

    def _in_units(self, values: Array, scale: Array | None = None) -> Array:
        """From the pilot's units, the noise sd, to those of the law's standard form."""
        values = values if scale is None else scale * values
        return values if self.layout.noise.sd == 1 else self.layout.noise.sd * values

    def _unturned(self, coefficients: Float[Array, "draws width"]) -> Float[Array, "draws width"]:
        return (
            _turned(coefficients, self.layout.stated.turn.T) if self.layout.stated else coefficients
        )

    def _among_inputs(self, flags: Bool[Array, " linear"]) -> Bool[Array, " inputs"]:
        return flags @ np.eye(self.num_inputs, dtype=bool)[list(self.mean.linear)]

    def _separated(self, pilot: Estimates) -> Bool[Array, " inputs"]:
        """The columns of X whose slopes keep much of their prior variance even given the groups."""
        root = linalg.inverse_root(pilot.straight_precision)[1:]
        roots = [xp.eye(self.mean.num_straight, dtype=root.dtype), root.T]
        if self.prior:
            roots = [self._unturned(each * pilot.straight_sd) for each in roots]
        prior, posterior = ((self.mean.slopes(each)[0] ** 2).sum(axis=0) for each in roots)
        most = xp.maximum(_MOST_PRIOR_SHARE, _MOST_PRIOR_ROWS / pilot.num_rows)
        separated = posterior > most * prior
        if self.prior:
            separated = separated & ~np.isin(range(len(prior)), self.prior.places)
        return self._among_inputs(separated)

    def _apart(self, groups: list[GroupDraws], num_cuts: Array) -> Bool[Array, " inputs"]:
        """The columns of X whose levels lie so far apart that they hardly overlap in y."""
        apart: Any = np.zeros(self.num_inputs, bool)
        for each in groups:
            sd, levels = xp.exp(xp.log(each.root[:, 0, 0]).mean()), len(each.grouping.codes)
            sd = sd / self.layout.noise.sd
            is_own = np.arange(self.num_inputs) == each.grouping.column
            apart = apart | (
                is_own
                & (
                    sd
                    > xp.minimum(min(_LARGEST_SD, _SD_PER_LEVEL * levels), _SD_PER_CUT * num_cuts)
                )
            )
        return apart


def _by_size(groupings: tuple[Grouping, ...]) -> list[int]:
    sizes = [len(each.codes) * each.num_effects for each in groupings]
    return sorted(range(len(sizes)), key=sizes.__getitem__)


@on_host_if_concrete
def _turned(matrix: Float[Array, "m width"], turn: Float[Array, "straight straight"]) -> Array:
    """With its first columns times `turn`."""
    return xp.hstack([matrix[:, : len(turn)] @ turn, matrix[:, len(turn) :]])


def _factor(grouping: Grouping, data: DataSet, scale: Array | None) -> Factor:
    encoded = grouping.encode(data.covariates["X"], data.names["X"], data.dtype)
    # Under a trace a bad code cannot raise. It has flagged the fit, and must only stay in range.
    level = encoded[:, 0].astype(np.int32).clip(0, len(grouping.codes) - 1)
    values = encoded[:, 1:] if scale is None else scale * encoded[:, 1:]
    return Factor(level, values, num_levels=len(grouping.codes))


def _require_room(rows: Rows, options: Options, dtype: Any) -> None:
    inner = rows.edges[-2] if rows.factors else rows.size
    elements = rows.size * (_WORKING_COPIES * inner + 3 * options.num_draws)
    task = f"{rows.size:,} coefficients, of which {inner:,} lie outside the largest factor,"
    advice = "Lower num_draws, or drop a large factor."
    devices.require_memory(elements, dtype, task, advice, on_host=not is_traced(rows))


def _sd_and_correlation(group: GroupDraws) -> tuple[Array, Array]:
    root = group.grouping.in_own_units(group.root.swapaxes(1, 2))
    covariance = root.swapaxes(1, 2) @ root
    sd = xp.sqrt(xp.diagonal(covariance, axis1=1, axis2=2))
    return sd, covariance / (sd[:, :, None] * sd[:, None, :])

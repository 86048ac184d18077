"""The prior of a linear pilot, and the law of its posterior around the mode."""

from collections.abc import Callable
from typing import NamedTuple

from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float
from sebr_jax.models.linear.lone import lone_columns
from sebr_jax.models.linear.separation import FlatAxes, leading_columns
from sebr_jax.models.linear.stated_deviations import Stated, stated_deviations
from sebr_jax.models.linear.winsorizing import Winsorized
from sebr_jax.transform.pilot.mode import Mode, Prior, laplace_root, prior_power
from sebr_jax.transform.pilot.sandwich import RowScores, Sandwich
from sebr_jax.transform.pilot.stated import StatedPrior
from sebr_jax.transform.pilot.uncertainty import DeviationLaw, LeastSquares

_EMPTY_PRECISION = 100
"""A direction in which no row varies gets a prior precision of this times n,
so that it has no room and cannot pass for a weakly determined one."""


def prior_of(
    winsorized: Winsorized, num_free: Array, num_cuts: Array, n: Array, stated: StatedPrior | None
) -> Prior:
    """The whitening is triangular, so the slopes with no stated prior have coordinates of their own."""
    p, empty = len(winsorized.empty), _EMPTY_PRECISION * n * winsorized.empty
    if stated is None:
        return Prior(xp.ones(p, num_cuts.dtype), prior_power(num_free, num_cuts), empty)
    q, slopes = len(stated.center), winsorized.whitening / winsorized.scale[:, None]
    power = prior_power(xp.maximum(num_free - q, 1), num_cuts)
    variances = (xp.arange(p) >= q).astype(num_cuts.dtype)
    return Prior(variances, power, empty, stated._replace(matrix=stated.matrix @ slopes[:q]))


class Fit(NamedTuple):
    """An ordinal fit at its mode."""

    mode: Mode
    prior: Prior
    log_likelihoods: Callable[[Float[Array, "cuts+p m"]], Array]
    row_scores: Callable[[], RowScores]
    plain: Float[Array, "n p"]
    winsorized: Winsorized
    regression: LeastSquares


class Around(NamedTuple):
    root: Float[Array, "cuts+p p"]
    """How a deviation moves the cuts and the slopes."""
    deviations: DeviationLaw
    sandwich: Sandwich | None
    reports: dict[str, Array]
    flat_axes: Float[Array, "p axes"]


def around_mode(fit: Fit, separated: Bool[Array, " p"]) -> Around:
    """`separated` marks the columns that are known to separate y."""
    mode, prior, regression = fit.mode, fit.prior, fit.regression
    whole = others = laplace_root(mode, prior)
    root, named, weighting = whole[len(mode.cuts) :], None, regression.weighting
    if prior.stated:
        named = Stated.at(mode, prior.stated, root)
        others = whole - whole @ named.axes.T @ named.axes
    flat = FlatAxes.of(fit.log_likelihoods, weighting.weight, prior, mode, others)
    separated = separated | leading_columns(root @ flat.axes, fit.winsorized)
    reports, sandwich = mode.reports | {"separated": separated}, None
    if weighting.resampled:
        design, slopes = (weighting, regression.basis), fit.winsorized.whitening @ root
        starved = flat.axes
        if named:
            starved = xp.hstack([starved, named.axes.T * separated[: len(named.axes)]])
        sandwich = Sandwich.of(fit.row_scores(), prior, mode, starved, design)
        reports["lone"] = lone_columns(sandwich, slopes, fit.plain, regression)
    if not named:
        return Around(whole, flat, sandwich, reports, flat.axes)

    def without_stated(deviations: Array) -> Array:
        """The log posterior at these deviations, less the stated prior's part."""
        points = mode.point + deviations @ whole.T
        values = fit.log_likelihoods(points.reshape(-1, len(whole)).T).reshape(points.shape[:-1])
        spread = points[..., len(mode.cuts) :] ** 2 @ prior.variances
        return values - prior.power * xp.log1p(spread) / 2

    law, reports["prior_conflict"] = stated_deviations(named, without_stated, flat, sandwich)
    return Around(whole, law, sandwich, reports, flat.axes)

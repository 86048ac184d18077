"""The refined pilot of a linear model: an ordinal fit, and its posterior, equation (R1)."""

import functools
from typing import NamedTuple

from sebr_jax.core.batching import by_rows, multiplied_in_place
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.models.linear.around_mode import Fit, around_mode, prior_of
from sebr_jax.models.linear.separation import separating_columns
from sebr_jax.models.linear.winsorizing import winsorize
from sebr_jax.transform.mixture.latent import LocationScale, UnitScale
from sebr_jax.transform.numerics import normal
from sebr_jax.transform.numerics.noise import NORMAL, SmoothNoise
from sebr_jax.transform.pilot.cells import Cells, Cuts, cut_into_cells
from sebr_jax.transform.pilot.kinds import RegressionPilot
from sebr_jax.transform.pilot.mode import find_mode
from sebr_jax.transform.pilot.ordinal import OrdinalRows, log_likelihoods
from sebr_jax.transform.pilot.sandwich import RowScores
from sebr_jax.transform.pilot.stated import StatedPrior, fineness
from sebr_jax.transform.pilot.uncertainty import LeastSquares, LinearJacobian
from sebr_jax.transform.response import thinning
from sebr_jax.transform.response.response import Response
from sebr_jax.transform.response.thinning import every_row, thin

_MOST_EXPLAINED = 0.99
"""The starting θ explains at most this share of the normal scores' variance,
since one that starts too long is slow to shorten."""


class Covariates(NamedTuple):
    plain: Float[Array, "n p"]
    """The columns as the user gave them, up to a shift and a scale."""
    orthonormal: Float[Array, "n p"]
    """A centred basis of them, under the weights."""
    slack: float = 0.0
    """A direction with less than this share of their variance comes from columns that repeat."""


def ordinal_pilot(
    response: Response,
    covariates: Covariates,
    noise: SmoothNoise = NORMAL,
    stated: StatedPrior | None = None,
    most_cuts: Array | None = None,
) -> RegressionPilot[None]:
    """Fit the slopes to y cut into cells, and return the law of each z with the fit's uncertainty.

    Whatever the noise, the fit is in units of its sd. A `stated` prior is for the first plain columns.
    """
    weighting, p = response.weighting, covariates.plain.shape[1]
    regression = LeastSquares(covariates.orthonormal, weighting)
    num_free = xp.round(regression.num_free)
    freedom = weighting.total - num_free
    cells, limits = cut_into_cells(
        response, fineness(stated, p) * freedom if stated else freedom, most_cuts
    )
    few = (
        thin(response, cells.border)
        if len(response.order) > thinning.LARGE
        else every_row(response)
    )
    winsorized = winsorize(covariates.plain, weighting, few, covariates.slack)

    scale = xp.full_like(weighting.weight, 1 / noise.sd)
    rows = OrdinalRows(
        winsorized.X, limits, weighting.weight, LocationScale(0 * scale, scale, noise)
    )
    prior = prior_of(
        winsorized, num_free, cells.used.sum(dtype=scale.dtype), weighting.total, stated
    )
    sample = few.take(rows)._replace(weight=few.weighting.weight)
    log_odds = response.bounds.middle(response.marginal.log_odds)
    start = _first_guess(
        cells, sample, winsorized.factor, normal.roughly_from_log_odds(few.take(log_odds))
    )
    if few.rows is not None:
        # Thinning may leave out the only rows that keep a cell from closing.
        own = cells.kept_open(sample.limits, sample.weight) if response.censored else cells
        start = find_mode(own, sample, prior, start).point
    mode = find_mode(cells, rows, prior, start)

    values = functools.partial(log_likelihoods, cells, rows)
    scores = functools.partial(RowScores.of, cells, rows, mode)
    fit = Fit(mode, prior, values, scores, covariates.plain, winsorized, regression)
    around = around_mode(fit, separating_columns(covariates.plain, response, few))
    means = by_rows(lambda X: X @ mode.theta, (rows.X,), p)
    return RegressionPilot(
        latent=UnitScale(means, scale, noise),
        state=None,
        jacobian=LinearJacobian(multiplied_in_place(rows.X, around.root[len(mode.cuts) :])),
        regression=regression,
        deviations=around.deviations,
        sandwich=around.sandwich,
        reports=around.reports,
        cuts=Cuts(cells, mode.cuts),
    )


def _first_guess(cells: Cells, rows: OrdinalRows, factor: Array, scores: Array) -> Array:
    """Cuts and slopes by least squares of the normal scores on the winsorized rows."""
    share = rows.weight / rows.weight.sum()
    centered = scores - share @ scores
    theta = (share * factor * centered) @ rows.X
    explained = xp.minimum((theta * theta).sum() / (share @ (centered * centered)), _MOST_EXPLAINED)
    return xp.concatenate([cells.score, theta]) / xp.sqrt(1 - explained)

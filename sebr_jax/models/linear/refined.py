"""The refined pilot of a linear model: an ordinal probit fit, with its posterior as the shocks."""

from typing import NamedTuple

from sebr_jax.core import linalg
from sebr_jax.core.batching import by_rows
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float
from sebr_jax.core.workarounds import product
from sebr_jax.models.linear import newton, robust
from sebr_jax.models.linear.newton import Mode, Prior, Rows
from sebr_jax.models.linear.weak_axes import weak_axes
from sebr_jax.transform import thinning
from sebr_jax.transform.latent import UnitNormalLatent
from sebr_jax.transform.ordinal import Cells, row_intervals
from sebr_jax.transform.pilot import Pilot
from sebr_jax.transform.response import Response
from sebr_jax.transform.shocks import Shocks

_LEADING_SHARE = 0.5
"""A column is named for a flat direction if its part in it is at least this much of the largest."""


class Covariates(NamedTuple):
    plain: Float[Array, "n p"]
    """The columns as the user gave them, up to a shift and a scale."""
    orthonormal: Float[Array, "n p"]
    """A centred basis of them, under the weights."""
    slack: float = 0.0
    """A direction with less than this share of their variance comes from columns that repeat."""


def refined_pilot(response: Response, covariates: Covariates, psi: Array) -> Pilot:
    """Its state is the variance of xᵀθ."""
    weighting = response.weighting
    few, cells, tamed, separating, prior = _set_up(response, covariates, psi)
    rows = Rows(tamed.X, cells.of_rows(response.position), weighting.weight)
    log_odds = response.bounds.middle(response.marginal.log_odds)
    if few is None:
        start = newton.first_guess(cells, rows, tamed.pull, log_odds, prior)
    else:
        sample = few.take(rows)._replace(weight=few.weighting.weight)
        guess = newton.first_guess(cells, sample, *few.take((tamed.pull, log_odds)), prior)
        start = newton.find_mode(cells, sample, prior, *guess)[:2]
    mode = newton.find_mode(cells, rows, prior, *start)

    # An empty direction moves no row, so it is given no room and cannot pass for a weak one.
    precision = prior.local_precision(mode.theta)
    information = mode.curvature.information + weighting.total * tamed.empty
    root = linalg.invert_root(linalg.cholesky(information + precision)).T
    weak, flat = weak_axes(cells, rows, mode, precision, root)
    loc = tamed.X @ mode.theta
    shocks = Shocks(
        loc=by_rows(lambda X: product(X, root), (tamed.X,), len(root)),
        absorbed=covariates.orthonormal,
        weak=weak,
        influence=_scores(cells, rows, mode) @ root if weighting.survey else None,
    )
    reports = {
        "pilot_passes": mode.steps,
        "pilot_converged": mode.converged,
        "separated": separating | _leading_columns(flat, tamed),
    }
    law, centered = UnitNormalLatent(loc, xp.ones_like(loc)), weighting.center(loc)[1]
    return Pilot(law, law, shocks, state=centered @ centered / weighting.total, reports=reports)


def _set_up(
    response: Response, covariates: Covariates, psi: Array
) -> tuple[thinning.Thinned | None, Cells, robust.Tamed, Array, Prior]:
    n = response.weighting.total
    rank = xp.round(
        response.weighting.weight
        @ by_rows(
            lambda Q: (Q * Q).sum(axis=1), (covariates.orthonormal,), covariates.plain.shape[1]
        )
    )
    cells = Cells.of(response, freedom=n - 1 - rank)
    few = thinning.thin(response, cells.border) if len(response.order) > thinning.LARGE else None
    tamed = robust.tame(covariates.plain, response, few, covariates.slack)
    separating = robust.separating_columns(covariates.plain, response, few)
    return few, cells, tamed, separating, _prior(tamed, separating, rank, n / psi)


def _prior(
    tamed: robust.Tamed, separating: Bool[Array, " p"], rank: Array, strength: Array
) -> Prior:
    """A column that separates y has no best slope, so it gets the g-prior of a column on its own."""
    root, inverse_root = tamed.root, tamed.inverse_root
    others = xp.eye(len(root), dtype=root.dtype) - (root * separating) @ inverse_root
    ridge = separating * (root * root).sum(axis=0) * strength
    power = xp.maximum(rank - separating.sum().astype(rank.dtype), 0) + 1
    return Prior(others.T @ others, power, precision=(inverse_root.T * ridge) @ inverse_root)


def _leading_columns(directions: Float[Array, "p weak"], tamed: robust.Tamed) -> Bool[Array, " p"]:
    sd = xp.sqrt((tamed.root * tamed.root).sum(axis=0))
    part = xp.abs(tamed.inverse_root @ directions) * sd[:, None]
    return (part > _LEADING_SHARE * part.max(axis=0)).any(axis=1)


def _scores(cells: Cells, rows: Rows, mode: Mode) -> Float[Array, "n p"]:
    """Each row's gradient in θ, with the cuts following."""
    z = row_intervals(cells, mode.cuts, rows.cell, rows.X @ mode.theta)
    follow = xp.pad(mode.curvature.follow, ((1, 1), (0, 0)))
    by_cuts = z.at_b[:, None] * follow[rows.cell + 1] - z.at_a[:, None] * follow[rows.cell]
    return xp.where(rows.weight[:, None] > 0, z.mean[:, None] * rows.X + by_cuts, 0)

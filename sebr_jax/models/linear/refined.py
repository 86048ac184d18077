"""The refined pilot of a linear model: an ordinal probit fit, with its posterior as the shocks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sebr_jax.core import flow, linalg
from sebr_jax.core.batching import by_rows
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float
from sebr_jax.models.linear import newton, robust
from sebr_jax.models.linear.newton import Mode, Prior, Rows
from sebr_jax.models.linear.weak_axes import weak_axes
from sebr_jax.transform import thinning
from sebr_jax.transform.latent import UnitNormalLatent
from sebr_jax.transform.ordinal import Cells, cells_and_rows, row_intervals, row_limits
from sebr_jax.transform.pilot import Pilot
from sebr_jax.transform.redistribution import Guess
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
    few, cells, cell, tamed, separating, rank = _set_up(response, covariates)

    def prior_with(bounded: Array) -> Prior:
        return _prior(tamed, bounded, rank, weighting.total / psi)

    prior = prior_with(xp.zeros_like(separating))
    rows = Rows(tamed.X, cell, weighting.weight)
    log_odds = response.bounds.middle(response.marginal.log_odds)
    if few is None:
        start = newton.first_guess(cells, rows, tamed.pull, log_odds, prior)
    else:
        sample = few.take(rows)._replace(weight=few.weighting.weight)
        guess = newton.first_guess(cells, sample, tamed.pull, few.take(log_odds), prior)
        start = newton.find_mode(cells, sample, prior, *guess)[:2]
    mode, prior = _mode(cells, rows, start, prior_with, separating, weighting.total / psi)

    # An empty direction moves no row, so it is given no room and cannot pass for a weak one.
    precision = prior.local_precision(mode.theta)
    information = mode.curvature.information + weighting.total * tamed.empty
    root = linalg.invert_root(linalg.cholesky(information + precision)).T
    occupied = xp.eye(len(root), dtype=root.dtype) - tamed.empty
    weak, flat = weak_axes(cells, rows, mode, occupied @ precision @ occupied, root)
    loc = by_rows(lambda X: X @ mode.theta, (tamed.X,), len(root))
    shocks = Shocks(
        loc=by_rows(lambda X: (X @ root).astype(X.dtype), (tamed.X,), len(root)),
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
    signal, own_g = centered @ centered / weighting.total, Guess(cells.score, mode.cuts, cells.used)
    return Pilot(law, law, shocks, state=signal, reports=reports, guess=own_g)


def _set_up(
    response: Response, covariates: Covariates
) -> tuple[thinning.Thinned | None, Cells, Any, robust.Tamed, Array, Array]:
    n = response.weighting.total
    p = covariates.plain.shape[1]
    leverage = by_rows(lambda Q: xp.einsum("ij,ij->i", Q, Q), (covariates.orthonormal,), p)
    rank = xp.round(response.weighting.weight @ leverage)
    cells, cell = cells_and_rows(response, freedom=n - 1 - rank)
    few = thinning.thin(response, cells.border) if len(response.order) > thinning.LARGE else None
    tamed = robust.tame(covariates.plain, response, few, covariates.slack)
    separating = robust.separating_columns(covariates.plain, response, few)
    return few, cells, cell, tamed, separating, rank


def _mode(
    cells: Cells,
    rows: Rows,
    start: tuple[Array, Array],
    prior_with: Callable[[Array], Prior],
    separating: Bool[Array, " p"],
    strength: Array,
) -> tuple[Mode, Prior]:
    """Only the prior bounds a column that separates y, so it gets the weaker of two.

    The first search has the usual prior. If that proves stronger than the g-prior, whose
    `strength` is given, a second has the g-prior for those columns.
    """

    def search(now: tuple[Mode, Array, Array]) -> tuple[Mode, Array, Array]:
        old, bounded, searches = now
        prior = prior_with(bounded)
        mode = newton.find_mode(cells, rows, prior, old.theta, old.cuts)
        too_strong = (searches == 0) & (prior.strength(mode.theta) > strength)
        mode = mode._replace(steps=mode.steps + old.steps)
        return mode, bounded | (separating & too_strong), searches + 1

    first = Mode.starting_at(*start), xp.zeros_like(separating), xp.zeros((), np.int32)
    mode, bounded, _ = flow.while_loop(lambda now: now[2] <= now[1].any(), search, first)
    return mode, prior_with(bounded)


def _prior(
    tamed: robust.Tamed, separating: Bool[Array, " p"], rank: Array, strength: Array
) -> Prior:
    """Each separating column has the g-prior of a column on its own."""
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
    at_lower, at_upper = row_limits(xp.pad(mode.curvature.follow, ((1, 1), (0, 0))), rows.cell)
    by_cuts = z.at_b[:, None] * at_upper - z.at_a[:, None] * at_lower
    return xp.where(rows.weight[:, None] > 0, z.mean[:, None] * rows.X + by_cuts, 0)

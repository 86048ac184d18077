"""Which columns separate the values of y, so that the ranks limit their slopes on one side only."""

from typing import Any

import numpy as np

from sebr_jax.core import flow, linalg
from sebr_jax.core.scans import lookup, running_max, search_sorted
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float
from sebr_jax.models.linear.winsorizing import Winsorized
from sebr_jax.transform.pilot.cells import Cells
from sebr_jax.transform.pilot.mode import Mode
from sebr_jax.transform.pilot.ordinal import OrdinalRows, log_likelihoods
from sebr_jax.transform.response.response import Response
from sebr_jax.transform.response.thinning import Thinned

_WEAK_AXES, _LEAST_PRIOR_SHARE = 4, 0.02
"""So many axes of the posterior are examined, if the prior holds this share of their precision."""
_POINTS = np.array([-9, -5, -2, 0, 2, 5, 9])
_FLAT_FALL = 1.92
"""An axis is flat if the likelihood's own 95% interval has not closed at the outer points, in sd."""
_LEADING_SHARE = 0.5
"""A column is named for a flat direction if its part in it is at least this much of the largest."""


def separating_columns(
    columns: Float[Array, "n p"], response: Response, few: Thinned
) -> Bool[Array, " p"]:
    """Those in which no row has a smaller x, or none a greater x, than a row that lies wholly below it."""
    first, past = response.bounds.lower, response.bounds.lower + 1
    if response.censored is not None:
        first, past = response.censored.sets.first, response.censored.sets.past

    def among(X: Array, first: Array, past: Array, present: Array) -> Array:
        both, order = xp.concatenate([X, -X], axis=1), xp.argsort(past)
        highest = running_max(lookup(xp.where(present[:, None], both, -np.inf), order))
        below = search_sorted(lookup(past, order), first, side="right")
        ordered = (lookup(highest, xp.maximum(below - 1, 0)) <= both) | ((below == 0) | ~present)[
            :, None
        ]
        return ordered.all(axis=0).reshape(2, -1).any(axis=0)

    def among_all(suspects: Any) -> Array:
        return suspects & (columns != columns[0]).any(axis=0) & among(*by_row)

    by_row = columns, first, past, response.weighting.present
    if few.rows is None:
        return among_all(np.True_)
    suspects = among(*few.take(by_row))
    return flow.if_any(suspects, among_all, suspects)


def flat_directions(
    cells: Cells, rows: OrdinalRows, mode: Mode, precision: Array
) -> Float[Array, "p axes"]:
    """The axes of θ along which the likelihood is flat on one side, with zeros for other axes.

    `precision` is that of the prior on each slope at the mode.
    """
    size, t = len(mode.cuts), _POINTS.astype(mode.theta.dtype)
    variances, axes = linalg.eigh(mode.theta_root.T @ mode.theta_root)
    # Along each axis the slopes move, and the cuts with them to their best to first order.
    directions = (mode.root[:, size:] @ axes[:, -_WEAK_AXES:]).T

    def is_flat(directions: Array) -> Array:
        points = mode.point[:, None] + (directions.T[:, :, None] * t).reshape(len(mode.point), -1)
        values = log_likelihoods(cells, rows, points).reshape(len(directions), len(t))
        return xp.maximum(values[:, 0], values[:, -1]) > values.max(axis=1) - _FLAT_FALL

    weak = precision * variances[-_WEAK_AXES:] > _LEAST_PRIOR_SHARE
    return directions[:, size:].T * flow.replace_rows(weak, weak, is_flat, directions)


def leading_columns(
    directions: Float[Array, "p weak"], winsorized: Winsorized
) -> Bool[Array, " p"]:
    """The columns that have a large part in any of these directions of θ."""
    root = linalg.invert_root(winsorized.whitening.T)
    sd = xp.sqrt((root * root).sum(axis=1))
    part = xp.abs(winsorized.whitening @ directions) * sd[:, None]
    return (part > _LEADING_SHARE * part.max(axis=0)).any(axis=1)

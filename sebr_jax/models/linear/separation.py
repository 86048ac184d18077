"""Which columns separate the values of y, so that the ranks limit their slopes on one side only."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sebr_jax.core import flow, linalg
from sebr_jax.core.records import record
from sebr_jax.core.scans import is_short, lookup, running_max, search_sorted
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float
from sebr_jax.models.linear.winsorizing import Winsorized
from sebr_jax.transform.pilot.mode import Mode, Prior
from sebr_jax.transform.pilot.reshaping import at_scores
from sebr_jax.transform.response.response import Response
from sebr_jax.transform.response.thinning import Thinned

_WEAK_AXES, LEAST_PRIOR_SHARE = 4, 0.02
"""The posterior's widest axes, as many as the first, are examined where the prior holds more
than the second share of their precision."""
_POINTS = np.array([-9, -5, -2, -1, 0, 1, 2, 5, 9])
"""The likelihood is evaluated at these points along an axis, in posterior sd."""
FLAT_FALL = 1.92
"""An axis is flat if the log likelihood at an outer point has fallen by less than this,
so that the likelihood's own 95% interval has not closed there."""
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


@record
class FlatAxes:
    """The axes of the deviation along which the likelihood is flat on one side.

    A normal law would put mass on the side that the data rule out. So along these axes it is the
    signed root of the posterior's deviance that is normal, as in a likelihood-ratio interval.
    """

    axes: Float[Array, "p axes"]
    """Zeros for an axis that is not flat."""
    signed_roots: Float[Array, "axes points"]

    @classmethod
    def of(
        cls,
        log_likelihoods: Callable[[Float[Array, "cuts+p m"]], Array],
        weight: Float[Array, " n"],
        prior: Prior,
        mode: Mode,
        root: Float[Array, "cuts+p p"],
    ) -> "FlatAxes":
        size, t = len(mode.cuts), _POINTS.astype(mode.theta.dtype)
        variances, axes = linalg.eigh(root[size:].T @ root[size:])
        axes, precision = axes[:, -_WEAK_AXES:], prior.strength(mode.theta)

        def signed_roots(directions: Array) -> Array:
            # Along each axis the slopes move, and the cuts with them to their best to first order.
            points = mode.point + directions[:, None] * t[:, None]
            values = log_likelihoods(points.reshape(-1, len(root)).T).reshape(-1, len(t))
            flat = xp.maximum(values[:, 0], values[:, -1]) > values.max(axis=1) - FLAT_FALL
            # The prior is taken as normal here, since its own tail would leave θ without a mean.
            slopes = points[..., size:] * prior.variances if prior.stated else points[..., size:]
            values = values - precision * (slopes**2).sum(axis=-1) / 2
            fall = xp.maximum(values[:, len(t) // 2, None] - values, 0)
            return xp.where(flat[:, None], np.sign(t) * xp.sqrt(2 * fall), 0)

        weak = precision * variances[-_WEAK_AXES:] > LEAST_PRIOR_SHARE
        directions = (root @ axes).T
        if is_short(weight):
            # For so few rows, a branch would cost more to compile than it saves.
            found = xp.where(weak[:, None], signed_roots(directions), 0)
        else:
            none = xp.zeros((len(weak), len(t)), t.dtype)
            found = flow.replace_rows(none, weak, signed_roots, directions)
        return cls(axes * (found[:, -1] > found[:, 0]), found)

    @property
    def num_normals(self) -> int:
        return len(self.axes)

    def from_normals(self, normals: Float[Array, "p draws"]) -> Float[Array, "p draws"]:
        if flow.surely_none(self.axes != 0):
            return normals
        scores = self.axes.T @ normals
        return normals + self.axes @ (at_scores(scores, self.signed_roots, _POINTS) - scores)


def leading_columns(
    directions: Float[Array, "p weak"], winsorized: Winsorized
) -> Bool[Array, " p"]:
    """The columns that have a large part in any of these directions of θ."""
    root = linalg.invert_root(winsorized.whitening.T)
    sd = xp.sqrt((root * root).sum(axis=1))
    part = xp.abs(winsorized.whitening @ directions) * sd[:, None]
    return (part > _LEADING_SHARE * part.max(axis=0)).any(axis=1)

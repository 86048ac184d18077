"""The pilot's posterior along the directions in which the data say little.

Where groups do not overlap, the likelihood is flat on one side and a normal law misses badly. So
along each axis on which the prior matters, a deviation gets the posterior's mean, sd and skewness.
"""

from typing import Any

import numpy as np

from sebr_jax.core import flow, linalg
from sebr_jax.core.batching import reduce_rows
from sebr_jax.core.records import record
from sebr_jax.core.scans import running_count
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float
from sebr_jax.core.weighting import column_sums
from sebr_jax.transform.numerics import normal
from sebr_jax.transform.pilot.cells import Cells, Limits
from sebr_jax.transform.pilot.mode import Mode
from sebr_jax.transform.pilot.ordinal import OrdinalRows

_LEAST_PRIOR_SHARE = 0.02
"""Of an axis's precision. With less, fifty rows' worth of data make its posterior normal."""
_USUAL_AXES, _MOST_AXES = 4, 32
"""A budget of time. Beyond the usual number, axes are taken only while they turn out flat."""
_POINTS = np.sinh(np.linspace(-4, 4, 23))
"""In posterior sd: close near the mode, and out to four prior sd on the firmest of weak axes."""
_FAR_OUT, _FLAT_FALL = [3, -4], 1.92
"""An axis is flat if the likelihood's own 95% interval has not closed at these points, 9 sd out."""
_MOST_SKEWNESS = 1.5
"""A half-normal has 1. Beyond this, a quadratic in a normal variate would fold back within 2 sd."""


@record
class WeakAxes:
    """Along each axis, a standard normal s becomes s + constant + linear·s + square·s²."""

    axes: Float[Array, "p weak"]
    """Orthonormal."""
    constant: Float[Array, "weak 1"]
    linear: Float[Array, "weak 1"]
    square: Float[Array, "weak 1"]
    """Zero for an axis that is not weak."""

    def from_normals(self, normals: Float[Array, "p draws"]) -> Float[Array, "p draws"]:
        s = self.axes.T @ normals
        return normals + self.axes @ (self.constant + s * (self.linear + s * self.square))

    @classmethod
    def matching(
        cls, axes: Array, log_density: Float[Array, "weak points"], weak: Array
    ) -> "WeakAxes":
        """By Cornish and Fisher's expansion, from each log density relative to that of the mode."""
        powers = np.hypot(1, _POINTS)[:, None] * _POINTS[:, None] ** np.arange(4)
        total, *sums = (xp.exp(log_density) @ powers.astype(axes.dtype)).T[:, :, None]
        mean, second, third = (each / total for each in sums)
        variance = second - mean * mean
        skewness = (third - mean * (3 * variance + mean * mean)) / (variance * xp.sqrt(variance))
        square = xp.clip(skewness, -_MOST_SKEWNESS, _MOST_SKEWNESS) / 6
        scale = xp.sqrt(variance / (1 + 2 * square * square))
        coefficients = mean - scale * square, scale - 1, scale * square
        return cls(axes, *(xp.where(weak[:, None], each, 0) for each in coefficients))


def weak_axes(
    cells: Cells, rows: OrdinalRows, mode: Mode, precision: Float[Array, ""]
) -> tuple[WeakAxes, Float[Array, "p weak"]]:
    """The law of a deviation, and the directions of θ in which the likelihood is flat, or zeros.

    `precision` is that of the prior on each slope at the mode.
    """
    size, root = min(len(mode.theta), _MOST_AXES), mode.theta_root
    variances, axes = linalg.eigh(-root.T @ root)
    shares, axes = -precision * variances[:size], axes[:, :size]
    # Along each axis the slopes move, and the cuts with them to their best to first order.
    directions, t = mode.root[:, len(mode.cuts) :] @ axes, _POINTS.astype(root.dtype)

    def wanted(likelihood: Array) -> Bool[Array, " weak"]:
        if size <= _USUAL_AXES:
            return shares > _LEAST_PRIOR_SHARE
        closed = running_count(~_is_flat(likelihood[_USUAL_AXES - 1 : -1]))
        return (shares > _LEAST_PRIOR_SHARE) & xp.pad(
            closed == 0, (_USUAL_AXES, 0), constant_values=True
        )

    def examine_next(state: tuple[Array, Array]) -> tuple[Array, Array]:
        done, likelihood = state
        along = _log_likelihood(cells, rows, mode, directions[:, done], t)
        return done + 1, xp.where(xp.arange(size)[:, None] == done, along, likelihood)

    def unfinished(state: tuple[Array, Array]) -> Array:
        # All data sets of a stack go on together, and each keeps only the axes that it wanted.
        return flow.anywhere(wanted(state[1]).sum() > state[0])

    start = xp.zeros((), np.int32), xp.zeros((size, len(t)), t.dtype)
    likelihood = flow.while_loop(unfinished, examine_next, start)[1]
    weak, slopes = wanted(likelihood), directions[len(mode.cuts) :]
    log_prior = -t * ((precision * mode.theta @ slopes)[:, None] + shares[:, None] * t / 2)
    law = WeakAxes.matching(axes, likelihood - likelihood[:, len(t) // 2, None] + log_prior, weak)
    return law, slopes * (weak & _is_flat(likelihood))


def _is_flat(likelihood: Float[Array, "weak points"]) -> Bool[Array, " weak"]:
    return likelihood[:, _FAR_OUT].max(axis=1) > likelihood.max(axis=1) - _FLAT_FALL


def _log_likelihood(cells: Cells, rows: OrdinalRows, mode: Mode, direction: Array, t: Any) -> Array:
    """ℓ at the mode plus t times a direction of the cuts and slopes."""
    points = mode.point[:, None] + direction[:, None] * t
    edges, theta = cells.edges(points[: len(mode.cuts)]), points[len(mode.cuts) :]

    def block(X: Array, limits: Limits, weight: Array) -> Array:
        (lower, upper), loc = limits.read(edges), X @ theta
        log_mass = rows.base.noise.log_mass(lower - loc, upper - loc)
        # Far out, the cuts may cross.
        return column_sums(weight, xp.where(log_mass > -normal.FAR, log_mass, -normal.FAR))

    return reduce_rows(block, rows[:3], len(t))

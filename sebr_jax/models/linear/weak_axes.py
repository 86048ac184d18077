"""The pilot's posterior along the directions in which the data say little.

Where groups do not overlap, the likelihood is flat on one side and a normal law misses badly. So
along each axis on which the prior matters, the posterior itself is tabulated.
"""

from typing import NamedTuple

import numpy as np

from sebr_jax.core import flow, linalg, special
from sebr_jax.core.batching import reduce_rows
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float
from sebr_jax.models.linear.newton import Mode, Rows
from sebr_jax.transform import normal
from sebr_jax.transform.ordinal import Cells, cell_edges, row_limits
from sebr_jax.transform.shocks import SCORES, WeakAxes

_LEAST_PRIOR_SHARE = 0.02
"""Of an axis's precision. With less, fifty rows' worth of data make its posterior normal."""
_USUAL_AXES, _MOST_AXES = 4, 32
"""A budget of time. Beyond the usual number, axes are taken only while they turn out flat."""
_POINTS = np.linspace(-1, 1, 33)
_PRIOR_REACH = 4
"""In prior sd, how far an axis is tabulated."""
_FLAT_AT, _FLAT_FALL = 8, 1.92
"""An axis is flat if the likelihood's own 95% interval has not closed at so many posterior sd."""
_LEVEL_LIMITS = 1e-6, 1 - 1e-6
"""They lie beyond the outermost scores, and keep Φ⁻¹ finite."""


class _Found(NamedTuple):
    done: Array
    quantiles: Float[Array, "weak scores"]
    flat: Bool[Array, " weak"]


def weak_axes(
    cells: Cells, rows: Rows, mode: Mode, prior: Array, root: Float[Array, "p p"]
) -> tuple[WeakAxes, Float[Array, "p weak"]]:
    """And the directions of θ in which the likelihood is flat, with zeros for the other axes.

    `prior` is the prior's precision at the mode, and root @ rootᵀ the posterior covariance.
    """
    size = min(len(root), _MOST_AXES)
    shares, axes = linalg.eigh(root.T @ prior @ root)
    shares, axes = shares[::-1][:size], axes[:, ::-1][:, :size]
    directions, number = root @ axes, xp.arange(size)

    def unfinished(now: _Found) -> Array:
        wanted = (now.done < _USUAL_AXES) | now.flat[xp.maximum(now.done - 1, 0)]
        weak = shares[xp.minimum(now.done, size - 1)] > _LEAST_PRIOR_SHARE
        return (now.done < size) & weak & wanted

    def tabulate_next(now: _Found) -> _Found:
        direction, share = directions[:, now.done], shares[now.done]
        # Fine near the mode, and out to the prior's reach.
        t = xp.sinh(_POINTS.astype(root.dtype) * xp.arcsinh(_PRIOR_REACH / xp.sqrt(share)))
        likelihood = _log_likelihood(cells, rows, mode, direction, t)
        log_prior = -t * (direction @ prior @ mode.theta) - share * t * t / 2
        far_out = xp.interp(xp.array([-_FLAT_AT, _FLAT_AT], t.dtype), t, likelihood).max()
        this = number == now.done
        return _Found(
            done=now.done + 1,
            quantiles=xp.where(this[:, None], _quantiles(t, likelihood + log_prior), now.quantiles),
            flat=now.flat | (this & (far_out > likelihood.max() - _FLAT_FALL)),
        )

    nothing = _Found(
        xp.zeros((), np.int32), xp.zeros((size, len(SCORES)), root.dtype), xp.zeros(size, bool)
    )
    found = flow.while_loop(unfinished, tabulate_next, nothing)
    return WeakAxes(axes * (number < found.done), found.quantiles), directions * found.flat


def _log_likelihood(cells: Cells, rows: Rows, mode: Mode, direction: Array, t: Array) -> Array:
    """At θ + t·direction, with the cuts following."""
    cuts = mode.cuts[:, None] + (mode.curvature.follow @ direction)[:, None] * t
    edges = cell_edges(cells.used[:, None], cuts)

    def block(X: Array, cell: Array, weight: Array) -> Array:
        loc = (X @ mode.theta)[:, None] + (X @ direction)[:, None] * t
        lower, upper = row_limits(edges, cell)
        log_mass = normal.log_mass(lower - loc, upper - loc)
        # Far out, the cuts may cross.
        return weight @ xp.where(log_mass > -normal.FAR, log_mass, -normal.FAR)

    return reduce_rows(block, rows, len(t))


def _quantiles(t: Array, log_density: Array) -> Float[Array, " scores"]:
    """Between two points the density is taken as exponential, which suits both tails."""
    log_density = log_density - log_density.max()
    high, fall = xp.maximum(log_density[1:], log_density[:-1]), xp.abs(xp.diff(log_density))
    mass = xp.diff(t) * xp.exp(high) * special.safe_ratio(-xp.expm1(-fall), fall, 1)
    level = xp.concatenate([xp.zeros_like(t[:1]), xp.cumsum(mass)]) / mass.sum()
    return quantiles_at_scores(t, level)


def quantiles_at_scores(t: Array, level: Array) -> Float[Array, " scores"]:
    """Of a law whose CDF at each t is `level`."""
    return xp.interp(SCORES.astype(t.dtype), special.ndtri(xp.clip(level, *_LEVEL_LIMITS)), t)

"""F_Z for components of unit variance, exactly and at any n, however far apart their means lie.

A component is felt only within six sd. So longer gaps between the means are closed up, the means
are binned on an even lattice, and each point of it sums the bins near it and counts those beyond.
"""

import numpy as np

from sebr_jax.core.special import safe_ratio
from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.core.workarounds import running_sum
from sebr_jax.transform import normal
from sebr_jax.transform.latent import REACH
from sebr_jax.transform.table import Mixture, to_log_odds

_STEP = 0.25
"""A bin keeps its mean and variance, so the error is of the order of the cube of this, over 100."""
_NEAR = round(REACH / _STEP) + 1
_POINTS_PER_ROW, _POINTS_LIMITS = 16, (512, 2**15)
"""Under a trace the size is fixed; means that span more steps than this get a longer step."""


def unit_mixture(loc: Float[Array, " n"], weight: Float[Array, " n"]) -> Mixture:
    order = xp.argsort(loc)
    loc, weight = loc[order], weight[order]
    closed = running_sum(xp.maximum(xp.diff(loc, prepend=loc[:1]) - 2 * REACH, 0))
    near_by = loc - closed
    size = int(np.clip(_POINTS_PER_ROW * len(loc), *_POINTS_LIMITS))
    span = near_by[-1] - near_by[0] + 2 * REACH
    step = xp.maximum(span / (size - 1), _STEP)
    if on_host() and np.isfinite(span):
        size = int(span / step) + 2
    points = near_by[0] - REACH + step * xp.arange(size, dtype=loc.dtype)
    log_odds = _log_odds(_bins(near_by, weight, points, step), step)
    nearest = xp.searchsorted((near_by[1:] + near_by[:-1]) / 2, points)
    return Mixture(points + closed[nearest], log_odds)


def _bins(loc: Array, weight: Array, points: Array, step: Array) -> tuple[Array, Array, Array]:
    """The weight of the sorted means nearest each point, and their mean and variance about it."""
    number = xp.round((loc - points[0]) / step)
    offset = loc - (points[0] + step * number)
    terms = xp.stack([weight, weight * offset, weight * offset * offset], axis=1)
    edges = xp.searchsorted(number, xp.arange(len(points) + 1, dtype=loc.dtype))
    # Each half is summed from its own end, so that the few rows of a tail keep their digits.
    none = xp.zeros_like(terms[:1])
    from_bottom = xp.cumsum(xp.concatenate([none, terms]), axis=0)[edges]
    from_top = xp.cumsum(xp.concatenate([none, terms[::-1]]), axis=0)[len(loc) - edges]
    lower_half = 2 * edges[:-1, None] < len(loc)
    total, first, second = xp.where(
        lower_half, xp.diff(from_bottom, axis=0), -xp.diff(from_top, axis=0)
    ).T
    mean = xp.clip(safe_ratio(first, total), -step, step)
    return (
        xp.maximum(total, 0),
        mean,
        xp.clip(safe_ratio(second, total) - mean * mean, 0, step * step),
    )


def _log_odds(bins: tuple[Array, Array, Array], step: Array) -> Float[Array, "points 1"]:
    weight, mean, variance = (xp.pad(each, _NEAR + 1) for each in bins)
    size, offsets = len(bins[0]), np.arange(-_NEAR, _NEAR + 1)
    below, above = running_sum(weight), running_sum(weight[::-1])[::-1]
    total = below[-1]
    upper = below[_NEAR + 1 : _NEAR + 1 + size] > total / 2
    near = np.arange(size)[:, None] + _NEAR + 1 + offsets
    distance = (-step * offsets.astype(weight.dtype) - mean[near]) / xp.sqrt(1 + variance)[near]
    felt = (weight[near] * normal.tail(distance, upper[:, None])).sum(axis=1)
    beyond = xp.where(upper, above[-size:], below[:size])
    return to_log_odds(((felt + beyond) / total)[:, None], upper)

"""F_Z for components of unit variance, exactly and at any n, however far apart their means lie.

A component is felt only within its noise's reach. So longer gaps between the means are closed up, the means
are binned on an even lattice, and each point of it sums the bins near it and counts those beyond.
"""

from typing import Any

import numpy as np

from sebr_jax.core.scans import lookup, running_sum, search_sorted, sorted_with
from sebr_jax.core.special import safe_ratio
from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.transform.mixture.latent import UnitScale
from sebr_jax.transform.mixture.table import Mixture, Table, to_log_odds
from sebr_jax.transform.numerics.noise import SmoothNoise
from sebr_jax.transform.response.nodes import FEW_ROWS

_STEP = 0.25
"""The lattice's step is at least this many noise sd. A bin keeps its mean and variance,
so the error is of the order of the step's cube, over 100."""
_POINTS_FOR_FEW = 128
"""With few rows, the lattice has this many points.
They keep g within a tenth of the noise sd while the means span less than 200 noise sd."""
_POINTS_PER_ROW, _POINTS_LIMITS = 16, (512, 2**15)
"""Under a trace, the lattice has this many points for each row, within these limits.
Means that span more steps than that get a longer step."""


def unit_mixture(latent: UnitScale, weight: Float[Array, " n"]) -> Mixture:
    """F_Z under these weights. Few components are summed as they are, and many are binned."""
    noise, reach = latent.noise, latent.noise.reach / latent.noise.sd
    loc, in_order = sorted_with(latent.loc, weight)
    closed = running_sum(xp.maximum(xp.diff(loc, prepend=loc[:1]) - 2 * reach, 0))
    near_by, few = loc - closed, len(loc) <= FEW_ROWS
    span = near_by[-1] - near_by[0] + 2 * reach
    size = _POINTS_FOR_FEW if few else int(np.clip(_POINTS_PER_ROW * len(loc), *_POINTS_LIMITS))
    step = span / (size - 1) if few else xp.maximum(span / (size - 1), _STEP)
    if on_host() and not few and np.isfinite(span):
        size = int(span / step) + 2
    points = near_by[0] - reach + step * xp.arange(size, dtype=loc.dtype)
    grid = points + lookup(closed, search_sorted((near_by[1:] + near_by[:-1]) / 2, points))
    if few:
        return Table.on(grid, latent, weight).mix(weight[:, None])
    return Mixture(grid, _log_odds(_bins(near_by, in_order, points, step), step, noise))


def _bins(loc: Array, weight: Array, points: Array, step: Array) -> tuple[Array, Array, Array]:
    """The weight of the sorted means nearest each point, and their mean and variance about it."""
    number = xp.round((loc - points[0]) / step)
    offset = loc - (points[0] + step * number)
    total, first, second = _sum_by_bin(
        [weight, weight * offset, weight * offset * offset], number, len(points)
    )
    mean = xp.clip(safe_ratio(first, total), -step, step)
    return (
        xp.maximum(total, 0),
        mean,
        xp.clip(safe_ratio(second, total) - mean * mean, 0, step * step),
    )


def _sum_by_bin(terms: list[Array], number: Array, size: int) -> Any:
    """The sum of each term in each bin, for rows in order of their bin's number."""
    if on_host():
        # A pilot that failed has NaN for its numbers.
        bins = np.clip(number.astype(np.intp), 0, size - 1)
        return [np.bincount(bins, each, size) for each in terms]
    stacked = xp.stack(terms, axis=1)
    edges = search_sorted(number, xp.arange(size + 1, dtype=number.dtype))
    # Each half is summed from its own end, so that the few rows of a tail keep their digits.
    none = xp.zeros_like(stacked[:1])
    from_bottom = xp.cumsum(xp.concatenate([none, stacked]), axis=0)[edges]
    from_top = xp.cumsum(xp.concatenate([none, stacked[::-1]]), axis=0)[len(number) - edges]
    lower_half = 2 * edges[:-1, None] < len(number)
    return xp.where(lower_half, xp.diff(from_bottom, axis=0), -xp.diff(from_top, axis=0)).T


def _log_odds(
    bins: tuple[Array, Array, Array], step: Array, noise: SmoothNoise
) -> Float[Array, "points 1"]:
    felt = round(noise.reach / noise.sd / _STEP) + 1
    weight, mean, variance = (xp.pad(each, felt + 1) for each in bins)
    size, offsets = len(bins[0]), np.arange(-felt, felt + 1)
    below, above = running_sum(weight), running_sum(weight[::-1])[::-1]
    total = below[-1]
    upper = below[felt + 1 : felt + 1 + size] > total / 2
    near = np.arange(size)[:, None] + felt + 1 + offsets
    distance = (-step * offsets.astype(weight.dtype) - mean[near]) / xp.sqrt(1 + variance)[near]
    within = (weight[near] * noise.tail(distance * noise.sd, upper[:, None])).sum(axis=1)
    beyond = xp.where(upper, above[-size:], below[:size])
    return to_log_odds(((within + beyond) / total)[:, None], upper)

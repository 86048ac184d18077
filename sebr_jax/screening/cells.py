"""A block of responses, each cut into ordered cells by its own ranks."""

from typing import NamedTuple

import numpy as np

from sebr_jax.core.scans import running_max, running_sum
from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array, Bool, Float, Int
from sebr_jax.transform.pilot.cells import most_cuts

MOST_CELLS = 24
"""Under normal noise, so many lose half a percent of the information in the ranks."""
_EVEN_SHARE = 0.25
"""Cuts lie this far from the arcsine law toward even shares, which on small tables is nearest `sblm`'s."""
_NUDGE = 1e-3
"""The median often lies exactly on a cut, and rounding must not decide its side."""


class Ranked(NamedTuple):
    """One response, or with a first axis a block of them."""

    cell: Int[Array, "... n"]
    """Counted from 0, with none left empty."""
    weight: Float[Array, "... n"]
    """Zero where the value is missing."""
    separated: Bool[Array, "..."]
    """Whether y never falls, or never rises, along each of the tested columns."""


def ranked(
    Y: Float[Array, "n responses"],
    weight: Float[Array, " n"],
    tested: Float[Array, "n q"],
    num_columns: Float[Array, ""],
) -> Ranked:
    """Equal values share a cell, and cells are narrower in the tails, where rows lie far apart."""
    weights = xp.where(xp.isnan(Y), 0, weight[:, None])
    order = xp.argsort(xp.where(weights > 0, Y, np.nan), axis=0)
    y, w = (xp.take_along_axis(each, order, 0) for each in (Y, weights))
    present = w > 0
    rises = (y[1:] > y[:-1]) & present[1:]
    level = _middle_levels(w, rises)
    count = xp.minimum(most_cuts(w.sum(axis=0) - num_columns) + 1, MOST_CELLS)
    place = _EVEN_SHARE * level + (1 - _EVEN_SHARE) * (2 / np.pi) * xp.arcsin(xp.sqrt(level))
    slot = xp.minimum(xp.floor(place * count + _NUDGE), count - 1)
    cell = running_sum(xp.pad(rises & (slot[1:] > slot[:-1]), ((1, 0), (0, 0))).astype(w.dtype))
    along = xp.take(tested, order, axis=0)
    separated = _never_falls(along, present, rises) | _never_falls(-along, present, rises)
    return Ranked(_unsorted(cell.astype(np.int32), order).T, weights.T, separated.all(axis=1))


def _middle_levels(w: Float[Array, "n m"], rises: Bool[Array, "n-1 m"]) -> Float[Array, "n m"]:
    """The share of the weight below each sorted value, with half of that which equals it."""
    up_to = running_sum(w)
    below = running_max(xp.pad(up_to[:-1] * rises, ((1, 0), (0, 0))))
    above = running_max(xp.pad((up_to[-1] - up_to[:-1]) * rises, ((0, 1), (0, 0)))[::-1])[::-1]
    return xp.clip((1 + (below - above) / up_to[-1]) / 2, 0, 1)


def _never_falls(x: Float[Array, "n m q"], present: Array, rises: Array) -> Bool[Array, "m q"]:
    """Whether, wherever the sorted y rises, no x before is greater than an x after."""
    before = running_max(x[:-1])
    after = -running_max(xp.where(present[1:, :, None], -x[1:], -np.inf)[::-1])[::-1]
    return ~((before > after) & rises[..., None]).any(axis=0)


def _unsorted(values: Int[Array, "n m"], order: Int[Array, "n m"]) -> Int[Array, "n m"]:
    if not on_host():
        return xp.put_along_axis(values, order, values, 0, inplace=False)
    result = xp.empty_like(values)
    result[order, np.arange(order.shape[1])] = values
    return result

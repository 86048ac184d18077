"""A block of responses, each cut into ordered cells by its own ranks."""

from typing import NamedTuple

import numpy as np

from sebr_jax.core.scans import running_max, running_sum
from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array, Bool, Float, Int
from sebr_jax.screening.design import MOST_CELLS, Design
from sebr_jax.transform.pilot.cells import most_cuts

_EVEN_SHARE = 0.25
"""Cuts lie this share of the way from the arcsine law toward cells of equal size,
which on small tables comes nearest to `sblm`'s cuts."""
_NUDGE = 1e-3
"""This share of a cell is added to each value's place, since the median often lies exactly on
a cut and rounding must not decide its side."""


class Ranked(NamedTuple):
    """One response, or with a first axis a block of them."""

    cell: Int[Array, "... n"]
    """Counted from 0, with none left empty."""
    weight: Float[Array, "... n"]
    """Zero where the value is missing."""
    used: Bool[Array, "... cuts"]
    """Whether a cut divides each cell from the next, as none does between two strata."""
    separated: Bool[Array, "..."]
    """Whether y never falls, or never rises, along each of the tested columns."""


def ranked(Y: Float[Array, "n responses"], design: Design, tested: Float[Array, "n q"]) -> Ranked:
    """Equal values share a cell, and cells are narrower in the tails, where rows lie far apart."""
    weights = xp.where(xp.isnan(Y), 0, design.weight[:, None])
    order, breaks = _in_order(xp.where(weights > 0, Y, np.nan), design)
    y, w = (xp.take_along_axis(each, order, 0) for each in (Y, weights))
    present = w > 0
    rises = (y[1:] > y[:-1]) & present[1:] & ~breaks
    below, above = weight_beside(w, rises | breaks)
    before, after = (0, 0) if design.stratum is None else weight_beside(w, breaks)
    whole = w.sum(axis=0)
    total = whole - before - after
    level = xp.clip((1 + (below - before - above + after) / total) / 2, 0, 1)
    count = xp.minimum(most_cuts(total - design.num_columns * total / whole) + 1, MOST_CELLS)
    place = _EVEN_SHARE * level + (1 - _EVEN_SHARE) * (2 / np.pi) * xp.arcsin(xp.sqrt(level))
    slot = xp.minimum(xp.floor(place * count + _NUDGE), count - 1)
    is_cut = rises & (slot[1:] > slot[:-1])
    cell = running_sum(xp.pad(is_cut | breaks, ((1, 0), (0, 0))).astype(w.dtype)).astype(np.int32)
    cuts = np.arange(design.num_cells - 1)
    used, along, lift = (
        cell[-1, :, None] > cuts,
        xp.take(tested, order, axis=0),
        xp.zeros((), tested.dtype),
    )
    if design.stratum is not None:
        used = used & ~_marked(xp.where(breaks, cell[:-1], len(cuts)), len(cuts))
        # Each stratum is lifted above the last, so that x falls only within one.
        lift = xp.take(design.stratum, order)[..., None] * 2 * xp.ptp(tested, axis=0)
    separated = _never_falls(lift + along, present, rises) | _never_falls(
        lift - along, present, rises
    )
    return Ranked(_unsorted(cell, order).T, weights.T, used, separated.all(axis=1))


def _in_order(Y: Float[Array, "n m"], design: Design) -> tuple[Int[Array, "n m"], Array]:
    """The rows by stratum and then by y, with missing ones last; and where another stratum begins."""
    order = xp.argsort(Y, axis=0)
    if design.stratum is None:
        return order, xp.zeros((1, 1), bool)
    stratum = xp.take_along_axis(
        xp.where(xp.isnan(Y), design.num_strata, design.stratum[:, None]), order, 0
    )
    again = xp.argsort(stratum, axis=0, stable=True)
    order, stratum = (xp.take_along_axis(each, again, 0) for each in (order, stratum))
    return order, (stratum[1:] > stratum[:-1]) & (stratum[1:] < design.num_strata)


def weight_beside(w: Float[Array, "n ..."], ends: Bool[Array, "n-1 ..."]) -> tuple[Array, Array]:
    """The weight before the run in which each entry lies, and that after it. `ends` divide the runs."""
    up_to, none = running_sum(w), xp.zeros_like(w[:1])
    before = running_max(xp.concatenate([none, up_to[:-1] * ends]))
    return before, running_max(xp.concatenate([(up_to[-1] - up_to[:-1]) * ends, none])[::-1])[::-1]


def _never_falls(x: Float[Array, "n m q"], present: Array, rises: Array) -> Bool[Array, "m q"]:
    """Whether, wherever the sorted y rises, no x before is greater than an x after."""
    before = running_max(x[:-1])
    after = -running_max(xp.where(present[1:, :, None], -x[1:], -np.inf)[::-1])[::-1]
    return ~((before > after) & rises[..., None]).any(axis=0)


def _marked(numbers: Int[Array, "n m"], size: int) -> Bool[Array, "m size"]:
    """Whether each column holds each number below `size`."""
    if not on_host():
        return (numbers[..., None] == np.arange(size)).any(axis=0)
    found = xp.zeros((numbers.shape[1], size + 1), bool)
    found[np.arange(numbers.shape[1]), numbers] = True
    return found[:, :-1]


def _unsorted(values: Int[Array, "n m"], order: Int[Array, "n m"]) -> Int[Array, "n m"]:
    if not on_host():
        return xp.put_along_axis(values, order, values, 0, inplace=False)
    result = xp.empty_like(values)
    result[order, np.arange(order.shape[1])] = values
    return result

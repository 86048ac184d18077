"""The few points of g's continuous part through which the curve passes.

With a knot at every y, the density would follow the gaps between sorted values. So the anchors
start evenly spaced, and a cell is cut wherever the data depart from it by more than chance.
"""

from typing import NamedTuple

import numpy as np

from sebr_jax.core import flow
from sebr_jax.core.scans import (
    lookup,
    padded,
    running_count,
    running_max,
    running_sum,
    search_sorted,
)
from sebr_jax.core.special import safe_ratio
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float

_EVEN_CELLS = 1.5
"""The number of even cells is this times the cube root of the rows, as for the bins of a histogram."""
_CELLS_OF_STRATUM = 8
"""A stratum's curve starts with at least this many cells, if it has two rows for each.
It may have a dozen rows, and the usual few chords would cut the corners of a skewed y's g."""
_WIDEST_GAP = 0.3
"""When anchors are spaced evenly, a gap in t counts as at most this many noise sd.
Normal data have few longer gaps, and a log-normal x has dozens."""
_WIDEST_CELL = 3.0
"""There is an anchor about every this many noise sd, or closer, because where x explains nearly all of y,
the fine shape of g is signal."""
_CUT_EVIDENCE = 12.0
"""A cell is cut if that gains this much log likelihood.
The bar is high because a cut that chance made bends the cells beside it too."""
_PLACE_VARIANCE = 0.85
"""The variance of a point's t about a long chord, in noise variances,
is this over the number of rows in one noise sd."""
_MOST_ROUNDS = 8
"""Cells are cut in at most this many rounds. Each may cut every cell, so one can become hundreds."""


class Points(NamedTuple):
    """Each field never falls."""

    y: Float[Array, " points"]
    t: Float[Array, " points"]
    """In noise sd."""
    rows_to: Float[Array, " points"]


def choose(points: Points, most: Array, of_stratum: bool = False) -> Bool[Array, " points"]:
    """The first and the last point, and others up to `most` in all."""

    def cut(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        chosen, _, rounds = state
        new = _best_cuts(points, chosen)
        new = new & (running_count(new) <= most - running_count(chosen)[-1])
        return chosen | new, new, rounds + 1

    even = _evenly(points, most // 2, of_stratum)
    start = even, even, xp.zeros((), np.int32)
    return flow.while_loop(
        lambda state: flow.anywhere(state[1]) & (state[2] < _MOST_ROUNDS), cut, start
    )[0]


def _evenly(points: Points, most_cells: Array, of_stratum: bool) -> Bool[Array, " points"]:
    """Points that are even in t once its gaps are closed up, or else a few far rows would take them all."""
    run, number = xp.maximum(xp.diff(points.t), 0), np.arange(len(points.t))
    closed, rows = xp.minimum(run, _WIDEST_GAP), points.rows_to[-1] - points.rows_to[0]
    wanted = _EVEN_CELLS * xp.cbrt(rows)
    if of_stratum:
        wanted = xp.maximum(wanted, xp.minimum(rows / 2, _CELLS_OF_STRATUM))
    in_cells = xp.maximum(
        closed * safe_ratio(wanted, closed.sum()), xp.minimum(run / _WIDEST_CELL, 1)
    )
    t = running_sum(padded(in_cells, 1, 0))
    wanted = xp.rint(t[-1])
    cells = xp.clip(wanted, 1, xp.minimum(most_cells, len(t)).astype(t.dtype))
    targets = t[-1] * xp.minimum(number.astype(t.dtype) / cells, 1)
    nearest = search_sorted((t[1:] + t[:-1]) / 2, targets)
    is_nearest = nearest[search_sorted(nearest[:-1], number)] == number
    inner = is_nearest & (t > 0) & (t < t[-1])
    return inner | (number == 0) | (number == number[-1])


def _best_cuts(points: Points, chosen: Bool[Array, " points"]) -> Bool[Array, " points"]:
    """In each cell, the point that gains most as an anchor, if it gains enough."""
    number = xp.arange(len(chosen), dtype=np.int32)
    start = running_max(number * chosen)
    stop = number[-1] - running_max(number * chosen[::-1])[::-1]
    table = xp.stack(points, axis=1)
    below, above = (
        Points(*(table - lookup(table, start)).T),
        Points(*(lookup(table, stop) - table).T),
    )
    inside = (xp.minimum(below.y, above.y) > 0) & (xp.minimum(below.t, above.t) > 0)
    gain = xp.where(inside, _gain(below, above), 0)
    order = xp.lexsort((-gain, start))
    # A cell's points keep their places in that order, so its best comes where the cell starts.
    return (lookup(order, start) == number) & (gain > _CUT_EVIDENCE)


def _gain(below: Points, above: Points) -> Array:
    """The log likelihood ratio of a cut, from the extent of the cell on its two sides.

    One part is from the rows that a straight line would put on each side. The other is from the
    regression, which says where in t the point belongs, and matters in a cell wider than the noise.
    """
    height, length = below.y + above.y, below.t + above.t

    def from_counts(side: Points) -> Array:
        ratio = (side.y / height) * (length / side.t)
        return xp.maximum(side.rows_to, 0) * (ratio - 1 - xp.log(ratio))

    departure = below.y / height * length - below.t
    density = xp.maximum(xp.minimum(below.rows_to / below.t, above.rows_to / above.t), 0)
    return from_counts(below) + from_counts(above) + departure**2 * density / (2 * _PLACE_VARIANCE)

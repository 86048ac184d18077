"""The knots of g when rows are censored.

A value seen once is a knot in the middle of its jump, and a tie is two. A limit is a knot
where it bounds a set or parts two rows, as the edge of a bracket does. Any other limit says only
that its row lies beyond a neighbouring knot.
"""

from typing import NamedTuple

import numpy as np

from sebr_jax.core.records import record
from sebr_jax.core.scans import running_max, where_true
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float, Int
from sebr_jax.transform.numerics.interpolation import Interpolation
from sebr_jax.transform.response.censoring import Censoring, Ends, log_odds_at
from sebr_jax.transform.response.limits import count_kinds
from sebr_jax.transform.response.ranks import Marginal, RowBounds

_LEAST_SHARED = 3
"""An interval, or an outermost limit, that at least this many rows share belongs to a bracket."""
_MOST_EDGES = 24
"""Brackets with more edges than this are as fine as rounding, and are smoothed as rounded values are."""


@record
class Censored:
    sets: Censoring
    knots: Interpolation
    """Each knot's set, and how far through it the knot stands."""
    is_limit: Bool[Array, " knots"]
    is_firm: Bool[Array, " knots"]
    """No smoothing may pass it by: the edge of a bracket, or the last value before a level stretch."""
    beyond: Bool[Array, " 2"]
    """Whether the lowest and the highest set are intervals, which lie beyond the knots."""
    support: Float[Array, " 2"]
    """How far y may then go."""
    reports: dict[str, Array]


class _Sets(NamedTuple):
    low: Array
    high: Array
    copies: Int[Array, " sets"]
    """How many rows have exactly this value; 0 for an interval."""
    own_rows: Int[Array, " sets"]
    """How many lie in this set alone."""
    limit: Array
    has_limit: Bool[Array, " sets"]
    """The knot, if any, at the edge below each set."""

    @classmethod
    def of(cls, ends: Ends, sets: Censoring, exact: Array, present: Array) -> "_Sets":
        at = where_true(ends.opens, len(exact))
        low, high = ends.value[at], ends.value[at + 1]
        copies = ends.covering(exact.astype(np.int32), at)
        is_value, number = copies > 0, xp.arange(len(at))
        after_value, previous = xp.roll(is_value, 1), xp.roll(high, 1)
        # Between two sets come some upper ends, and then some lower ends.
        last_upper = running_max(xp.arange(len(ends.row), dtype=np.int32) * ~ends.is_lower)[at]
        parts_rows = ~ends.is_exact[last_upper] & ~ends.is_exact[last_upper + 1]
        between = (ends.value[last_upper] + ends.value[last_upper + 1]) / 2
        limit = xp.where(is_value == after_value, between, xp.where(is_value, previous, low))
        repeats = (is_value & (limit == low)) | (after_value & (limit == previous))
        wanted = (parts_rows | ~is_value | ~after_value) & ~repeats
        own_rows = ends.covering((~sets.spread & present).astype(np.int32), at)
        return cls(
            low, high, copies, own_rows, limit, wanted & (number > 0) & (number < sets.count)
        )


class Ranked(NamedTuple):
    knots: Float[Array, " knots"]
    marginal: Marginal
    bounds: RowBounds
    censored: Censored


def rank_censored(ends: Ends, sets: Censoring, lower: Array, upper: Array, weight: Array) -> Ranked:
    """A marginal's positions count the rows that lie in one set, from the first knot to the last."""
    n, exact = len(lower), (lower == upper) & (weight > 0)
    each = _Sets.of(ends, sets, exact, weight > 0)
    number = xp.arange(len(each.low), dtype=np.int32)
    used, is_last = number < sets.count, number == sets.count - 1
    tie = used & (each.copies > 1)
    # Each set has three slots: the limit below it, its value, and its value again if it is a tie.
    filled = xp.stack([each.has_limit, used & (each.copies > 0), tie], axis=1)
    slots = where_true(filled.ravel(), 2 * n)
    slots = xp.append(slots, slots[-1:]) if len(slots) == 1 else slots  # enough to reach the error

    def at_knots(*by_slot: Array) -> Array:
        return xp.stack(by_slot, axis=1).ravel()[slots]

    half_a_row = 1 / (2 * xp.maximum(sets.mass * weight.sum(), 2))
    zero = xp.zeros_like(half_a_row)
    places = Interpolation(
        cell=at_knots(number, number, number + ~is_last),
        fraction=at_knots(
            zero, xp.where(tie, half_a_row * (number == 0), 0.5), (1 - half_a_row) * is_last
        ),
    )
    is_interval = each.copies == 0
    rows = xp.where(is_interval & (number == 0), 1, xp.maximum(each.own_rows, 1))
    rows_to = xp.cumsum(rows * used, dtype=np.int32)
    start = rows_to - rows.astype(np.int32)
    marginal = Marginal(
        position=at_knots(start - 1, start, rows_to - 1),
        share_above=1 - places.fraction,
        log_odds=log_odds_at(places, sets.mass),
        count=filled.sum(dtype=np.int32),
    )
    knots, is_limit = at_knots(each.limit, each.low, each.low), slots % 3 == 0
    is_bracket = is_interval & (each.own_rows >= _LEAST_SHARED)
    is_edge = is_limit & (is_bracket | xp.roll(is_bracket, 1))[slots // 3]
    knot, last = xp.arange(len(slots)), marginal.count - 1
    is_edge = is_edge & (knot <= last)
    beside_end = ((knot == 1) & is_limit[0]) | ((knot == last - 1) & is_limit[last])
    open_rows = xp.stack([(lower == -np.inf).any(), (upper == np.inf).any()])
    far = xp.array([-np.inf, np.inf], knots.dtype)
    censored = Censored(
        sets=sets,
        knots=places,
        is_limit=is_limit,
        is_firm=beside_end | (is_edge & (is_edge.sum() <= _MOST_EDGES)),
        beyond=xp.stack([is_interval[0], is_interval[sets.count - 1]]),
        support=_outer_bounds(lower, upper, weight > 0).astype(knots.dtype),
        reports=count_kinds(lower, upper, weight)
        | {"seen_range": xp.where(open_rows, xp.stack([knots[0], knots[-1]]), far)},
    )
    return Ranked(knots, marginal, _bounds(sets, filled, exact), censored)


def _bounds(sets: Censoring, filled: Bool[Array, "sets 3"], exact: Array) -> RowBounds:
    """An edge that has no knot is moved outward, to the value beside it."""
    has_limit, _, tie = filled.T
    before = xp.concatenate([xp.zeros(1, np.int32), xp.cumsum(filled.sum(axis=1), dtype=np.int32)])
    first, past, last = sets.first, sets.past, before[-1] - 1
    lower = before[first] - 1 + has_limit[first] + tie[first]
    # With a tie on one side of an edge and no limit at it, the tie's own knot is the edge.
    knotless = xp.append(xp.diff(before) == 0, True)
    upper = before[past] - (tie[past - 1] | knotless[past])
    once = exact & ~tie[first]
    value = before[first] + has_limit[first]
    return RowBounds(
        lower=xp.clip(xp.where(exact, value, lower), 0, last),
        upper=xp.clip(xp.where(once, value, upper), 0, last),
        open_below=~once & (first == 0),
        open_above=~once & (past == sets.count),
    )


def _outer_bounds(lower: Array, upper: Array, present: Array) -> Float[Array, " 2"]:
    """An end that rows share, as the edge of a bracket; else y only keeps its sign."""
    outer = xp.stack([lower.min(), upper.max()])
    shared = ((xp.stack([lower, upper]) == outer[:, None]) & present).sum(axis=1) >= _LEAST_SHARED
    positive = (upper > 0).all() & ((lower >= 0) | xp.isinf(lower)).all()
    natural = xp.stack([xp.where(positive, 0, -np.inf), np.inf]).astype(outer.dtype)
    return xp.where(shared & xp.isfinite(outer), outer, natural)

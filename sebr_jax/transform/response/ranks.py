"""All that θ learns from y: its order and its ties, as knots for g.

A value seen once is one knot. Under the refined method a tied value is two, the ends of the
interval of z that it stands for; under the paper's it is one. Knots that are not needed repeat
the last one, so that shapes do not depend on the data.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from sebr_jax.core.batching import size_class
from sebr_jax.core.records import record
from sebr_jax.core.scans import is_short, lookup, padded, running_count, running_sum, search_sorted
from sebr_jax.core.special import safe_ratio
from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array, Bool, Float, Int

_SPARE_KNOTS = 2**16
"""The host keeps room for this many knots, and beyond that drops the unused ones, which would cost time."""


@record
class Marginal:
    """F_Y at the knots."""

    position: Int[Array, " knots"]
    """The place, among the sorted rows, of the row that stands at each knot."""
    share_above: Float[Array, " knots"]
    """The part of that row's weight that counts as lying above the knot."""
    log_odds: Float[Array, " knots"]
    """Under the rows' own weights. Adjacent ties share an edge, and so a level."""
    count: Int[Array, ""]
    """The knots in use."""
    border: Int[Array, " knots"] | None = None
    """How many sorted rows lie below the cut that an ordinal fit may put beside each knot."""


@record
class RowBounds:
    """Each row's z is g at one knot, or lies between g at two."""

    lower: Int[Array, " n"]
    upper: Int[Array, " n"]
    open_below: Bool[Array, " n"]
    open_above: Bool[Array, " n"]
    """Whether an interval goes on beyond that knot, as one does at an end of y."""

    @property
    def is_interval(self) -> Bool[Array, " n"]:
        return (self.lower < self.upper) | self.open_below | self.open_above

    def limits(self, knots: Float[Array, " knots"]) -> tuple[Array, Array]:
        """The limits (g(y−), g(y)] of z in each row."""
        return self.opened(lookup(knots, self.lower), lookup(knots, self.upper))

    def opened(
        self, lower: Float[Array, "... n"], upper: Float[Array, "... n"]
    ) -> tuple[Array, Array]:
        return xp.where(self.open_below, -np.inf, lower), xp.where(self.open_above, np.inf, upper)

    def middle(self, knots: Float[Array, " knots"]) -> Float[Array, " n"]:
        """g(y); for an interval, the middle of its two knots."""
        return (lookup(knots, self.lower) + lookup(knots, self.upper)) / 2


class Sorted(NamedTuple):
    """The rows in order of y, with the absent ones last."""

    y: Array
    weight: Float[Array, " n"]
    position: Int[Array, " n"]
    """Where each of the original rows is."""

    def ties(self) -> tuple[Bool[Array, " n"], Bool[Array, " n"]]:
        """Whether each row has the value of the row before it, and that of the row after it."""
        same = (self.y[1:] == self.y[:-1]) & (self.weight[1:] > 0)
        return padded(same, 1, 0), padded(same, 0, 1)


def rank_with_ties(rows: Sorted) -> tuple[Marginal, RowBounds]:
    """The refined method's knots: the middle of a single value's jump, and both edges of a tie's."""
    present, (follows, precedes) = rows.weight > 0, rows.ties()
    number = running_count(present & ~(follows & precedes)) - 1
    last = number[-1]
    # A tie at an end of y leaves half a row beyond its outer knot, which keeps g finite there.
    half_a_row = xp.minimum(safe_ratio(1, rows.weight), 1) / 2
    edge = xp.where(precedes, 1 - half_a_row * (number == 0), half_a_row * (number == last))
    share_above = xp.where(follows | precedes, edge, 0.5)
    below, above = _weight_either_side(rows.weight, share_above)

    # One look-up gives both the lower knot and, in its last bit, whether the row is tied.
    both = lookup(2 * (number - (follows & ~precedes)) + (follows | precedes), rows.position)
    lower, tied = both >> 1, both & 1 == 1
    upper = lower + tied
    bounds = RowBounds(
        lower, upper, open_below=tied & (lower == 0), open_above=tied & (upper == last)
    )
    marginal = _marginal(number, share_above, xp.log(below / above))
    # A cut lies at a tie's edge, and beside a single row on the side toward the median.
    after = follows | (~precedes & (below <= above))
    border = marginal.position + lookup(after, marginal.position)
    return dataclasses.replace(marginal, border=border), bounds


def rank_as_published(rows: Sorted) -> tuple[Marginal, RowBounds]:
    """The paper's knots: the top of each value's jump."""
    precedes = rows.ties()[1]
    number = running_count((rows.weight > 0) & ~precedes) - 1
    log_odds = published_log_odds(rows.weight[:, None], rows.weight.sum())[:, 0]
    knot, closed = lookup(number + precedes, rows.position), xp.zeros(len(number), bool)
    return _marginal(number, xp.zeros_like(log_odds), log_odds), RowBounds(
        knot, knot, closed, closed
    )


def _marginal(number: Int[Array, " n"], share_above: Array, log_odds: Array) -> Marginal:
    """From the number of the last knot at or before each sorted row, and F_Y at each."""
    size, last = len(number), number[-1]
    count = last + 1
    if on_host():
        size = min(size, size_class(max(int(count), _SPARE_KNOTS)))
    at = search_sorted(number, xp.minimum(xp.arange(size, dtype=np.int32), last))
    return Marginal(at, lookup(share_above, at), lookup(log_odds, at), count)


def weight_beside_borders(weights: Float[Array, " n"]) -> tuple[Float[Array, " n+1"], Array]:
    """The weight below and above each border of the sorted rows, each summed from its own end."""
    if is_short(weights):
        is_below = np.tri(len(weights) + 1, len(weights), -1, dtype=weights.dtype)
        below, above = np.stack([is_below, 1 - is_below]) @ weights
        return below, above
    none = xp.zeros_like(weights[:1])
    from_top = running_sum(xp.concatenate([none, weights[::-1]]))
    return running_sum(xp.concatenate([none, weights])), from_top[::-1]


def _weight_either_side(weights: Array, share_above: Array | float) -> tuple[Array, Array]:
    """The weight below and above a point within each sorted row."""
    below, above = weight_beside_borders(weights)
    # In this form the top of one row and the bottom of the next agree in every bit.
    share_below = 1 - share_above
    return (
        share_above * below[:-1] + share_below * below[1:],
        share_above * above[:-1] + share_below * above[1:],
    )


def published_log_odds(weights: Float[Array, "n draws"], n: Array) -> Float[Array, "n draws"]:
    """The log odds of n / (n + 1) · F_Y at each sorted row, under each column of weights."""
    below = running_sum(weights)
    above = running_sum(xp.concatenate([xp.zeros_like(weights[:1]), weights[:0:-1]]))[::-1]
    return xp.log(below / (above + below[-1] / n))

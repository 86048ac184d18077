"""All that θ learns from y: its order and its ties, as knots for g.

A value seen once is one knot. Under the refined method a tied value is two, the ends of the
interval of z that it stands for; under the paper's it is one. Knots that are not needed repeat
the last one, so that shapes do not depend on the data.
"""

from typing import NamedTuple

import numpy as np

from sebr_jax.core.batching import size_class
from sebr_jax.core.records import record
from sebr_jax.core.special import running_max, safe_ratio
from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array, Bool, Float, Int
from sebr_jax.core.workarounds import running_sum
from sebr_jax.transform.rounding import runs

_SPARE_KNOTS = 2**16
"""Beyond this many, the host drops the knots that are not needed, since they would cost time."""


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
        return self.opened(knots[self.lower], knots[self.upper])

    def opened(
        self, lower: Float[Array, "... n"], upper: Float[Array, "... n"]
    ) -> tuple[Array, Array]:
        return xp.where(self.open_below, -np.inf, lower), xp.where(self.open_above, np.inf, upper)

    def middle(self, knots: Float[Array, " knots"]) -> Float[Array, " n"]:
        """g(y); for an interval, the middle of its two knots."""
        return (knots[self.lower] + knots[self.upper]) / 2


class Sorted(NamedTuple):
    """The rows in order of y, with the absent ones last."""

    y: Array
    weight: Float[Array, " n"]
    position: Int[Array, " n"]
    """Where each of the original rows is."""


def rank(rows: Sorted, refined: bool) -> tuple[Marginal, RowBounds]:
    present = rows.weight > 0
    position = xp.arange(len(present))
    starts = xp.concatenate([xp.ones(1, bool), rows.y[1:] != rows.y[:-1]])
    first, last = runs(starts | ~present)
    opening = first if refined else last
    is_knot = present & ((position == opening) | (position == last))
    number = xp.cumsum(is_knot, dtype=np.int32) - 1
    at = _knot_positions(number)
    tied = present & (opening < last)
    bounds = RowBounds(
        lower=number[opening][rows.position],
        upper=number[last][rows.position],
        open_below=(tied & (first == 0))[rows.position],
        open_above=(tied & (last == at[-1]))[rows.position],
    )
    return _marginal(at, at < last[at], at > first[at], rows.weight, refined), bounds


def _knot_positions(number: Int[Array, " n"]) -> Int[Array, " knots"]:
    size = len(number)
    if on_host():
        size = min(size, size_class(max(int(number[-1]) + 1, _SPARE_KNOTS)))
    wanted = xp.arange(size, dtype=np.int32)
    return xp.searchsorted(number, xp.minimum(wanted, number[-1])).astype(np.int32)


def _marginal(at: Array, opens: Array, closes: Array, weight: Array, refined: bool) -> Marginal:
    """`opens` and `closes` say whether a knot is the lower or the upper edge of a tie."""
    own = weight[at]
    new = xp.diff(at, prepend=-1) > 0
    if refined:
        share_above = _share_above(at, opens, closes, own)
        shares_edge = opens & xp.roll(closes, 1) & (at > 0)
    else:
        share_above, shares_edge = xp.zeros_like(own), xp.zeros_like(opens)
    log_odds = cumulative_log_odds(weight[:, None], at, share_above, refined, weight.sum())[:, 0]
    return Marginal(
        position=at,
        share_above=share_above,
        log_odds=running_max(xp.where(new & ~shares_edge, log_odds, -np.inf)),
        count=new.sum(dtype=np.int32),
    )


def _share_above(at: Array, opens: Array, closes: Array, own: Array) -> Array:
    """A single value stands at the middle of its jump. A tie at an end leaves half a row beyond."""
    half_a_row = xp.minimum(safe_ratio(1, own), 1) / 2
    edge = xp.where(opens, 1 - half_a_row * (at == 0), half_a_row * (at == at[-1]))
    return xp.where(opens | closes, edge, 0.5)


def cumulative_log_odds(
    weights: Float[Array, "n draws"], at: Array, share_above: Array, refined: bool, n: Array
) -> Float[Array, "knots draws"]:
    """F_Y under each column of weights of the sorted rows. Both tails are summed from their end."""
    none = xp.zeros_like(weights[:1])
    from_bottom = xp.concatenate([none, weights])
    from_top = xp.concatenate([none, weights[::-1]])
    sums = running_sum(xp.stack([from_bottom, from_top], axis=1))
    own = weights[at]
    below = sums[at, 0] + own * (1 - share_above[:, None])
    above = sums[len(weights) - 1 - at, 1] + own * share_above[:, None]
    if not refined:
        above = above + sums[-1, 0] / n  # the paper's factor n / (n + 1)
    return xp.log(below / above)

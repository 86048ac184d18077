"""All that a fit uses of y: its order and its ties, as knots for g.

A value seen once is one knot. Under the refined method a tied value is two, the ends of the
interval of z that it stands for; under the paper's it is one. Knots that are not needed repeat
the last one, so shapes do not depend on the data.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sebr_jax.core.records import record, static
from sebr_jax.core.tracing import namespace
from sebr_jax.core.typing import Array, Bool, Float, Int
from sebr_jax.transform.search import lookup, pick
from sebr_jax.transform.sums import running_sum

MAX_KNOTS = 1024


@record
class Ranks:
    knot_row: Int[Array, " knots"]
    """The row that stands at each knot."""
    share_above: Float[Array, " knots"]
    """The part of that row's weight that counts as lying above the knot."""
    rises: Bool[Array, " knots"]
    """Whether F_Y is higher than at the knot before; adjacent ties share an edge."""
    equal_log_odds: Float[Array, "knots 1"]
    """F_Y under equal weights."""
    cell: Int[Array, " n"]
    """The first knot at or above each row."""
    left: Int[Array, " n"]
    """With `fraction`, the row's place: between this knot and the next."""
    fraction: Float[Array, " n"]
    tied: Bool[Array, " n"]
    """Whether the row is anywhere between those two knots."""
    end: Int[Array, " n"]
    """−1 for rows at the least value of y, 1 for rows at the greatest, else 0."""
    refined: bool = static()

    def log_odds(self, weights: Float[Array, "n draws"]) -> Float[Array, "knots draws"]:
        """F_Y at the knots, under each column of weights. Both tails are summed from their end."""
        cells = jax.ops.segment_sum(weights, self.cell, len(self.knot_row), mode="clip")
        own = self.share_above[:, None] * lookup(weights, self.knot_row)
        from_top = jnp.concatenate([jnp.zeros_like(cells[:1]), cells[:0:-1]])
        sums = running_sum(jnp.stack([cells, from_top], axis=1))
        below, beyond = sums[:, 0], sums[::-1, 1]
        if not self.refined:
            beyond = beyond + below[-1] / len(weights)  # the paper's factor n / (n + 1)
        return jnp.log((below - own) / (beyond + own))

    def edges(self, knots: Float[Array, "*draws knots"]) -> tuple[Array, Array]:
        """g at the knots on each side of each row."""
        left = jnp.broadcast_to(self.left, (*knots.shape[:-1], len(self.left)))
        return pick(knots, left, 1), pick(knots, jnp.minimum(left + 1, knots.shape[-1] - 1), 1)

    def rows(self, knots: Float[Array, "*draws knots"]) -> Float[Array, "*draws n"]:
        """g(y_i); for a tied row, a point inside its interval."""
        lower, upper = self.edges(knots)
        return lower + self.fraction * (upper - lower)

    def intervals(self, knots: Float[Array, "*draws knots"]) -> tuple[Array, Array]:
        """The limits (g(y−), g(y)] of z in each tied row."""
        lower, upper = self.edges(knots)
        return jnp.where(self.end < 0, -jnp.inf, lower), jnp.where(self.end > 0, jnp.inf, upper)


def _anchors(n: int) -> np.ndarray:
    """Sorted positions that keep a knot when not all can: half even, half dense in the tails."""
    even = np.linspace(0, n - 1, MAX_KNOTS // 4)
    steps = np.arange(MAX_KNOTS // 8)
    tail = np.maximum(np.geomspace(1, n / 8, len(steps)) - 1, steps)
    return np.unique(np.concatenate([even, tail, n - 1 - tail]).round().astype(np.int32))


def rank(y: Any, dtype: Any, refined: bool) -> Ranks:
    xp, n = namespace(y), len(y)
    order = xp.argsort(y, stable=True)
    ordered, position = y[order], xp.arange(n)
    first = xp.searchsorted(ordered, ordered, side="left")
    last = xp.searchsorted(ordered, ordered, side="right") - 1
    start = first if refined else last
    is_knot = (position == start) | (position == last)
    if n > MAX_KNOTS:
        anchors = xp.asarray(_anchors(n))
        anchored = xp.searchsorted(anchors, first) < xp.searchsorted(anchors, last, side="right")
        is_knot = is_knot & (anchored | (is_knot.sum() <= MAX_KNOTS))

    count = xp.cumsum(is_knot)
    index = xp.arange(min(n, MAX_KNOTS))
    at = xp.minimum(xp.searchsorted(count, index + 1), n - 1)
    opens, closes = at < last[at], at > first[at]
    outermost = (at == 0) | (at == n - 1)
    share_above = xp.where(outermost | (opens == closes), 0.5, opens) * refined
    shares_edge = opens & xp.roll(closes, 1) & (at == xp.roll(at, 1) + 1)

    def score(place: Any) -> Any:
        return xp.log((place + 0.5) / (n - 0.5 - place))

    left = count[start] - 1
    low, high = score(at[left]), score(at[xp.minimum(left + 1, len(at) - 1)])
    tied = is_knot[start] & (start < last)
    between = (score((start + last) / 2) - low) / xp.where(high > low, high - low, 1)
    below, unsort = at + 1 - share_above, xp.argsort(order)
    return Ranks(
        knot_row=order[at].astype(np.int32),
        share_above=share_above.astype(dtype),
        rises=~shares_edge & (index < count[-1]),
        equal_log_odds=xp.log(below / (n + (not refined) - below))[:, None].astype(dtype),
        cell=(count - is_knot)[unsort].astype(np.int32),
        left=left[unsort].astype(np.int32),
        fraction=xp.where(is_knot[start] & ~tied, 0, between)[unsort].astype(dtype),
        tied=tied[unsort],
        end=((last == n - 1).astype(np.int8) - (first == 0).astype(np.int8))[unsort],
        refined=refined,
    )

"""The ordinal likelihood's rows when they are censored, and so may span many cells.

A limit between two cuts keeps its place between them, in the normal scores of F_Y. Rounding it to a
cut would make rows overlap that do not. Limits are thus linear in the cuts, and ℓ stays concave.
"""

from typing import Any, NamedTuple

import numpy as np

from sebr_jax.core import special
from sebr_jax.core.batching import reduce_rows
from sebr_jax.core.sums import gram_by_group, sum_by_group
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float, Int
from sebr_jax.core.weighting import gram
from sebr_jax.transform import normal
from sebr_jax.transform.censoring import Censoring, cumulative
from sebr_jax.transform.nodes import REFINED_NODES, Places, spread_knots
from sebr_jax.transform.ranks import Marginal
from sebr_jax.transform.search import where_true

_PSEUDO_ROWS = 0.25
"""In a cell that holds no whole row, which ℓ alone might close."""
_ENTRIES = 4
"""Of each row among the cuts: two limits, each shared between two of them."""


class Spans(NamedTuple):
    """Each row's limits among the cuts, counted with an infinite one at each end."""

    lower: Places
    upper: Places

    @classmethod
    def of(cls, sets: Censoring, border: Int[Array, " cuts"]) -> "Spans":
        """A row within one cell gets all of it, as an exact row does."""
        edges, scores = xp.concatenate([border[:1] * 0, border, sets.count[None]]), sets.scores
        at_cuts = scores[edges]

        def fraction(edge: Array, cell: Array) -> Array:
            along = special.safe_ratio(scores[edge] - at_cuts[cell], xp.diff(at_cuts)[cell])
            return xp.where(edge == edges[cell + 1], 1, xp.clip(along, 0, 1))

        low = xp.searchsorted(border, sets.first, side="right").astype(np.int32)
        high = xp.searchsorted(border, sets.past, side="left").astype(np.int32)
        return cls(
            Places(low, xp.where(low == high, 0, fraction(sets.first, low))),
            Places(high, xp.where(low == high, 1, fraction(sets.past, high))),
        )

    def limits(self, edges: Float[Array, "cuts+2 ..."]) -> tuple[Array, Array]:
        def read(places: Places) -> Array:
            along = places.fraction.reshape(-1, *[1] * (edges.ndim - 1))
            # In this form an infinite edge with no share leaves the other's digits alone.
            return (1 - along) * edges[places.cell] + along * edges[places.cell + 1]

        return read(self.lower), read(self.upper)

    def interval(self, edges: Array, loc: Array, scale: Array | float = 1.0) -> normal.Interval:
        lower, upper = self.limits(edges)
        return normal.Interval.of((lower - loc) / scale, (upper - loc) / scale)

    def entries(self, at_lower: Array, at_upper: Array) -> list[tuple[Array, Array]]:
        return [*self.lower.entries(at_lower), *self.upper.entries(at_upper)]

    def pseudo_rows(self, used: Bool[Array, " cuts"], weight: Array) -> Float[Array, " cuts-1"]:
        """For each cell between two cuts."""
        whole = (self.lower.cell, weight * (self.lower.cell == self.upper.cell))
        held = sum_by_group(xp.ones_like(weight)[:, None], len(used) + 1, whole)[1:-1, 0]
        return xp.where(used[1:] & (held == 0), _PSEUDO_ROWS, xp.zeros_like(held))


def choose_borders(sets: Censoring, most: Array | int, narrowest: float) -> tuple[Array, Array]:
    """The edges that are cuts, and which of those are in use. The two outermost always are."""
    edge, last = xp.arange(len(sets.mass), dtype=np.int32), sets.count - 1
    resolved = xp.floor(cumulative(sets.resolution))
    # Both edges of a set that the data resolve by itself are eligible.
    eligible = (xp.diff(resolved[:-1], prepend=resolved[:1]) > 0) | (sets.resolution == 1)
    eligible = (eligible | (edge == 1) | (edge == last)) & (edge > 0) & (edge <= last)
    places, scores = where_true(eligible, len(edge)), sets.scores
    level = normal.cdf(scores[places])
    among = Marginal(places, level, xp.log(level / (1 - level)), eligible.sum(dtype=np.int32))
    border = places[spread_knots(among, REFINED_NODES)]

    gap, number = xp.diff(scores[border]) > narrowest, xp.arange(REFINED_NODES)
    is_end = (number == 0) | ((border == last) & (xp.roll(border, 1) < last))
    room_above = (scores[last] - scores[border]) > narrowest
    candidate = is_end | (xp.concatenate([gap[:1], gap]) & room_above)
    count = candidate.sum()
    stride = xp.maximum((count - 1) / (most - 1), 1)
    step = xp.floor((xp.cumsum(candidate) - 1) / stride + 0.5)
    kept = is_end | (candidate & (xp.diff(step, prepend=step[:1]) > 0) & (step < step[-1]))
    chosen = where_true(kept, REFINED_NODES)
    used = xp.arange(len(chosen)) < kept.sum()
    return xp.where(used, border[chosen], sets.count).astype(np.int32), used


class Sums(NamedTuple):
    """ℓ, with its slopes and its information in the coefficients of X and in the cuts."""

    value: Float[Array, ""]
    gradient: Float[Array, " p"]
    information: Float[Array, "p p"]
    cross: Float[Array, "cuts p"]
    cut_gradient: Float[Array, " cuts"]
    among_cuts: Float[Array, "cuts cuts"]


def likelihood_sums(
    edges: Array, pseudo_rows: Any, spans: Spans, X: Array, loc: Array, scale: Array, weight: Array
) -> Sums:
    size = len(edges)

    def block(spans: Spans, X: Array, loc: Array, scale: Array, weight: Array) -> Sums:
        X, z = X.astype(loc.dtype), spans.interval(edges, loc, scale)
        at_a, at_b, mean, by_a, by_b = (
            xp.where(weight > 0, each, 0) / scale
            for each in (z.at_a, z.at_b, z.mean, z.by_a, z.by_b)
        )
        by_a, by_b, one = weight * by_a / scale, weight * by_b / scale, xp.ones_like(loc)
        among = (
            gram_by_group(size, by_a, *spans.lower.entries(one))
            + gram_by_group(size, by_b, *spans.upper.entries(one))
            + gram_by_group(size, weight * at_a * at_b, *spans.entries(-one, one))
        )
        slopes = sum_by_group(weight[:, None], size, *spans.entries(-at_a, at_b))
        return Sums(
            value=weight @ xp.where(weight > 0, z.log_mass, 0),
            gradient=(weight * mean) @ X,
            information=gram(X, by_a + by_b),
            cross=sum_by_group(X, size, *spans.entries(by_a, by_b))[1:-1],
            cut_gradient=slopes[1:-1, 0],
            among_cuts=among[1:-1, 1:-1],
        )

    sums = reduce_rows(block, (spans, X, loc, scale, weight), max(X.shape[1], _ENTRIES))
    value, gradient, information = barrier(edges[1:-1], edges[1:-1] < normal.FAR, pseudo_rows)
    crossed = xp.where((xp.diff(edges) < 0).any(), np.nan, xp.zeros_like(value))
    return sums._replace(
        value=sums.value + value + crossed,
        cut_gradient=sums.cut_gradient + gradient,
        among_cuts=sums.among_cuts + information,
    )


def barrier(cuts: Array, used: Array, pseudo_rows: Array) -> tuple[Array, Array, Array]:
    """Σ pseudo_rows · log(a cell's width), with its gradient and information in the cuts.

    Widths are relative to the spread of all cuts, or the barrier would stretch g and lengthen θ.
    """
    width, differences = xp.diff(cuts), xp.diff(xp.eye(len(cuts), dtype=cuts.dtype), axis=0)
    centered = xp.where(used, cuts - xp.where(used, cuts, 0).sum() / used.sum(dtype=cuts.dtype), 0)
    squares, pull = centered @ centered, special.safe_ratio(pseudo_rows, width)
    return (
        pseudo_rows @ xp.log(xp.where(pseudo_rows > 0, width / xp.sqrt(squares), 1)),
        pull @ differences - centered * special.safe_ratio(pseudo_rows.sum(), squares),
        (differences.T * special.safe_ratio(pull, width)) @ differences,
    )

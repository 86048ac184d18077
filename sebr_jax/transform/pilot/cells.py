"""y cut into ordered cells, and where each row lies among the cuts.

A censored row may span many cells. A limit between two cuts keeps its place between them, in the
normal scores of F_Y: rounding it to a cut would make rows overlap that do not.
"""

from typing import NamedTuple

import numpy as np

from sebr_jax.core import special
from sebr_jax.core.scans import is_short, lookup, running_count, search_sorted, where_true
from sebr_jax.core.sums import sum_by_group
from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array, Bool, Float, Int
from sebr_jax.transform.numerics import normal
from sebr_jax.transform.numerics.interpolation import Entries, Interpolation
from sebr_jax.transform.response.censoring import Censoring, cumulative
from sebr_jax.transform.response.nodes import MANY_NODES, refined_nodes, spread_knots
from sebr_jax.transform.response.ranks import Marginal, weight_beside_borders
from sebr_jax.transform.response.response import Response

_FREEDOM_PER_CUT, _LEAST_CUTS = 3, 3
"""y gets one cut for this many degrees of freedom, and at least this many cuts.
Each cut takes a degree of freedom, so finer cells overfit when p is near n."""
_NARROWEST_CELL = 0.003
"""A cell is at least this wide in normal scores. A narrower one says almost nothing,
and float32 cannot resolve it."""
_OPEN_ROW = 0.2
"""A row that is open on one side counts as this share of a row toward the number of cuts."""
PSEUDO_ROWS = 0.25
"""A cell that holds no whole row gets this many pseudo-rows, since the likelihood alone might close it."""


class Limits(NamedTuple):
    """Each row's limits among the edges: the cuts, with an infinite one at each end."""

    lower: Interpolation
    upper: Interpolation

    def read(self, edges: Float[Array, "cuts+2 ..."]) -> tuple[Array, Array]:
        """Values at the edges, read at each row's two limits."""

        def at(places: Interpolation) -> Array:
            if is_short(places.cell):
                return places.hats(len(edges), edges.dtype) @ edges
            if places.fraction is None:
                return lookup(edges, places.cell)
            along = places.fraction.reshape(-1, *[1] * (edges.ndim - 1))
            # In this form an infinite edge with no share leaves the other's digits alone.
            below, above = lookup(edges[:-1], places.cell), lookup(edges[1:], places.cell)
            return (1 - along) * below + along * above

        return at(self.lower), at(self.upper)

    def entries(self, at_lower: Array, at_upper: Array) -> Entries:
        return [*self.lower.entries(at_lower), *self.upper.entries(at_upper)]


class Cells(NamedTuple):
    border: Int[Array, " cuts"]
    """How many rows lie below each cut; where rows are censored, how many innermost sets."""
    score: Float[Array, " cuts"]
    """About Φ⁻¹ of their share of the weight."""
    used: Bool[Array, " cuts"]
    """Those that are used come first."""
    pseudo_rows: Float[Array, " cuts-1"] | None = None
    """Only where rows are censored."""

    def edges(self, cuts: Float[Array, "cuts ..."]) -> Float[Array, "cuts+2 ..."]:
        far = xp.full_like(cuts[:1], normal.FAR)
        used = self.used.reshape(-1, *[1] * (cuts.ndim - 1))
        return xp.concatenate([-far, xp.where(used, cuts, far), far])

    def kept_open(self, limits: Limits, weight: Float[Array, " n"]) -> "Cells":
        """With pseudo-rows in each cell that holds none of these censored rows whole."""
        whole = limits.lower.cell, weight * (limits.lower.cell == limits.upper.cell)
        held = sum_by_group(xp.ones_like(weight)[:, None], len(self.used) + 1, whole)[1:-1, 0]
        is_empty = self.used[1:] & (held == 0)
        return self._replace(pseudo_rows=xp.where(is_empty, PSEUDO_ROWS, xp.zeros_like(held)))


class Cuts(NamedTuple):
    """An ordinal fit's g, at the borders of its cells."""

    cells: Cells
    values: Float[Array, " cuts"]

    def at(self, score: Array) -> Array:
        """Its value at other normal scores of F_Y."""
        return xp.interp(score, self.cells.score[self._in_use], self.values[self._in_use])

    def reading(self, score: Float[Array, " m"]) -> Float[Array, "m cuts"]:
        """The matrix that takes the values to `at(score)`."""
        number = xp.arange(len(self.values), dtype=score.dtype)
        place = xp.interp(score, self.cells.score[self._in_use], number[self._in_use])
        return xp.maximum(1 - xp.abs(place[:, None] - number), 0)

    @property
    def _in_use(self) -> Int[Array, " cuts"]:
        """Each cut's number, with the last one that is used in place of the rest."""
        return xp.minimum(xp.arange(len(self.values)), self.cells.used.sum() - 1)


def cut_into_cells(
    response: Response, freedom: Array, cap: Array | None = None
) -> tuple[Cells, Limits]:
    """As many cells as the degrees of freedom that the regression leaves can support, up to `cap` cuts."""
    if response.censored is not None:
        closed = response.weighting.mean(~(response.bounds.open_below | response.bounds.open_above))
        freedom = freedom * (closed + (1 - closed) * _OPEN_ROW)
    most = most_cuts(freedom) if cap is None else xp.minimum(most_cuts(freedom), cap)
    return (_exact_cells if response.censored is None else censored_cells)(response, most)


def most_cuts(freedom: Array) -> Array:
    return xp.maximum(xp.floor(freedom / _FREEDOM_PER_CUT), _LEAST_CUTS)


def _exact_cells(response: Response, most: Array) -> tuple[Cells, Limits]:
    """The cuts lie beside the nodes of g, and each row lies in one cell."""
    assert response.marginal.border is not None
    border = lookup(response.marginal.border, refined_nodes(response))
    weight = lookup(response.weighting.weight, response.order)
    inside = (border > 0) & (border <= response.marginal.position[-1])
    below, above = (lookup(each, border) for each in weight_beside_borders(weight))
    score = xp.where(inside, normal.roughly_from_log_odds(xp.log(below / above)), -np.inf)
    apart = xp.diff(score, prepend=xp.full_like(score[:1], -np.inf)) > _NARROWEST_CELL
    kept, used = _evenly(apart, most)
    border = xp.where(used, lookup(border, kept), len(weight))
    cell = search_sorted(border, response.position, side="right")
    cells = Cells(border, xp.where(used, lookup(score, kept), 0), used)
    return cells, Limits(Interpolation(cell), Interpolation(cell + 1))


def _evenly(candidate: Bool[Array, " size"], most: Array) -> tuple[Array, Array]:
    """The places of at most so many candidates, evenly among them, and which of those are real."""
    passed = running_count(candidate)
    count = passed[-1]
    number = xp.arange(int(min(count, most)) if on_host() else len(candidate))
    # With one candidate to spare, even steps would be shorter than 1 and pick a cut twice.
    wanted = xp.where(count > most + 1, xp.round((number + 1) * (count - 1) / (most + 1)), number)
    places = search_sorted(passed[:-1], wanted.astype(np.int32), side="right")
    return places, number < xp.minimum(count, most)


def censored_cells(response: Response, most: Array | int = MANY_NODES) -> tuple[Cells, Limits]:
    """The cuts lie between innermost sets, and a row may span many cells."""
    assert response.censored is not None
    sets, weight = response.censored.sets, response.weighting.weight
    border, used = _borders_between_sets(sets, most)
    limits = _censored_limits(sets, border)
    return Cells(border, sets.scores[border], used).kept_open(limits, weight), limits


def _borders_between_sets(sets: Censoring, most: Array | int) -> tuple[Array, Array]:
    """The edges that are cuts, and which of those are in use. The two outermost always are."""
    edge, last = xp.arange(len(sets.mass), dtype=np.int32), sets.count - 1
    resolved = xp.floor(cumulative(sets.resolution))
    # Both edges of a set that the data resolve by itself are eligible.
    eligible = (xp.diff(resolved[:-1], prepend=resolved[:1]) > 0) | (sets.resolution == 1)
    eligible = (eligible | (edge == 1) | (edge == last)) & (edge > 0) & (edge <= last)
    places, scores = where_true(eligible, len(edge)), sets.scores
    level = normal.cdf(scores[places])
    among = Marginal(places, level, xp.log(level / (1 - level)), eligible.sum(dtype=np.int32))
    border = places[spread_knots(among, MANY_NODES)]

    gap, number = xp.diff(scores[border]) > _NARROWEST_CELL, xp.arange(MANY_NODES)
    is_end = (number == 0) | ((border == last) & (xp.roll(border, 1) < last))
    room_above = (scores[last] - scores[border]) > _NARROWEST_CELL
    candidate = is_end | (xp.concatenate([gap[:1], gap]) & room_above)
    count = candidate.sum()
    stride = xp.maximum((count - 1) / (most - 1), 1)
    step = xp.floor((xp.cumsum(candidate) - 1) / stride + 0.5)
    kept = is_end | (candidate & (xp.diff(step, prepend=step[:1]) > 0) & (step < step[-1]))
    chosen = where_true(kept, MANY_NODES)
    used = xp.arange(len(chosen)) < kept.sum()
    return xp.where(used, border[chosen], sets.count).astype(np.int32), used


def _censored_limits(sets: Censoring, border: Int[Array, " cuts"]) -> Limits:
    """A row within one cell gets all of it, as an exact row does."""
    edges, scores = xp.concatenate([border[:1] * 0, border, sets.count[None]]), sets.scores
    at_cuts = scores[edges]

    def fraction(edge: Array, cell: Array) -> Array:
        along = special.safe_ratio(scores[edge] - at_cuts[cell], xp.diff(at_cuts)[cell])
        return xp.where(edge == edges[cell + 1], 1, xp.clip(along, 0, 1))

    low, high = search_sorted(border, sets.first, side="right"), search_sorted(border, sets.past)
    return Limits(
        Interpolation(low, xp.where(low == high, 0, fraction(sets.first, low))),
        Interpolation(high, xp.where(low == high, 1, fraction(sets.past, high))),
    )

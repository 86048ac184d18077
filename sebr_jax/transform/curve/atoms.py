"""Split the knots of g into atoms and a continuous part.

Every distinct value gives one row to the continuous part, as in Good–Turing smoothing, and a tie
keeps the rest as an atom. On a grid, rounding makes ties by itself, so a tie keeps only what
exceeds the rows that its neighbours lead one to expect, and only if chance would not explain it.
"""

from typing import NamedTuple

import numpy as np

from sebr_jax.core import flow, special
from sebr_jax.core.scans import running_count, running_max, running_sum, search_sorted
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float
from sebr_jax.transform.mixture.table import Mixture
from sebr_jax.transform.response.response import Response
from sebr_jax.transform.response.y_type import YType

_NEIGHBOURS = np.array([-3, -2, -1, 1, 2, 3], np.int32)
"""A value's expected rows are the median rate of the values at these offsets,
which one or two other atoms do not move."""
_ATOM_EVIDENCE = 4.0
"""A tie is an atom if its excess rows gain this much Poisson log likelihood,
as chance gives to about one value in a hundred."""
_ADJACENT = 1.5
"""Values more than this many steps apart have a gap between them.
Neighbours on the grid are 1 apart, up to rounding, and all others at least 2."""


class Knots(NamedTuple):
    """Points of the pilot's g. A tie is two of them, with one y."""

    y: Float[Array, " knots"]
    log_odds: Float[Array, " knots"]
    t: Float[Array, " knots"]
    rows_to: Float[Array, " knots"]
    """How many separate observations lie at or below each."""
    opens: Bool[Array, " knots"]
    """Whether it is the lower edge of a tie."""
    is_limit: Bool[Array, " knots"] | bool = False
    """Whether it is a limit of censored rows, and not a value."""

    @classmethod
    def of(cls, response: Response, g: Array, y_type: YType) -> "Knots":
        marginal, weighting = response.marginal, response.weighting
        y, number = response.knots, xp.arange(len(g))
        rows_to = (marginal.position + 1).astype(g.dtype)
        if not weighting.binary and not weighting.survey:
            # Only on a grid can the copies of a row be observations that came out equal.
            rows_to = xp.where(y_type.has_grid, response.weight_to, rows_to)
        opens = (y == xp.roll(y, -1)) & (number < marginal.count - 1)
        # On a grid, a limit stands at the top of the cell of the last value that it holds.
        is_limit = False if response.censored is None else response.censored.is_limit
        y = xp.where(is_limit & y_type.has_grid, y_type.value(xp.floor(y_type.index(y))), y)
        return cls(y_type.nearest(y), marginal.log_odds, g, rows_to, opens, is_limit)


class Split(NamedTuple):
    """A point of the continuous part for each knot, and the atom that opens at it."""

    y: Float[Array, " knots"]
    t: Float[Array, " knots"]
    """With all atoms taken out."""
    rows_to: Float[Array, " knots"]
    atom: Float[Array, " knots"]
    """Its width in t, or zero."""
    atoms_below: Float[Array, " knots"]


def split(knots: Knots, mixture: Mixture, y_type: YType, bounds: Bool[Array, " 2"]) -> Split:
    """`bounds` says which ends of the data are ends of the support."""
    number, closes = xp.arange(len(knots.y), dtype=np.int32), xp.roll(knots.opens, 1)
    rows_below = _before(knots.rows_to, 0)
    values = _Values.of(knots, rows_below, y_type.step)

    def of_ties(first: Array) -> Array:
        return _split_ties(knots, values, mixture, y_type, bounds, first)

    none = xp.zeros_like(knots.t)
    untied = xp.stack([knots.t, knots.t, none, none], axis=1)
    lower, upper, atom, atom_rows = flow.replace_rows(untied, knots.opens, of_ties, number).T
    t = xp.where(closes, xp.roll(upper, 1), lower)
    side = (closes.astype(t.dtype) - knots.opens + knots.is_limit) / 2
    atoms_below = _before(running_sum(atom), 0)
    rows_to = xp.where(knots.opens, rows_below, knots.rows_to) - _before(running_sum(atom_rows), 0)
    return Split(
        y=running_max(y_type.nearest(knots.y, side)),
        t=running_max(t - atoms_below),
        rows_to=rows_to,
        atom=atom,
        atoms_below=atoms_below,
    )


def _before(values: Array, first: float) -> Array:
    return xp.concatenate([xp.full(1, first, values.dtype), values[:-1]])


class _Values(NamedTuple):
    """What a tie needs to know of the other distinct values."""

    number: Array
    """Of each knot's value."""
    knots: Knots
    rows_below: Array
    step: Array

    @classmethod
    def of(cls, knots: Knots, rows_below: Array, step: Array) -> "_Values":
        new = knots.y > _before(knots.y, -np.inf)
        return cls(running_count(new) - 1, knots, rows_below, step)

    def expected_rows(self, knot: Array) -> Array:
        """In one cell of the grid beside that knot, judged by the values around it."""
        last, y = self.number[-1], self.knots.y
        # At an end, the neighbours that are missing are mirrored.
        around = last - xp.abs(last - xp.abs(self.number[knot, None] + _NEIGHBOURS))
        around = xp.clip(around, 0, last)
        first = search_sorted(self.number, around)
        past = search_sorted(self.number, around, side="right")
        rows = self.knots.rows_to[past - 1] - self.rows_below[first]
        span = y[xp.minimum(past, len(y) - 1)] - y[xp.maximum(first - 1, 0)]
        gaps = (around > 0).astype(y.dtype) + (around < last)
        rates = xp.sort(rows * gaps * (self.step / span), axis=1)
        return (rates[:, len(_NEIGHBOURS) // 2 - 1] + rates[:, len(_NEIGHBOURS) // 2]) / 2


def _split_ties(
    knots: Knots, values: _Values, mixture: Mixture, y_type: YType, bounds: Array, first: Array
) -> Float[Array, "ties 4"]:
    """t at the two points of each tie's continuous part, and its atom's width and rows."""
    y, last = knots.y, len(knots.y) - 1
    second = xp.minimum(first + 1, last)
    rows = knots.rows_to[second] - values.rows_below[first]
    is_end = xp.stack([y[first] == y[0], y[first] == y[-1]])
    expected = 0 * rows if flow.surely_none(y_type.has_grid) else values.expected_rows(first)
    extra = rows - 1
    evidence = extra * xp.log(extra / expected) - (extra - expected)
    is_bound = (is_end & bounds[:, None]).any(axis=0)
    is_atom = (extra > expected) & ((evidence > _ATOM_EVIDENCE) | is_bound)
    given = xp.maximum(expected, 1)

    gaps = xp.stack(
        [y[first] - y[xp.maximum(first - 1, 0)], y[xp.minimum(first + 2, last)] - y[first]]
    )
    to_gap = (gaps > _ADJACENT * y_type.step).astype(y.dtype) / 2
    to_rest = xp.where(is_end, 0, xp.where(is_end[::-1], given - 0.5, given / 2))
    edges = xp.stack([first, second])
    lower, upper = _moved_in(knots, mixture, edges, to_gap / rows)
    start, stop = _moved_in(knots, mixture, edges, to_rest / rows)
    atom = xp.where(is_atom, xp.clip(stop - start, 0, upper - lower), 0)
    return xp.stack([lower, upper, atom, xp.where(is_atom, rows - given, 0)], axis=1)


def _moved_in(knots: Knots, mixture: Mixture, edges: Array, share: Array) -> Float[Array, "2 ties"]:
    """t at each edge of a tie, once that share of the tie lies outside it."""
    level = knots.log_odds[edges]
    below, above = special.expit(level), special.expit(-level)
    mass = xp.where(level[0] > 0, above[0] - above[1], below[1] - below[0])
    moved = share * mass * np.array([[1], [-1]], level.dtype)
    log_odds = xp.log((below + moved) / (above - moved))
    t = mixture.invert(log_odds.reshape(-1, 1)).reshape(edges.shape)
    own = knots.t[edges]
    return xp.where(share > 0, xp.clip(t, own[0], own[1]), own)

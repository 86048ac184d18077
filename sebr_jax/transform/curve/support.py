"""How far predictions may go beyond the data, and how fast they get there."""

from typing import NamedTuple

import numpy as np

from sebr_jax.core import special
from sebr_jax.core.scans import search_sorted
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float, Int
from sebr_jax.transform.mixture.estimate import Estimate
from sebr_jax.transform.response.response import Response
from sebr_jax.transform.response.y_type import COUNT, LEVELS, YType

_LEAST_ATOM = 3
"""An end of y can be a bound only if at least this many rows share it, since two can by accident."""
_ATOM_LEVEL = 0.01
"""An end is a bound if rounding alone would leave nothing beyond it with no more than this chance."""
_ATOM_LEVEL_ON_A_GRID = 1e-4
"""On a grid, this stricter level replaces `_ATOM_LEVEL`: a few ties at an end are common there,
and a false bound gives new rows a chance of zero."""
_DEEPEST_SECANT = 30
"""A tail's secant spans about √n rows, for steadiness, but at most this many: more would not be the tail."""
_MOST_BEND = 2.0
"""A tail bends at most this much, like a log-normal y whose log has an sd near 1.5.
More would let one outlier set the mean."""

_LONGEST_BENT = 4.0
"""The bend fades for a secant longer than this many noise sd. Such a secant comes of a skewed x,
whose next far value a bend would magnify."""


class Secants(NamedTuple):
    """The lines, from each end of the data inward, that the tails continue."""

    inner: Int[Array, " 2"]
    """The knot at which each stops."""
    length: Float[Array, " 2"]
    """In y, on the scale on which the tail is straight."""
    support: Float[Array, " 2"]
    bend: Float[Array, " 2"]
    """By how much the log of the slope of y grows along each."""


def secants(estimate: Estimate, y_type: YType) -> Secants:
    """The tails of the refined method."""
    response, g = estimate.response, estimate.g
    y, ends, inner = response.knots, response.ends, inner_knots(response)
    support = response.support
    if support is None:
        natural = _natural(ends if response.hull is None else response.hull)
        support = xp.where(_ends_are_bounds(estimate, y_type, inner), ends, natural)
        if response.censored is not None:
            support = xp.where(response.censored.beyond, response.censored.support, support)
    support = _for_type(y_type, support, ends, given=response.support is not None)
    if response.entry is not None:
        # On a grid, the entry's own value is ruled out too.
        least = xp.minimum(response.entry + y_type.step / 2, ends[0])
        support = xp.stack([xp.maximum(support[0], least), support[1]])
    length = straightened(y[inner], ends, support) * _unrounding(response, y_type, g, inner)
    return Secants(inner, length, support, _bend(estimate, inner, length, support))


def _for_type(y_type: YType, support: Array, ends: Array, given: bool) -> Float[Array, " 2"]:
    """Levels have no tails. A declared count has no bound but zero, unless the user gave one."""
    counts = xp.maximum(support, 0) if given else np.array([0, np.inf], ends.dtype)
    support = xp.where((y_type.kind == COUNT) & (y_type.declared | given), counts, support)
    return xp.where(y_type.kind == LEVELS, ends, support)


def straightened(y: Array, ends: Array, support: Array) -> Float[Array, " 2"]:
    """How far y is from each end, on the scale on which a finite bound is infinitely far."""
    length, room = xp.abs(y - ends), xp.abs(support - ends)
    return xp.where(xp.isfinite(room) & (room > 0), room * xp.log1p(length / room), length)


def _bend(estimate: Estimate, inner: Array, rise: Array, support: Array) -> Float[Array, " 2"]:
    """From each secant and the next one in, which runs to the middle knot.

    One standard error is taken off, so that a straight tail mostly stays so. Near a bound, the
    approach to it is all the shape that a tail needs.
    """
    response, g = estimate.response, estimate.g
    y, middle = response.knots, response.marginal.count // 2
    ends, outward = response.ends, np.array([-1, 1], y.dtype)
    next_rise = straightened(y[middle], ends, support) - rise
    run, next_run = outward * (xp.stack([g[0], g[-1]]) - g[inner]), outward * (g[inner] - g[middle])
    growth = xp.log(rise / next_rise * (next_run / run)) - 1 / xp.sqrt(_depth(response))
    bend = xp.clip(growth * 2 * run / (run + next_run), 0, _MOST_BEND)
    bend = bend / xp.maximum(run / (_LONGEST_BENT * estimate.noise_sd), 1) ** 2
    known = (run > 0) & (next_run > 0) & (next_rise > 0) & (xp.abs(support - ends) > rise)
    return xp.where(known, bend, 0).astype(y.dtype)


def _depth(response: Response) -> Float[Array, ""]:
    return xp.clip(xp.round(xp.sqrt(response.marginal.position[-1] + 1)), 2, _DEEPEST_SECANT)


def _natural(ends: Float[Array, " 2"]) -> Float[Array, " 2"]:
    """y keeps its sign, and stays a proportion if it is one."""
    low, high = ends
    lower = xp.where(low >= 0, 0, -np.inf)
    upper = xp.where(high <= 0, 0, xp.where((low >= 0) & (high <= 1), 1, np.inf))
    return xp.stack([lower, upper]).astype(ends.dtype)


def inner_knots(response: Response) -> Int[Array, " 2"]:
    """About √n rows in from each end, and past a tie at that end."""
    y, position = response.knots, response.marginal.position
    n = position[-1] + 1
    rows_to = position[search_sorted(y, y, side="right") - 1] + 1
    depth = _depth(response)
    low = xp.argmax((rows_to > xp.minimum(depth, n - 1)) & (y > y[0]))
    high = xp.maximum(((rows_to <= n - depth) & (y < y[-1])).sum() - 1, 0)
    return xp.stack([low, high])


def _run_per_y(response: Response, g: Array, inner: Array, step: Array) -> Float[Array, " 2"]:
    """The slope of g at a tied end, between the like edges of two values, so over whole cells."""
    y, last = response.knots, response.marginal.count - 1
    ends, edge = response.ends, xp.stack([1, last - 1])
    low = search_sorted(y, y[inner[0]], side="right") - 1
    like_edge = xp.clip(xp.stack([low, search_sorted(y, y[inner[1]])]), 1, last - 1)
    reaches_other_end = y[inner] == ends[::-1]
    span = xp.abs(y[inner] - ends) - step * reaches_other_end
    return special.safe_ratio(xp.abs(g[edge] - g[like_edge]), span)


def _unrounding(response: Response, y_type: YType, g: Array, inner: Array) -> Float[Array, " 2"]:
    """The share of each secant's length in y that its rows would span had they not been rounded.

    The rows of a tied end may barely enter its cell, and the secant would then be far too steep.
    """
    y, ends = response.knots, response.ends
    slope = _run_per_y(response, g, inner, y_type.step)
    tied = y[xp.stack([1, response.marginal.count - 2])] == ends
    share = xp.abs(xp.stack([g[0], g[-1]]) - g[inner]) / (slope * xp.abs(ends - y[inner]))
    return xp.where(y_type.has_grid & tied & (slope > 0) & (share > 0), share, 1)


def _ends_are_bounds(estimate: Estimate, y_type: YType, inner: Array) -> Bool[Array, " 2"]:
    """Whether each end holds more rows than rounding explains.

    Were the end value only rounded, its cell would be one step of y wide, and the pilot would put
    some of the rows that reach the cell beyond it. A bound is an end with too many that did not.
    """
    response, g, mixture = estimate.response, estimate.g, estimate.mixture
    y, position, last = response.knots, response.marginal.position, response.marginal.count - 1
    ends, outward = response.ends, np.array([-1, 1], y.dtype)
    edge = xp.stack([1, last - 1])  # of a tie at that end, the inner knot
    rows = xp.stack([position[1] + 1, position[last] - position[last - 1] + 1])
    tied = (y[edge] == ends) & (rows >= _LEAST_ATOM)

    cell, gaps = xp.arange(len(y) - 1), xp.diff(y)
    near_end = xp.stack([cell < inner[0], cell >= inner[1]]) & (gaps > 0)
    step = xp.where(near_end, gaps, np.inf).min(axis=1)
    width = step * _run_per_y(response, g, inner, step)

    def log_beyond(t: Array) -> Array:
        return -xp.logaddexp(0, outward * mixture.log_odds_at(t))

    share_beyond = xp.exp(log_beyond(g[edge] + outward * width) - log_beyond(g[edge]))
    level = xp.where(y_type.has_grid, _ATOM_LEVEL_ON_A_GRID, _ATOM_LEVEL)
    # One row is at the end in any case, so only the others are evidence.
    return tied & ((1 - share_beyond) ** (rows - 1) < level)

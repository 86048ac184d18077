"""Fritsch–Carlson monotone cubic interpolation, on the unit square.

Within a cell, a curve that rises from (0, 0) to (1, 1) with end slopes a and b is

    H(t) = a·t + (3 − 2a − b)·t² + (a + b − 2)·t³,

which is monotone for a, b in [0, 3]. Slopes at the knots are harmonic means of the neighbouring
secants, so a, b ≤ 2 and H has no flat point inside the cell, which makes it easy to invert.
"""

import numpy as np

from sebr_jax.core.derivatives import implicit, with_slope_of
from sebr_jax.core.special import safe_ratio
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array

_LATEST_HALF = 0.71
"""Newton's method starts at a t no larger than this, by which every such cubic has reached 1/2."""
_NEWTON_STEPS = {"float32": 3, "float64": 5}
"""From the parabola's root, this many Newton steps reach rounding for all a and b."""


def knot_slope(run_before: Array, rise_before: Array, run: Array, rise: Array) -> Array:
    """The slope a of a cell, given the cell before it; that cell's b is 2 − a.

    It is found as a ratio, never as rise / run, which overflows for responses near 1e-38.
    At the ends, and beside a cell of no width or height, the cell's own secant is used.
    """
    total = run_before + run
    before, after = rise_before * safe_ratio(run, total), rise * safe_ratio(run_before, total)
    smooth = (before > 0) & (after > 0)
    return xp.where(smooth, 2 * before, 1) / xp.where(smooth, before + after, 1)


def knot_slopes(runs: Array, rises: Array) -> Array:
    """a of every knot's cell, from the widths and heights of the cells along the last axis."""
    runs, rises = (xp.pad(each, [(0, 0)] * (each.ndim - 1) + [(1, 1)]) for each in (runs, rises))
    return knot_slope(runs[..., :-1], rises[..., :-1], runs[..., 1:], rises[..., 1:])


def within_cell(t: Array) -> Array:
    """t held to [0, 1], with its whole derivative at both ends."""
    return with_slope_of(xp.clip(t, 0, 1), t)


def between(low: Array, high: Array, share: Array) -> Array:
    """The point at this share of the way from low to high, which rounding cannot take past high."""
    point = low + (high - low) * share
    return with_slope_of(xp.minimum(point, high), point)


def height(t: Array, a: Array, b: Array) -> Array:
    return t * (a + t * (3 - 2 * a - b + t * (a + b - 2)))


def slope(t: Array, a: Array, b: Array) -> Array:
    return a + t * (2 * (3 - 2 * a - b) + 3 * t * (a + b - 2))


def _newton(h: Array, a: Array, b: Array) -> Array:
    """The t with H(t) = h, by Newton's method from the nearer end of the cell."""
    flip = h > 0.5
    h, a, b = xp.where(flip, 1 - h, h), xp.where(flip, b, a), xp.where(flip, a, b)
    tiny = np.finfo(h.dtype).tiny
    # Start on the parabola with H's slope at 0 and its value at 1/2.
    curvature = 2 - 1.5 * a - 0.5 * b
    t = 2 * h / (a + xp.sqrt(xp.maximum(a * a + 4 * curvature * h, 0)) + tiny)
    t = xp.minimum(t, _LATEST_HALF)
    for _ in range(_NEWTON_STEPS[h.dtype.name]):
        t = t - (height(t, a, b) - h) / (slope(t, a, b) + tiny)
    return xp.clip(xp.where(flip, 1 - t, t), 0, 1)


def _excess(t: Array, h: Array, a: Array, b: Array) -> Array:
    # Rounding can make b zero, and the last term keeps the root's derivative finite then.
    return height(t, a, b) - h + np.finfo(h.dtype).tiny * t


solve = implicit(_newton, _excess)

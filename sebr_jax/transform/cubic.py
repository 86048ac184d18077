"""Fritsch–Carlson monotone cubic interpolation, on the unit square.

Within a cell, a curve that rises from (0, 0) to (1, 1) with end slopes a and b is

    H(t) = a·t + (3 − 2a − b)·t² + (a + b − 2)·t³,

which is monotone for a, b in [0, 3]. Slopes at the knots are harmonic means of the neighbouring
secants, so a, b ≤ 2 and H has no flat point inside the cell, which makes it easy to invert.
"""

import jax.numpy as jnp

from sebr_jax.core.typing import Array


def safe_ratio(numerator: Array, denominator: Array, default: float = 0.0) -> Array:
    """numerator / denominator where the denominator is positive, else `default`."""
    positive = denominator > 0
    return jnp.where(positive, numerator / jnp.where(positive, denominator, 1), default)


def knot_slope(run_before: Array, rise_before: Array, run: Array, rise: Array) -> Array:
    """The slope a of a cell, given the cell before it; that cell's b is 2 − a.

    It is found as a ratio, never as rise / run, which overflows for responses near 1e-38.
    At the ends, and beside a cell of no width or height, the cell's own secant is used.
    """
    total = run_before + run
    before, after = rise_before * safe_ratio(run, total), rise * safe_ratio(run_before, total)
    smooth = (before > 0) & (after > 0)
    return jnp.where(smooth, 2 * before, 1) / jnp.where(smooth, before + after, 1)


def height(t: Array, a: Array, b: Array) -> Array:
    return t * (a + t * (3 - 2 * a - b + t * (a + b - 2)))


def slope(t: Array, a: Array, b: Array) -> Array:
    return a + t * (2 * (3 - 2 * a - b) + 3 * t * (a + b - 2))


def solve(h: Array, a: Array, b: Array) -> Array:
    """The t with H(t) = h, by Newton's method from the nearer end of the cell."""
    flip = h > 0.5
    h, a, b = jnp.where(flip, 1 - h, h), jnp.where(flip, b, a), jnp.where(flip, a, b)
    tiny = jnp.finfo(h.dtype).tiny
    # Start on the parabola with H's slope at 0 and its value at 1/2.
    curvature = 2 - 1.5 * a - 0.5 * b
    t = 2 * h / (a + jnp.sqrt(jnp.maximum(a * a + 4 * curvature * h, 0)) + tiny)
    t = jnp.minimum(t, 0.71)  # no such cubic is below 1/2 later than this
    for _ in range(3 if h.dtype == jnp.float32 else 5):
        t = t - (height(t, a, b) - h) / (slope(t, a, b) + tiny)
    return jnp.clip(jnp.where(flip, 1 - t, t), 0, 1)

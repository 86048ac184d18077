"""Roots of increasing functions, elementwise, with the derivatives of the implicit function."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from sebr_jax.core.typing import Array

_FREE_STEPS = 6
"""After this many steps, every second one halves the bracket, since Newton's method can cycle."""
_MAX_STEPS = 64
"""The search stops after this many steps, which ends it for a function that is NaN."""
_LEAST_SLOPE = 1e-12
"""The slope at a root counts as at least this, so that a root on a flat stretch has a finite derivative."""


def increasing_root(
    function: Callable[[Array], Array], start: Array, bracket: tuple[Array, Array], last_step: Array
) -> Array:
    """Where each entry of function(x), which depends on that entry of x alone, is zero.

    Newton's method ends after a step shorter than `last_step`, which leaves about its square.
    """
    start, bracket, last_step = lax.stop_gradient((start, bracket, last_step))

    def solve(function: Callable[[Array], Array], start: Array) -> Array:
        def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            (x, low, high, _), steps = state
            value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
            low, high = jnp.where(value < 0, x, low), jnp.where(value < 0, high, x)
            trial = x - value / slope
            close = (jnp.abs(trial - x) < last_step) | (value == 0)
            slow = (steps > _FREE_STEPS) & (steps % 2 == 0)
            trusted = close | ((trial > low) & (trial < high) & ~slow)
            trial = jnp.where(value == 0, x, jnp.where(trusted, trial, (low + high) / 2))
            done = close | ~(high - low > last_step / 100)
            return jnp.stack([trial, low, high, done.astype(x.dtype)]), steps + 1

        def unfinished(state: tuple[Array, Array]) -> Array:
            return (state[0][-1].min() == 0) & (state[1] < _MAX_STEPS)

        first = jnp.stack(jnp.broadcast_arrays(start, *bracket, jnp.zeros_like(start)))
        return lax.while_loop(unfinished, step, (first, jnp.int32(0)))[0][0]

    def divide(linear: Callable[[Array], Array], change: Array) -> Array:
        return change / jnp.maximum(linear(jnp.ones_like(change)), _LEAST_SLOPE)

    return lax.custom_root(function, start, solve, divide)

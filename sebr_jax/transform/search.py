"""Vectorized bisection: on a function, and in tables."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from sebr_jax.core.typing import Array, Bool, Float, Int


def bisect(
    is_below_root: Callable[[Array], Bool[Array, "..."]], lower: Array, upper: Array, steps: int
) -> Array:
    """The point in [lower, upper] at which `is_below_root` turns false, elementwise."""

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        lower, upper = bracket
        middle = lower / 2 + upper / 2
        below = is_below_root(middle)
        return jnp.where(below, middle, lower), jnp.where(below, upper, middle)

    return lax.fori_loop(0, steps, halve, (lower, upper))[1]


def pick(table: Array, index: Int[Array, "..."], axis: int) -> Array:
    """Each draw's own entries of its own table; indices past the ends are clipped."""
    return jnp.take_along_axis(table, index, axis, mode="clip", wrap_negative_indices=False)


def find_cell(table: Float[Array, "..."], values: Float[Array, "..."], axis: int) -> Array:
    """The last j ≤ size − 2 with table[j] ≤ value (or 0), along `axis`, draw by draw."""
    last = table.shape[axis] - 2

    def refine(step: Array, index: Array) -> Array:
        trial = jnp.minimum(index + (1 << (last.bit_length() - 1 - step)), last).astype(jnp.int32)
        return jnp.where(pick(table, trial, axis) <= values, trial, index)

    return lax.fori_loop(0, last.bit_length(), refine, jnp.zeros(values.shape, jnp.int32))

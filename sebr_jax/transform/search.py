"""Vectorized bisection: on a function, and in tables."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from sebr_jax.core.typing import Array, Bool, Float, Int

_FEW_COMPARISONS = 2**15
"""Up to here, comparing with a whole table is as fast as a search, and compiles sooner."""
_COMPARED_BITS = 5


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


def lookup(table: Array, index: Int[Array, "..."]) -> Array:
    """table[index], for indices known to be in range."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def pick(table: Array, index: Int[Array, "..."], axis: int) -> Array:
    """Each draw's own entries of its own table, along `axis` of a vector or matrix."""
    if table.ndim == 1 or table.shape[1 - axis] == 1:
        return lookup(table.ravel(), index)
    # One flat index is about twice as fast on CPU as `take_along_axis`.
    draw, width = lax.broadcasted_iota(jnp.int32, index.shape, 1 - axis), table.shape[1]
    return lookup(table.ravel(), index * width + draw if axis == 0 else draw * width + index)


def find_cell(table: Float[Array, "..."], values: Float[Array, "..."], axis: int) -> Array:
    """The last j ≤ size − 2 with table[j] ≤ value (or 0), along `axis`, draw by draw."""
    last = table.shape[axis] - 2
    if table.size == last + 2 and values.size * last <= _FEW_COMPARISONS:
        return (table.ravel()[1:-1] <= values[..., None]).sum(axis=-1, dtype=jnp.int32)
    # Comparing with a few fixed entries is cheaper than a look-up, so that settles the high bits.
    steps = max(last.bit_length() - _COMPARED_BITS, min(last.bit_length(), 2))
    start = jnp.zeros(values.shape, jnp.int32)
    for j in range(2**steps, last + 1, 2**steps):
        start = jnp.where(lax.slice_in_dim(table, j, j + 1, axis=axis) <= values, j, start)

    def refine(step: Array, index: Array) -> Array:
        trial = jnp.minimum(
            index.astype(jnp.int32) + (1 << (steps - 1 - step.astype(jnp.int32))), last
        )
        return jnp.where(pick(table, trial, axis) <= values, trial.astype(index.dtype), index)

    # The loop copies its state at every step, so the state is kept narrow.
    start = start.astype(np.min_scalar_type(last))
    return lax.fori_loop(jnp.int32(0), jnp.int32(steps), refine, start).astype(jnp.int32)

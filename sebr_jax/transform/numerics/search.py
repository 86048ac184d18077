"""Vectorized bisection: on a function, and in tables."""

from collections.abc import Callable

import numpy as np
from jax import lax

from sebr_jax.core import flow
from sebr_jax.core.scans import lookup, search_sorted
from sebr_jax.core.shapes import surely_at_most
from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array, Bool, Float, Int

_FEW_COMPARISONS = 2**15
"""Up to this many comparisons, comparing with a whole table is as fast as a search, and compiles sooner."""
_COMPARED_BITS = 5
"""This many leading bits of a cell's number come from comparing with 32 fixed entries,
which is cheaper than the five look-ups that it saves."""


def bisect(
    is_below_root: Callable[[Array], Bool[Array, "..."]], lower: Array, upper: Array, steps: int
) -> Array:
    """The point in [lower, upper] at which `is_below_root` turns false, elementwise."""

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        lower, upper = bracket
        middle = lower / 2 + upper / 2
        below = is_below_root(middle)
        return xp.where(below, middle, lower), xp.where(below, upper, middle)

    return flow.repeat(steps, halve, (lower, upper))[1]


def pick(table: Array, index: Int[Array, "..."], axis: int) -> Array:
    """Each draw's own entries of its own table, along `axis` of a vector or matrix."""
    if table.ndim == 1 or table.shape[1 - axis] == 1:
        return lookup(table.ravel(), index)
    # One flat index is about twice as fast on CPU as `take_along_axis`.
    draw = xp.expand_dims(xp.arange(table.shape[1 - axis], dtype=np.int32), axis)
    width = table.shape[1]
    return lookup(table.ravel(), index * width + draw if axis == 0 else draw * width + index)


def find_cell(table: Float[Array, "..."], values: Float[Array, "..."], axis: int) -> Array:
    """The last j ≤ size − 2 with table[j] ≤ value (or 0), along `axis`, draw by draw."""
    last = table.shape[axis] - 2
    if table.size == last + 2 and (
        on_host() or surely_at_most(values.size * last, _FEW_COMPARISONS)
    ):
        return search_sorted(table.ravel()[1:-1], values, side="right")
    # The loop copies its state at every step, so the state is kept narrow.
    narrow = np.min_scalar_type(last)
    steps = max(last.bit_length() - _COMPARED_BITS, min(last.bit_length(), 2))
    passed = xp.zeros(xp.broadcast_shapes(values.shape, _entry(table, 0, axis).shape), narrow)
    for j in range(2**steps, last + 1, 2**steps):
        passed = passed + (_entry(table, j, axis) <= values)

    def refine(step: Array, index: Array) -> Array:
        wide = index.astype(np.int32)
        trial = xp.minimum(wide + (1 << (steps - 1 - step)), last)
        return (wide + (trial - wide) * (pick(table, trial, axis) <= values)).astype(narrow)

    return flow.repeat(steps, refine, passed << steps).astype(np.int32)


def _entry(table: Array, j: int, axis: int) -> Array:
    if on_host():
        return table.take([j], axis=axis)  # type: ignore[arg-type]
    return lax.slice_in_dim(table, j, j + 1, axis=axis)

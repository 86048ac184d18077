"""Running sums, running maxima, and searches in sorted vectors.

XLA makes each of these a loop or a tree of five to nine kernels. So under a trace, a short vector
is instead compared with all places at once, which fuses into the kernel that uses the result.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from sebr_jax.core.batching import by_rows
from sebr_jax.core.shapes import surely_at_most
from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array, Bool, Int
from sebr_jax.core.workarounds import long_running_sum

_SHORT = 300
"""A traced vector up to this long is handled by dense operations on all pairs of its entries,
whose time is then negligible in a fit."""
_FEW_PAIRS = 2**17
"""A search in a short vector compares every entry with every value, if that makes at most this many pairs.
Their time is then negligible in a fit."""
_FEW_PRODUCTS = 2**22
"""A running sum that needs at most this many multiplications is a product with a triangle of ones,
which is then as quick as a loop."""
_TILE = 32
"""A vector is folded into rows at most this long, because on CPU,
XLA splits a reduction along any longer axis into three kernels."""


def padded(vector: Any, before: int, after: int, fill: Any = 0) -> Any:
    """The vector with `fill` at its ends. NumPy's own `pad` takes ten times as long."""
    if not on_host():
        return jnp.pad(vector, (before, after), constant_values=fill)
    result = np.full(before + len(vector) + after, fill, vector.dtype)
    result[before : before + len(vector)] = vector
    return result


def is_short(values: Any) -> bool:
    """Whether this is a traced vector for which dense matrices make the smallest program."""
    return (
        not on_host()
        and values.ndim == 1
        and surely_at_most(values.size, _SHORT)
        and values.size > 0
    )


def _tiles(vector: Any) -> tuple[Array, np.ndarray]:
    """The vector as a matrix with no long axis, and each entry's place. Padding comes last."""
    height = -(-len(vector) // _TILE)
    place = np.arange(height * -(-len(vector) // height), dtype=np.int32).reshape(height, -1)
    if place.size > len(vector):
        vector = jnp.pad(vector, (0, place.size - len(vector)))
    return vector.reshape(place.shape), place


def _prefixes(vector: Any, neutral: Any) -> Array:
    """For each place, the entries up to it as tiles, with `neutral` for the others."""
    tiles, place = _tiles(vector)
    return jnp.where(place <= jnp.arange(len(vector))[:, None, None], tiles, neutral)


def running_count(flags: Bool[Array, " n"]) -> Int[Array, " n"]:
    """How many flags are set up to and including each."""
    if is_short(flags):
        return _prefixes(flags, False).sum(axis=(1, 2), dtype=np.int32)
    return xp.cumsum(flags, dtype=np.int32)


def running_sum(terms: Array) -> Array:
    """The cumulative sum of finite terms along the first axis."""
    if on_host():
        return np.cumsum(terms, axis=0)  # type: ignore[return-value]
    if len(terms) <= _SHORT and len(terms) * terms.size <= _FEW_PRODUCTS:
        return jnp.tensordot(np.tri(len(terms), dtype=terms.dtype), terms, axes=1)
    return long_running_sum(terms)


def running_max(values: Any) -> Any:
    """The cumulative maximum along the first axis."""
    if on_host():
        return np.maximum.accumulate(values)
    if is_short(values):
        least = -np.inf if values.dtype.kind == "f" else np.iinfo(values.dtype).min
        return _prefixes(values, least).max(axis=(1, 2))
    return lax.cummax(values)


def lookup(table: Array, index: Int[Array, "..."]) -> Array:
    """table[index], for indices known to be in range."""
    if on_host():
        return table.take(index, axis=0, mode="clip")
    return xp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def search_sorted(table: Any, values: Any, side: str = "left") -> Int[Array, "..."]:
    """How many entries of a sorted table lie below each value; with side="right", at or below."""

    def search(part: Any) -> Array:
        return xp.searchsorted(table, part, side=side).astype(np.int32)

    if not (is_short(table) and surely_at_most(len(table) * np.size(values), _FEW_PAIRS)):
        return by_rows(search, (values,)) if np.ndim(values) == 1 else search(values)
    (tiles, place), values = _tiles(table), jnp.asarray(values)[..., None, None]
    passed = tiles < values if side == "left" else tiles <= values
    if place.size > len(table):
        passed = passed & (place < len(table))
    return passed.sum(axis=(-2, -1), dtype=np.int32)


def where_true(flags: Bool[Array, " m"], most: int) -> Int[Array, " found"]:
    """The places of the set flags. Under a trace there are `most`, and the last one repeats."""
    if on_host():
        return np.flatnonzero(flags) if flags.any() else np.zeros(1, int)  # type: ignore[return-value]
    count = running_count(flags)
    return search_sorted(count, jnp.minimum(np.arange(1, most + 1, dtype=np.int32), count[-1]))


def runs(starts: Bool[Array, " n"]) -> tuple[Int[Array, " n"], Int[Array, " n"]]:
    """The first and last position of the run that each position is in."""
    position = xp.arange(len(starts), dtype=np.int32)
    ends = padded(starts[1:], 0, 1, True)
    last = len(starts) - 1 - running_max(position * ends[::-1])[::-1]
    return running_max(position * starts), last


def present_first(values: Array, present: Bool[Array, " n"]) -> Int[Array, " n"]:
    """The stable order of the values, with the absent ones last."""
    if on_host() and present.all():
        # NumPy's unstable sort is several times as quick, and gives the same order if nothing is tied.
        ordered = np.sort(values)
        if (ordered[1:] > ordered[:-1]).all():
            return xp.argsort(values).astype(np.int32)
    return xp.lexsort((values, ~present)).astype(np.int32)


def inverse_permutation(order: Int[Array, " n"]) -> Int[Array, " n"]:
    """The place of each number in `order`."""
    numbers = xp.arange(len(order), dtype=np.int32)
    if on_host():
        inverse: Any = np.empty_like(order)
        inverse[order] = numbers
        return inverse
    if is_short(order):
        return lax.sort_key_val(order, numbers)[1]
    return jnp.zeros_like(order).at[order].set(numbers, unique_indices=True)


def sorted_with(keys: Any, values: Any) -> tuple[Any, Any]:
    """Each column of `keys` in increasing order, and that of `values` in the same order."""
    values = xp.broadcast_to(values, keys.shape)
    if not on_host():
        return lax.sort_key_val(keys, values, dimension=0, is_stable=False)
    if (values == values[:1]).all():
        # Sorting the keys alone is several times as quick as finding their order.
        return np.sort(keys, axis=0), values
    order = np.argsort(keys, axis=0)
    return np.take_along_axis(keys, order, 0), np.take_along_axis(values, order, 0)

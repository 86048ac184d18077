"""Work in batches of bounded memory, on few distinct shapes."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from sebr_jax.core import devices, flow
from sebr_jax.core import progress as bars
from sebr_jax.core.shapes import surely_at_most
from sebr_jax.core.tracing import host_map, on_host, widen, xp
from sebr_jax.core.typing import Array, Int

T = TypeVar("T")
State = TypeVar("State")

_HOST_ELEMENTS = 2**17
"""On the host, a batch's largest array has about this many elements.
NumPy makes an array for every operation, so its batches should stay in the processor's cache."""
_CPU_ELEMENTS = 2**22
"""When compiled for a CPU, a batch's largest array has about this many elements.
XLA fuses operations, so its batches need only be large enough to share among threads."""
_LEAST_SIZE_STEP = 8
"""Padded sizes are at least this many rows apart. So few added rows cost nothing,
and small data then share a handful of programs."""
_LONGER_BLOCKS = 4
"""Work that is mostly on vectors gets blocks up to this many times as long,
because threads that make many short operations mostly wait for the interpreter's lock."""


def default_batch(elements_each: int, at_least: int = 1, on_cpu: int = _CPU_ELEMENTS) -> int:
    """How many items go in a batch, if each has so many elements in the largest array."""
    elements = _HOST_ELEMENTS if on_host() else devices.batch_elements(on_cpu)
    return max(elements // max(elements_each, 1), at_least)


def mostly_vectors(width: int) -> int:
    """The width to declare for work that is many operations on vectors and a few on a matrix."""
    return max(width // _LONGER_BLOCKS, _LONGER_BLOCKS)


def size_class(size: int) -> int:
    """The size to pad to, so that nearby sizes share a program: four classes to each doubling."""
    step = max(2 ** (max(size - 1, 1).bit_length() - 3), _LEAST_SIZE_STEP)
    return -(-size // step) * step


def pad_rows(array: Any, size: int) -> Any:
    """A concrete array with its last row repeated up to `size` rows."""
    if len(array) == size:
        return array
    return np.concatenate([array, np.repeat(array[-1:], size - len(array), axis=0)])


def scan_batches(
    function: Callable[[State, Int[Array, " batch"]], tuple[State, T]],
    state: State,
    count: int,
    batch_size: int,
    progress: bool = False,
    scan: Callable[..., Any] = flow.scan,
) -> T:
    """Call `function` on consecutive runs of the ids 0 … count − 1 and join the results.

    The last run may go past `count`; those results are dropped.
    """
    num_batches = jax.core.max_dim(-(-count // batch_size), 1)
    size = -(-count // num_batches)

    def body(state: State, index: Any) -> tuple[State, T]:
        state, result = function(state, index * size + xp.arange(size, dtype=np.int32))
        if progress:
            bars.advance(index, num_batches, result)
        return state, result

    if num_batches == 1:
        return body(state, np.int32(0))[1]
    if not on_host():
        stacked = scan(body, state, xp.arange(num_batches, dtype=np.int32))[1]
        return jax.tree.map(lambda runs: _end_to_end(runs, count), stacked)
    if state is None and not progress:
        return _joined(host_map(lambda index: body(state, index)[1], range(num_batches)), count)
    results = []
    for index in range(num_batches):
        state, result = body(state, index)
        results.append(result)
    return _joined(results, count)


def _end_to_end(runs: Array, count: int) -> Array:
    """The first `count` results, from (batches, size, …)."""
    joined = jax.lax.collapse(runs, 0, 2)
    if jax.export.is_symbolic_dim(count):
        # JAX cannot prove that the batches hold so many, as it must for a slice.
        return xp.take(joined, xp.arange(count), 0, mode="clip")
    return joined[:count]


def _joined(results: list[T], count: int) -> T:
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def map_batches(
    function: Callable[[Int[Array, " batch"]], T],
    count: int,
    batch_size: int,
    progress: bool = False,
) -> T:
    """`scan_batches` for batches that do not depend on one another."""
    return scan_batches(lambda _, ids: (None, function(ids)), None, count, batch_size, progress)


def _block(rows: Any, start: int, size: int) -> Any:
    return jax.tree.map(operator.itemgetter(slice(start, start + size)), rows)


def map_rows(function: Callable[..., T], rows: tuple[Any, ...], batch_size: int) -> T:
    """Apply `function` to matching blocks of rows of several arrays, or trees of them."""
    count = jax.tree.leaves(rows)[0].shape[0]
    if surely_at_most(count, batch_size):
        return function(*rows)
    if not on_host():
        return map_batches(
            lambda ids: function(*jax.tree.map(lambda x: xp.take(x, ids, 0, mode="clip"), rows)),
            count,
            batch_size,
        )
    # The result of one row gives the shapes, so that each block can be written straight to its place.
    shapes, structure = jax.tree.flatten(function(*_block(rows, 0, 1)))
    joined = [np.empty((count, *each.shape[1:]), each.dtype) for each in shapes]

    def fill(start: int) -> None:
        parts = jax.tree.leaves(function(*_block(rows, start, batch_size)))
        for whole, part in zip(joined, parts, strict=True):
            whole[start : start + batch_size] = part

    host_map(fill, range(0, count, batch_size))
    return jax.tree.unflatten(structure, joined)


def reduce_rows(
    function: Callable[..., T], rows: tuple[Any, ...], width: int, join: Any = None
) -> T:
    """function(*rows), for a function that sums over rows, or reduces them by `join`.

    The host goes block by block, for arrays `width` wide; XLA needs no help.
    """
    count = len(jax.tree.leaves(rows)[0])
    if not on_host() or count <= default_batch(width):
        return function(*rows)
    size = default_batch(width)
    parts = host_map(lambda start: function(*_block(rows, start, size)), range(0, count, size))
    return functools.reduce(join or functools.partial(jax.tree.map, operator.add), parts)


def by_column(block: Any) -> Any:
    """A block in the widest precision. NumPy is far quicker along its long side than across it."""
    return np.asfortranarray(block, np.float64) if on_host() else widen(block)


def by_rows(function: Callable[..., T], rows: tuple[Any, ...], width: int = 1) -> T:
    """function(*rows), for a function that treats each row alone; on the host, block by block."""
    return map_rows(function, rows, default_batch(width)) if on_host() else function(*rows)


def multiplied_in_place(X: Array, square: Array) -> Array:
    """X @ square. The host writes it over X, since fresh memory costs more than the product."""
    if not on_host():
        return X @ square
    size, square = default_batch(len(square)), square.astype(X.dtype)
    blocks = [X[start : start + size] for start in range(0, len(X), size)]
    host_map(lambda block: np.copyto(block, block @ square), blocks)
    return X

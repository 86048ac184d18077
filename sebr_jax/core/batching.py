"""Work in batches of bounded memory, with an optional progress bar."""

import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from sebr_jax.core.tracing import materialize
from sebr_jax.core.typing import Array, Int

T = TypeVar("T")
State = TypeVar("State")

BATCH_ELEMENTS = 2**22
"""Elements in each of the largest arrays of a default batch."""


def default_batch(elements_each: int, at_least: int = 1) -> int:
    return max(BATCH_ELEMENTS // max(elements_each, 1), at_least)


def scan_batches(
    function: Callable[[State, Int[Array, " batch"]], tuple[State, T]],
    state: State,
    count: int,
    batch_size: int,
    progress: bool = False,
) -> T:
    """Call `function` on consecutive runs of the ids 0 … count − 1 and join the results.

    The last run may go past `count`; those results are dropped.
    """
    num_batches = max(-(-count // batch_size), 1)
    size = -(-count // num_batches)

    def body(state: State, index: Array) -> tuple[State, T]:
        state, result = function(state, index * size + jnp.arange(size, dtype=jnp.int32))
        if progress:
            # Passing an element of the result makes the bar wait for it.
            jax.debug.callback(_advance, index, num_batches, jax.tree.leaves(result)[0].ravel()[0])
        # Fused into the write of its result, a batch's last steps would run on one thread.
        return state, result if num_batches == 1 else materialize(result)

    if num_batches == 1:
        return body(state, jnp.int32(0))[1]
    results = lax.scan(body, state, jnp.arange(num_batches, dtype=jnp.int32))[1]
    return jax.tree.map(lambda x: x.reshape(num_batches * size, *x.shape[2:])[:count], results)


def map_batches(
    function: Callable[[Int[Array, " batch"]], T],
    count: int,
    batch_size: int,
    progress: bool = False,
) -> T:
    """`scan_batches` for batches that do not depend on one another."""
    return scan_batches(lambda _, ids: (None, function(ids)), None, count, batch_size, progress)


def map_rows(function: Callable[..., T], rows: tuple[Array, ...], batch_size: int) -> T:
    """Apply `function` to matching blocks of rows of several arrays."""
    count = len(rows[0])
    if count <= batch_size:
        return function(*rows)
    return map_batches(
        lambda ids: function(*(jnp.take(each, ids, axis=0, mode="clip") for each in rows)),
        count,
        batch_size,
    )


_bars: dict[int, Any] = {}
_bars_lock = threading.Lock()


def _advance(index: Any, total: Any, _: Any) -> None:
    from tqdm.auto import tqdm

    done, total = int(index) + 1, int(total)
    with _bars_lock:
        if total not in _bars:
            _bars[total] = tqdm(total=total, desc="Sampling", unit="batch")
        _bars[total].update(done - _bars[total].n)
        if done == total:
            _bars.pop(total).close()

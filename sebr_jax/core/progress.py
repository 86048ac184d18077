"""The progress bar of a sampler, which under a trace is advanced by a host callback."""

import threading
from typing import Any

import jax
from jax.custom_batching import custom_vmap

from sebr_jax.core.tracing import on_host
from sebr_jax.core.typing import Array

_bars: dict[int, Any] = {}
_bars_lock = threading.Lock()


def advance(index: Any, total: int, result: Any) -> None:
    """Report that batch `index` has given its result."""
    if on_host():
        _show(index, total)
    else:
        # Passing an element of the result makes the bar wait for it.
        jax.debug.callback(_show, index, total, _one_element(jax.tree.leaves(result)[0]))


@custom_vmap
def _one_element(values: Array) -> Array:
    """Of a whole `vmap` too, which would otherwise call back once for each data set."""
    return values.ravel()[:1].sum()


@_one_element.def_vmap
def _one_element_of_a_stack(_size: int, _batched: Any, values: Array) -> tuple[Array, bool]:
    return _one_element(values.sum(axis=0)), False


def _show(index: Any, total: Any, _: Any = None) -> None:
    from tqdm.auto import tqdm

    done, total = int(index) + 1, int(total)
    with _bars_lock:
        if total not in _bars:
            _bars[total] = tqdm(total=total, desc="Sampling", unit="batch")
        _bars[total].update(done - _bars[total].n)
        if done == total:
            _bars.pop(total).close()

"""The progress bar of a sampler, which under a trace is advanced by a host callback."""

import threading
from typing import Any

import jax

from sebr_jax.core import flow
from sebr_jax.core.tracing import on_host

_bars: dict[int, Any] = {}
_bars_lock = threading.Lock()


def advance(index: Any, total: int, result: Any) -> None:
    """Report that batch `index` has given its result."""
    if on_host():
        _show(index, total)
    else:
        # Passing a flag made from the result makes the bar wait for it, once for a whole stack.
        jax.debug.callback(_show, index, total, flow.anywhere(jax.tree.leaves(result)[0] > 0))


def _show(index: Any, total: Any, _: Any = None) -> None:
    from tqdm.auto import tqdm

    done, total = int(index) + 1, int(total)
    with _bars_lock:
        if total not in _bars:
            _bars[total] = tqdm(total=total, desc="Sampling", unit="batch")
        _bars[total].update(done - _bars[total].n)
        if done == total:
            _bars.pop(total).close()

"""Threads on the host: whole blocks of work run side by side, and BLAS is kept to one.

Our products are small. Threads of BLAS would gain nothing on them, and they spin for a while after
each, which halves the speed of XLA's threads and of other processes. One thread also fixes the
order of every sum, so the bits of a result do not depend on the number of cores.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")

_MOST_THREADS = 4
"""More would mostly wait for the interpreter's lock between NumPy's operations."""
_NAME = "sebr-jax"


class _Limit:
    """It holds for the whole process, so the first thread to come sets it and the last lifts it."""

    lock = threading.Lock()
    holders = 0
    restore: Any = None


@functools.cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    with _Limit.lock:
        if not _Limit.holders:
            _Limit.restore = _blas().limit(limits=1).restore_original_limits
        _Limit.holders += 1
    try:
        yield
    finally:
        with _Limit.lock:
            _Limit.holders -= 1
            if not _Limit.holders:
                _Limit.restore()


def _num_threads() -> int:
    """A process that shares the machine says so in the usual way, as Dask and joblib workers do."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    allowed = os.environ.get("OMP_NUM_THREADS", "")
    return min(cores, int(allowed) if allowed.isdigit() else cores, _MOST_THREADS)


def side_by_side(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """The results in order. The threads end with the call, so none outlives a fork."""
    count = min(_num_threads(), len(items))
    if count < 2 or threading.current_thread().name.startswith(_NAME):
        return [function(item) for item in items]
    with ThreadPoolExecutor(count, _NAME) as pool:
        return list(pool.map(function, items))

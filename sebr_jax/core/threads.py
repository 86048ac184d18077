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

from threadpoolctl import LibController, ThreadpoolController

from sebr_jax.core.settings import for_another_thread

T = TypeVar("T")

_MOST_THREADS = 4
"""At most this many threads run; more would mostly wait for the interpreter's lock between NumPy calls."""
_NAME = "sebr-jax"


@functools.cache
def _blas() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _counts_by_thread(library: LibController) -> bool:
    """Whether each calling thread has a count of its own, and not one for the whole process."""
    return library.internal_api == "mkl" or getattr(library, "threading_layer", None) == "openmp"


def _set_count(library: LibController, count: int) -> None:
    # In threadpoolctl 3.8, OpenBLAS's public setter obeys only the first thread that calls it.
    # Here any thread may be the first to come, and another the last to leave.
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


class _Limit:
    """One thread for the libraries of one kind. The first holder sets it and the last lifts it."""

    def __init__(self, by_thread: bool) -> None:
        self.by_thread = by_thread
        self.lock = threading.Lock()
        self.holders = 0
        self.before: list[tuple[LibController, int]] = []

    def __enter__(self) -> None:
        with self.lock:
            if not self.holders:
                libraries = [each for each in _blas() if _counts_by_thread(each) == self.by_thread]
                self.before = [(each, each.num_threads) for each in libraries]
                for library in libraries:
                    _set_count(library, 1)
            self.holders += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.holders -= 1
            if self.holders:
                return
            for library, count in self.before:
                # A count that the user has set in the meantime stays.
                if library.num_threads == 1 and count != 1:
                    _set_count(library, count)


_PROCESS_LIMIT = _Limit(by_thread=False)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread within the block. Blocks may nest, and overlap across threads."""
    with _PROCESS_LIMIT, _Limit(by_thread=True):
        yield


def _num_threads() -> int:
    """A process that shares the machine says so in the usual way, as Dask and joblib workers do."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    allowed = os.environ.get("OMP_NUM_THREADS", "")
    return min(cores, int(allowed) if allowed.isdigit() else cores, _MOST_THREADS)


def side_by_side(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """The results in order, under the caller's JAX settings.

    The threads end with the call, so none outlives a fork.
    """
    count = min(_num_threads(), len(items))
    if count < 2 or threading.current_thread().name.startswith(_NAME):
        return [function(item) for item in items]

    @for_another_thread
    def limited(item: Any) -> T:
        with _Limit(by_thread=True):
            return function(item)

    pool, futures = ThreadPoolExecutor(count, _NAME), []
    try:
        # A pool refuses work once the main thread has ended, so this thread does what is left.
        with contextlib.suppress(RuntimeError):
            for item in items:
                futures.append(pool.submit(limited, item))
        results = [future.result() for future in futures]
    finally:
        pool.shutdown(cancel_futures=True)
    return results + [function(item) for item in items[len(results) :]]

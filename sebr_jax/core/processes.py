"""`n_jobs`: share work among joblib's processes, since threads would wait for Python's lock.

Each call starts its own workers. Those of an earlier call would keep its code, directory and settings.
"""

import contextlib
import enum
import functools
import os
import queue
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from numbers import Integral
from typing import Any, TypeVar

import jax
import numpy as np

from sebr_jax.core import devices

T = TypeVar("T")

_THREAD_COUNTS = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"
"""These variables limit a worker to its share of the cores, unless the user has set them."""


def check_jobs(n_jobs: Any, executor: Any = None) -> None:
    if n_jobs is None:
        return
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or not n_jobs:
        raise ValueError(
            f"n_jobs must be a number of processes, or -1 for one on each core, not {n_jobs!r}."
        )
    if executor is not None:
        raise ValueError("Pass n_jobs or executor, not both.")
    if n_jobs != 1 and not devices.is_cpu():
        raise ValueError(
            "n_jobs starts processes that would each claim the accelerator's memory. Leave it out, "
            "or set JAX_PLATFORMS=cpu."
        )


def num_processes(n_jobs: int | None) -> int:
    if n_jobs is None:
        return 1
    from joblib import effective_n_jobs

    return effective_n_jobs(n_jobs)


class _Workers:
    """An executor in which each process has a pool of its own, so that one which dies fails one task."""

    def __init__(self, count: int) -> None:
        from joblib import cpu_count
        from joblib.externals.loky import ProcessPoolExecutor

        share = str(max(cpu_count() // count, 1))
        self._new_pool = functools.partial(
            ProcessPoolExecutor,
            max_workers=1,
            initializer=_adopt,
            initargs=(_jax_settings(), np.geterr(), list(warnings.filters)),
            env={name: os.environ.get(name, share) for name in _THREAD_COUNTS},
        )
        self._pools = [self._new_pool() for _ in range(count)]
        self._idle: queue.SimpleQueue[int] = queue.SimpleQueue()
        for number in range(count):
            self._idle.put(number)
        self._threads = ThreadPoolExecutor(count)
        self._shown: dict[Any, Any] = {}

    def submit(self, function: Callable[[Any], T], item: Any) -> Future[T]:
        return self._threads.submit(self._run, function, item)

    def _run(self, function: Callable[[Any], T], item: Any) -> T:
        number = self._idle.get()
        try:
            result, caught = self._pools[number].submit(_with_warnings, function, item).result()
        except BrokenProcessPool:
            self._pools[number] = self._new_pool()
            raise
        finally:
            self._idle.put(number)
        for message, category, file, line in caught:
            warnings.warn_explicit(message, category, file, line, registry=self._shown)
        return result

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        for pool in self._pools:
            pool.shutdown(kill_workers=True)


def workers(n_jobs: int | None) -> contextlib.AbstractContextManager[_Workers | None]:
    """An executor of so many processes, under the caller's settings; None if one will do."""
    check_jobs(n_jobs)
    count = num_processes(n_jobs)
    return contextlib.nullcontext() if count == 1 else contextlib.closing(_Workers(count))


def in_order(executor: Any, function: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
    """The function's value at each item, from the `workers` if there are any."""
    if executor is None:
        return map(function, items)
    futures = [executor.submit(function, item) for item in items]
    return (each.result() for each in futures)


def _jax_settings() -> dict[str, Any]:
    """Those that are plain values. A device, for one, belongs to its process."""
    plain = bool, int, float, str, enum.Enum
    return {name: value for name, value in jax.config.values.items() if isinstance(value, plain)}


def _adopt(settings: dict[str, Any], float_errors: dict[str, Any], filters: list[Any]) -> None:
    """This runs before a task is unpickled, which would otherwise round its JAX arrays to 32 bits."""
    for name, own in jax.config.values.items():
        if settings.get(name, own) != own:
            jax.config.update(name, settings[name])
    np.seterr(**float_errors)
    warnings.filters[:] = filters  # type: ignore[index]


def _with_warnings(function: Callable[[Any], T], item: Any) -> tuple[T, list[tuple[Any, ...]]]:
    """A notebook would not show what a worker prints, so its warnings go back with its result."""
    with warnings.catch_warnings(record=True) as caught:
        result = function(item)
    return result, [(str(w.message), w.category, w.filename, w.lineno) for w in caught]

"""`n_jobs`: share work among joblib's processes, since threads would wait for Python's lock."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from numbers import Integral
from typing import Any, TypeVar

from sebr_jax.core import devices
from sebr_jax.core.settings import for_another_thread

T = TypeVar("T")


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


def in_processes(
    function: Callable[[Any], T], items: Iterable[Any], n_jobs: int | None
) -> Iterator[T]:
    """The results in order, under the caller's JAX settings and filters of warnings."""
    if n_jobs is None:
        return map(function, items)
    from joblib import Parallel, delayed

    call = delayed(for_another_thread(_filtered, to_be_pickled=True))
    calls = [call(function, item, warnings.filters) for item in items]
    # Large arrays would otherwise arrive as read-only maps of files, which the results might keep.
    return Parallel(n_jobs, return_as="generator", max_nbytes=None)(calls)


def _filtered(function: Callable[[Any], T], item: Any, filters: Any) -> T:
    with warnings.catch_warnings():
        warnings.filters[:] = filters  # type: ignore[index]
        return function(item)

"""A quick refusal of work that cannot fit in memory."""

import contextlib
import functools
import math
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def capacity() -> float:
    """Bytes of memory on the default device, or infinity where that cannot be found."""
    stats = jax.local_devices()[0].memory_stats()
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"]
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(elements: float, dtype: Any, task: str, advice: str) -> None:
    needed = elements * np.dtype(dtype).itemsize
    if needed > capacity():
        raise MemoryError(
            f"{task} would take about {needed / 1e9:,.1f} GB, and the device has "
            f"{capacity() / 1e9:,.1f} GB. {advice}"
        )

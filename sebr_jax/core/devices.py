"""Which device does the work, how much it can hold, and a quick refusal of what it cannot."""

import contextlib
import functools
import math
import os
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from sebr_jax.core.settings import has_mesh
from sebr_jax.core.tracing import is_traced, under_transformation

T = TypeVar("T")

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_BYTES_PER_BATCH_ELEMENT = 256
"""An accelerator's batch gets one element for this many bytes of its memory:
a batch keeps about eight arrays of eight bytes an element, and may take a quarter of the device."""
_MOST_BATCH_ELEMENTS = 2**29
"""A batch's largest array has at most this many elements, because flat indices into it are 32-bit."""
_ALIGNMENT = 64
"""XLA shares a host array's memory only if its address is a multiple of this."""


def current() -> Any:
    """The device on which JAX would put a new array."""
    chosen = jax.config.values["jax_default_device"]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen


def committed(*values: Any) -> Any:
    """The device to which the first of these concrete arrays is committed, if any is."""
    for value in values:
        if isinstance(value, jax.Array) and not is_traced(value) and value.committed:
            return min(value.devices(), key=lambda device: device.id)
    return None


def is_accelerator(device: Any) -> bool:
    return device is not None and device.platform != "cpu"


def working_on(device: Any) -> contextlib.AbstractContextManager[Any]:
    if device is None or under_transformation():
        return contextlib.nullcontext()
    return jax.default_device(device)


def empty_aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array that JAX on a CPU takes over without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.empty(size + _ALIGNMENT, np.uint8)
    return buffer[-buffer.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def place(tree: T, device: Any) -> T:
    """Results as JAX arrays: committed to `device`, or without one or under a mesh, to none."""
    if is_traced(tree) or under_transformation():
        return jax.tree.map(jax.numpy.asarray, tree)
    return jax.device_put(tree, None if has_mesh() else device)


@functools.cache
def _capacity(device: Any) -> float:
    stats = device.memory_stats()
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"]
    return _host_capacity()


@functools.cache
def _host_capacity() -> float:
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def capacity() -> float:
    """Bytes of memory on the current device, or infinity where that cannot be found."""
    return _capacity(current())


def is_cpu() -> bool:
    return current().platform == "cpu"


def is_one_cpu() -> bool:
    return is_cpu() and jax.local_device_count() == 1


def batch_elements(on_cpu: int) -> int:
    """Elements in the largest array of a batch. An accelerator needs all that it can hold."""
    if is_cpu():
        return on_cpu
    return int(min(capacity() / _BYTES_PER_BATCH_ELEMENT, _MOST_BATCH_ELEMENTS))


def require_memory(
    elements: float, dtype: Any, task: str, advice: str, *, on_host: bool = False
) -> None:
    """Refuse a task whose arrays the device cannot hold, or the host if NumPy makes them."""
    needed = elements * np.dtype(dtype).itemsize
    require_bytes(needed if on_host else 0, 0 if on_host else needed, task, advice)


def require_bytes(on_host: float, on_device: float, task: str, advice: str) -> None:
    charges = [("host", on_host, _host_capacity()), ("device", on_device, capacity())]
    if is_cpu():
        charges = [("machine", on_host + on_device, capacity())]
    for name, needed, available in charges:
        if needed > available:
            raise MemoryError(
                f"{task} would take about {needed / 1e9:,.1f} GB, and the {name} has "
                f"{available / 1e9:,.1f} GB. {advice}"
            )

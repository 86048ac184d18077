"""How many replicates or groups a default batch holds, from the devices that will run it."""

import math
from typing import Any, NamedTuple

import jax
from jax.extend.core import jaxprs_in_params

_CPU_ARRAY_BYTES = 2**25
"""On a CPU, a batch's largest array may take this many bytes; a batch slows once it outgrows the cache."""
_CORE_ARRAY_BYTES = 2**20
"""In the part of a batch that one core runs, the largest array may take this many bytes, to fit its cache."""
_MOST_ON_A_CPU = 256
"""On a CPU, a batch holds at most this many items; more gain no speed, and an interruption loses more."""
_ARRAYS_PER_MEMORY = 32
"""On an accelerator, a batch's largest array may take the memory divided by this,
so that 16 such arrays fit in half of it. A batch that needs more fails, and is halved."""
_MOST_ON_AN_ACCELERATOR = 2**14
"""On an accelerator, a batch holds at most this many items. That is about its number of cores,
which even items that are scalars then keep busy."""


class BatchLimits(NamedTuple):
    """What a batch may take on each of a process's devices."""

    array_bytes: int
    items: int
    num_devices: int

    def batch_size(self, largest_array: int) -> int:
        """The items in a batch over all devices, given the bytes of one item's largest array."""
        each = min(max(self.array_bytes // largest_array, 1), self.items)
        return each * self.num_devices


def local_limits() -> BatchLimits:
    devices = jax.local_devices()
    # Every device gets an equal share of a batch, so the smallest decides.
    memory = min(map(_accelerator_memory, devices))
    if not memory:
        return BatchLimits(_CPU_ARRAY_BYTES, _MOST_ON_A_CPU, len(devices))
    return BatchLimits(memory // _ARRAYS_PER_MEMORY, _MOST_ON_AN_ACCELERATOR, len(devices))


def evened(most: int, count: int) -> int:
    """The least size that needs no more batches, since a short last one is padded to full size."""
    return math.ceil(count / math.ceil(count / most))


def _accelerator_memory(device: Any) -> int:
    """The bytes of a device's memory; zero for a CPU, and for a device that does not tell."""
    if device.platform == "cpu":
        return 0
    return (device.memory_stats() or {}).get("bytes_limit", 0)


def most_elements(jaxpr: Any) -> int:
    """The size of the largest array in a traced program."""
    sizes = [1]
    for equation in jaxpr.eqns:
        sizes += [math.prod(getattr(each.aval, "shape", ())) for each in equation.outvars]
        sizes += map(most_elements, jaxprs_in_params(equation.params))
    return max(sizes)


def part_size(largest_array: int) -> int:
    """The items in each of the parts of a batch that a CPU's cores run side by side."""
    return max(_CORE_ARRAY_BYTES // largest_array, 2)

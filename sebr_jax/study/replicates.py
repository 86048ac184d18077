"""Compute the replicates of one setting of a study."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sebr_jax.core import devices
from sebr_jax.core.sizing import most_elements, part_size
from sebr_jax.core.tasks import JobError, Task, describe, programs, run_batch
from sebr_jax.core.workarounds import can_run_side_by_side
from sebr_jax.study.rows import Batch
from sebr_jax.study.settings import RESERVED, Setting


@dataclass(frozen=True)
class Replicates:
    """The job of one setting in one run. Its items are the numbers of replicates."""

    run_id: str
    number: int
    trial: Callable[..., Any] = field(compare=False)
    setting: Setting = field(compare=False)
    key: Any = field(compare=False)
    x64: bool
    vectorize: bool

    def one(self, number: Any) -> dict[str, Any]:
        key = jax.random.fold_in(jax.random.wrap_key_data(self.key, impl="threefry2x32"), number)
        results = self.trial(key, **self.setting)
        if not isinstance(results, Mapping) or not results:
            raise JobError(f"The trial must return a dict of scalars, not {results!r:.80}.")
        taken = {*self.setting, *RESERVED} - {"ok"}
        for name, value in results.items():
            if not isinstance(name, str) or name in taken:
                raise JobError(
                    f"The trial returns {name!r}, which cannot name a column; rename it."
                )
            if isinstance(value, str) or value is None or jnp.ndim(value):
                raise JobError(
                    f"The trial's result {name!r} must be a scalar number, not {value!r:.80}."
                )
        return dict(results)

    def compute(self, task: Task) -> list[Batch]:
        numbers = task.items.astype(np.uint32)
        with jax.enable_x64(self.x64):
            if task.size == 1:
                # One replicate takes the least memory, with not even a copy for each device.
                one = programs(self)[0] if self.vectorize else self.one
                results = {name: np.array([value]) for name, value in one(numbers[0]).items()}
            else:
                results = run_batch(task, numbers, _part_size(self))
        return [Batch(self.number, task.items, results)]

    def failure(self, items: np.ndarray, error: Exception) -> list[Batch]:
        return [Batch(self.number, items, {}, describe(error))]

    def retry_size(self, count: int) -> int:
        return math.ceil(count / 2)

    def traced(self) -> Any:
        """One replicate's program. It raises what every replicate would raise."""
        try:
            return programs(self)[0].trace(np.uint32(0)).jaxpr.jaxpr
        except jax.errors.JAXTypeError as error:
            raise JobError(
                "The trial needs concrete values, so it cannot be vectorized. Write it in JAX, or "
                f"pass vectorize=False to call it once per replicate. ({describe(error)})"
            ) from error

    def largest_array(self) -> int:
        """The bytes of one replicate's largest array."""
        return most_elements(self.traced()) * (8 if self.x64 else 4)


@functools.lru_cache(maxsize=2)
def _part_size(job: Replicates) -> int | None:
    """The replicates in each part of a batch, if its parts are to run side by side."""
    if not devices.is_one_cpu() or not can_run_side_by_side(job.traced()):
        return None
    return part_size(job.largest_array())

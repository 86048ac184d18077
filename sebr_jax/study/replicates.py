"""Compute the replicates of those settings of a study that share a program."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from sebr_jax.core import devices
from sebr_jax.core.sizing import most_elements, part_size
from sebr_jax.core.tasks import JobError, Task, describe, programs, run_batch
from sebr_jax.core.tracing import namespace
from sebr_jax.core.workarounds import can_run_side_by_side
from sebr_jax.study.rows import Batch, as_columns
from sebr_jax.study.settings import RESERVED, Grid


@dataclass(frozen=True)
class Replicates:
    """The job of one grid in one run. An item is a setting's place in the grid and a replicate's number."""

    run_id: str
    number: int
    trial: Callable[..., Any] = field(compare=False)
    grid: Grid = field(compare=False)
    x64: bool
    vectorize: bool

    def inputs(self, items: np.ndarray) -> tuple[Any, ...]:
        """What `one` takes, for one item or a stack of them."""
        place, number = items.T
        values = {name: each[place] for name, each in self.grid.traced.items()}
        return self.grid.keys[place], np.uint32(number), values

    def one(self, inputs: tuple[Any, ...]) -> dict[str, Any]:
        words, number, values = inputs
        key = jax.random.fold_in(jax.random.wrap_key_data(words, impl="threefry2x32"), number)
        results = self.trial(key, **self.grid.static, **values)
        if not isinstance(results, Mapping) or not results:
            raise JobError(
                f"The trial must return a dict of scalars or arrays, not {results!r:.80}."
            )
        taken = {*self.grid.static, *values, *RESERVED} - {"ok"}
        for name in results:
            if not isinstance(name, str) or name in taken:
                raise JobError(
                    f"The trial returns {name!r}, which cannot name a column; rename it."
                )
        return {name: _as_result(name, value) for name, value in results.items()}

    def compute(self, task: Task) -> list[Batch]:
        with jax.enable_x64(self.x64):
            if task.size == 1:
                # One replicate takes the least memory, with not even a copy for each device.
                one = programs(self)[0] if self.vectorize else self.one
                alone = one(self.inputs(task.items[0]))
                results = {name: np.array([value]) for name, value in alone.items()}
            else:
                results = run_batch(task, self.inputs(task.items), _part_size(self))
        return self._by_setting(task.items, as_columns(results))

    def failure(self, items: np.ndarray, error: Exception) -> list[Batch]:
        return self._by_setting(items, {}, describe(error))

    def _by_setting(self, items: np.ndarray, columns: dict, error: str = "") -> list[Batch]:
        def batch(place: int) -> Batch:
            own = items[:, 0] == place
            results = {name: each[own] for name, each in columns.items()}
            return Batch(self.grid.numbers[place], items[own, 1], results, error)

        return [batch(place) for place in np.unique(items[:, 0])]

    def retry_size(self, count: int) -> int:
        return math.ceil(count / 2)

    def traced(self) -> Any:
        """One replicate's program. It raises what every replicate would raise."""
        try:
            return programs(self)[0].trace(self.inputs(np.zeros(2, int))).jaxpr.jaxpr
        except TypeError as error:
            if self.grid.traced and "trace" in str(error).lower():
                raise JobError(
                    f"The trial needs concrete values, and {list(self.grid.traced)} are traced. A "
                    f"setting that decides a shape or a branch cannot be. ({describe(error)})"
                ) from error
            if not isinstance(error, jax.errors.JAXTypeError):
                raise
            raise JobError(
                "The trial needs concrete values, so it cannot be vectorized. Write it in JAX, or "
                f"pass vectorize=False to call it once per replicate. ({describe(error)})"
            ) from error

    def largest_array(self) -> int:
        """The bytes of one replicate's largest array."""
        return most_elements(self.traced()) * (8 if self.x64 else 4)


def _as_result(name: str, value: Any) -> Any:
    """A number, or an array of them. A list of traced numbers is stacked inside the program."""
    array = value if isinstance(value, jax.Array) else namespace(value).asarray(value)
    if array.dtype.kind in "OSUTmM":
        raise JobError(
            f"The trial's result {name!r} must be a number or an array of numbers, not {value!r:.80}."
        )
    return array.all() if name == "ok" and array.ndim else array


@functools.lru_cache(maxsize=2)
def _part_size(job: Replicates) -> int | None:
    """The replicates in each part of a batch, if its parts are to run side by side."""
    if not devices.is_one_cpu() or not can_run_side_by_side(job.traced()):
        return None
    return part_size(job.largest_array())

"""Run one batch of replicates in this process, on all of its devices."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from sebr_jax.core.sizing import most_elements
from sebr_jax.study.rows import Batch, join_alike
from sebr_jax.study.settings import RESERVED, Setting

_LONGEST_FAILURE = 300
"""In characters. Every row of the table's column is as wide as the longest."""


class TrialError(ValueError):
    """The trial is not of the form that a study needs."""


@dataclass(frozen=True)
class Job:
    """One setting of one run. Copies sent to a worker compare equal, so it compiles once."""

    run_id: str
    number: int
    trial: Callable[..., Any] = field(compare=False)
    setting: Setting = field(compare=False)
    key: Any = field(compare=False)
    x64: bool
    vectorize: bool

    def replicate(self, number: Any) -> dict[str, Any]:
        key = jax.random.fold_in(jax.random.wrap_key_data(self.key, impl="threefry2x32"), number)
        results = self.trial(key, **self.setting)
        if not isinstance(results, Mapping) or not results:
            raise TrialError(f"The trial must return a dict of scalars, not {results!r:.80}.")
        for name, value in results.items():
            if (
                not isinstance(name, str)
                or name in self.setting
                or (name in RESERVED and name != "ok")
            ):
                raise TrialError(
                    f"The trial returns {name!r}, which cannot name a column; rename it."
                )
            if isinstance(value, str) or value is None or jnp.ndim(value):
                raise TrialError(
                    f"The trial's result {name!r} must be a scalar number, not {value!r:.80}."
                )
        return dict(results)


class Task(NamedTuple):
    """Replicates to compute together."""

    job: Job
    replicates: np.ndarray
    size: int
    """A shorter batch is padded to this size, so that it needs no program of its own."""

    def smaller(self) -> list["Task"]:
        """The same work in batches of half the size, or none if it cannot shrink."""
        padded = self.job.vectorize and self.size > 1
        if len(self.replicates) == 1 and not padded:
            return []
        return split(self.job, self.replicates, math.ceil(len(self.replicates) / 2))

    def failure(self, error: BaseException) -> Batch:
        return Batch(self.job.number, self.replicates, {}, describe(error))


def split(job: Job, replicates: np.ndarray, size: int) -> list[Task]:
    starts = range(0, len(replicates), size)
    return [Task(job, replicates[start : start + size], size) for start in starts]


@functools.lru_cache(maxsize=2)
def _programs(job: Job) -> tuple[Any, Any]:
    """For one replicate, and for a batch whose shards each device runs on its own."""
    one, mesh = jax.jit(job.replicate), Mesh(jax.local_devices(), ("replicates",))
    batch, spec = jax.vmap(one), PartitionSpec("replicates")
    if mesh.size > 1:
        batch = jax.shard_map(batch, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    return one, jax.jit(batch)


def largest_array(job: Job) -> int:
    """Its bytes in one replicate. Tracing raises what the trial would raise in every replicate."""
    try:
        jaxpr = _programs(job)[0].trace(np.uint32(0)).jaxpr.jaxpr
    except jax.errors.JAXTypeError as error:
        raise TrialError(
            "The trial needs concrete values, so it cannot be vectorized. Write it in JAX, or "
            f"pass vectorize=False to call it once per replicate. ({describe(error)})"
        ) from error
    return most_elements(jaxpr) * np.dtype(np.float64 if job.x64 else np.float32).itemsize


def describe(error: BaseException) -> str:
    lines = str(error).strip().splitlines() or [""]
    # An error inside a callback comes back wrapped in a traceback, with its cause last.
    cause = lines[-1] if "Traceback" in str(error) else lines[0]
    return f"{type(error).__name__}: {cause}"[:_LONGEST_FAILURE]


def _vectorized(task: Task) -> dict[str, np.ndarray]:
    one, batch = _programs(task.job)
    numbers = task.replicates.astype(np.uint32)
    if task.size == 1:  # the least memory: not even a copy for each device
        return {name: np.array([value]) for name, value in one(numbers[0]).items()}
    devices = jax.local_device_count()
    padded = np.resize(numbers, math.ceil(task.size / devices) * devices)
    return {name: np.array(values)[: len(numbers)] for name, values in batch(padded).items()}


def _unvectorized(task: Task) -> dict[str, np.ndarray]:
    (number,) = task.replicates
    return {name: np.array([value]) for name, value in task.job.replicate(number).items()}


def _attempt(task: Task) -> list[Batch]:
    """If the batch raises, smaller ones are tried: they may fit in memory, or miss the culprit."""
    compute = _vectorized if task.job.vectorize else _unvectorized
    try:
        return [Batch(task.job.number, task.replicates, compute(task))]
    except TrialError:
        raise
    except Exception as error:
        failure = task.failure(error)
    # Outside the handler, whose traceback would keep the failed batch's arrays alive.
    return [batch for part in task.smaller() for batch in _attempt(part)] or [failure]


def run_batch(task: Task) -> list[Batch]:
    with jax.enable_x64(task.job.x64):
        if task.job.vectorize:
            return _attempt(task)
        singles = split(task.job, task.replicates, 1)
        return join_alike([batch for each in singles for batch in _attempt(each)])

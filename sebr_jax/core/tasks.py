"""Run many independent items, such as replicates or groups, in batches over devices and workers.

A batch is padded to a common size, and sharded over the local devices. If it raises or kills its
worker, its items are tried again in smaller batches, so that one bad item costs no other its result.
"""

import functools
import itertools
import math
import queue
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from sebr_jax.core.batching import pad_rows
from sebr_jax.core.processes import check_jobs, workers
from sebr_jax.core.settings import without_mesh
from sebr_jax.core.threads import side_by_side
from sebr_jax.core.tracing import to_numpy

_MOST_PENDING = 4096
"""An executor gets at most this many tasks at once: enough for any cluster, and bounded for its scheduler."""
_DEATHS = "KilledWorker", "TerminatedWorkerError"
"""Dask and joblib raise these for a task that kills its worker. Dask first reruns it a few times."""
_LONGEST_FAILURE = 300
"""An error is cut to this many characters, as every row of a table's column is as wide as the longest."""


class JobError(ValueError):
    """The job is wrong for every item, so the run stops."""


class Job(Hashable, Protocol):
    """What to do with the items. Copies must compare equal, so that a worker compiles only once."""

    def one(self, inputs: Any) -> Any:
        """The JAX function of one item's arrays."""

    def compute(self, task: "Task") -> list[Any]:
        """The outcomes of one batch, or of one item."""

    def failure(self, items: Any, error: Exception) -> list[Any]:
        """The outcomes of items that could not be computed."""

    def retry_size(self, count: int) -> int:
        """The size of the batches that replace a failed one of `count` items."""


class Task(NamedTuple):
    """The items that one worker computes at a time."""

    job: Job
    items: Any
    size: int
    """A shorter batch is padded to this size, to share a program. With 1, the items go in turn."""
    cause: str = ""
    """Why the larger batch that held these items failed, if one did."""

    def after(self, error: Exception) -> tuple[list["Task"], list[Any]]:
        """The smaller tasks to try after this one failed, or else the outcomes of its failure."""
        if len(self.items) == 1 and self.size == 1:
            return [], self.job.failure(self.items, error)
        size = min(self.job.retry_size(len(self.items)), self.size)
        return [
            each._replace(cause=describe(error)) for each in split(self.job, self.items, size)
        ], []


def split(job: Job, items: Any, count: int, vectorize: bool = True) -> list[Task]:
    """Tasks of at most `count` items, which are computed as one batch or else in turn."""
    size = count if vectorize else 1
    return [Task(job, items[start : start + count], size) for start in range(0, len(items), count)]


def describe(error: Exception) -> str:
    """An error's type and cause, in one line."""
    lines = str(error).strip().splitlines() or [""]
    # An error inside a callback comes back wrapped in a traceback, with its cause last.
    cause = lines[-1] if "Traceback" in str(error) else lines[0]
    return f"{type(error).__name__}: {cause}"[:_LONGEST_FAILURE]


def sharded(function: Callable[..., Any], num_shared: int = 0) -> Callable[..., Any]:
    """`function`, with each local device taking a share of the first axis of its last argument."""
    mesh, spec = Mesh(jax.local_devices(), ("items",)), PartitionSpec("items")
    if mesh.size == 1:
        return function
    specs = (*[PartitionSpec()] * num_shared, spec)
    return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=spec, check_vma=False)


@functools.lru_cache(maxsize=2)
def programs(job: Job) -> tuple[Any, Any]:
    """The job compiled for one item, and for a batch whose shards each device runs on its own."""
    one = jax.jit(job.one)
    return one, jax.jit(sharded(jax.vmap(one)))


def run_batch(task: Task, stacked: Any, part_size: int | None = None) -> Any:
    """`job.one` of every item, whose inputs and results are stacked on the first axis.

    XLA shares a small kernel badly among the cores of a CPU. With a `part_size`, each core takes
    whole parts of the batch instead.
    """
    size = math.ceil(task.size / jax.local_device_count()) * jax.local_device_count()
    size = min(part_size or size, size)

    def part(start: int) -> Any:
        return jax.tree.map(lambda leaf: pad_rows(leaf[start : start + size], size), stacked)

    # The program is compiled here, so that the threads do not each do so.
    with without_mesh():
        program, starts = programs(task.job)[1], range(0, len(task.items), size)
        if len(starts) > 1:
            program = program.lower(part(0)).compile()
        results = side_by_side(lambda start: to_numpy(program(part(start))), starts)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(task.items)], *results)


def run(task: Task) -> list[Any]:
    """The outcomes of a task in this process. A smaller batch may fit in memory, or miss a bad item."""
    if task.size == 1 and len(task.items) > 1:
        return [outcome for each in split(task.job, task.items, 1) for outcome in run(each)]
    try:
        return task.job.compute(task)
    except JobError:
        raise
    except Exception as error:
        smaller, failures = task.after(error)
    # The retries are outside the handler, whose traceback would keep the batch's arrays alive.
    return failures or [outcome for each in smaller for outcome in run(each)]


def check_executor(executor: Any, n_jobs: Any) -> None:
    check_jobs(n_jobs, executor)
    if executor is not None and not hasattr(executor, "submit"):
        raise ValueError(
            "executor must be a dask.distributed.Client, or have a submit method like it. Wrap a "
            "cluster in Client(cluster)."
        )


def on_worker(executor: Any, function: Any) -> Any:
    """`function()` where the tasks will run, as workers may have devices that the driver lacks."""
    return function() if executor is None else executor.submit(function).result()


def distribute(
    executor: Any, tasks: Iterator[Task], n_jobs: int | None = None
) -> Iterator[list[Any]]:
    """Each task's outcomes, as it finishes."""
    with workers(n_jobs) as own:
        executor = own if executor is None else executor
        yield from map(run, tasks) if executor is None else _as_finished(executor, tasks)


def _as_finished(executor: Any, tasks: Iterator[Task]) -> Iterator[list[Any]]:
    done: queue.SimpleQueue[tuple[Any, Task]] = queue.SimpleQueue()
    pending: set[Any] = set()
    try:
        while True:
            for task in itertools.islice(tasks, _MOST_PENDING - len(pending)):
                future = executor.submit(run, task)
                future.add_done_callback(lambda future, task=task: done.put((future, task)))
                pending.add(future)
            if not pending:
                return
            future, task = done.get()
            pending.discard(future)
            try:
                yield future.result()
            except Exception as error:
                if type(error).__name__ not in _DEATHS:
                    raise
                # Running out of memory is the usual cause, so a smaller batch may survive.
                smaller, failures = task.after(error)
                tasks = itertools.chain(smaller, tasks)
                yield failures
    finally:
        for future in pending:
            future.cancel()

"""Run a simulation study: every setting, many times, resumably, here or on a cluster."""

import itertools
import os
import queue
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.randomness import as_key
from sebr_jax.core.typing import Seed
from sebr_jax.study.evaluation import Job, TrialError, default_batch_size, describe, run_batch
from sebr_jax.study.fingerprint import fingerprint
from sebr_jax.study.folder import Folder
from sebr_jax.study.rows import Batch, Rows, tabulate
from sebr_jax.study.settings import checked_settings, setting_key

Task = tuple[Job, np.ndarray, int]
_MOST_PENDING = 4096


def run_study(
    trial: Callable[..., Mapping[str, Any]],
    settings: Sequence[Mapping[str, Any]],
    seed: Seed = 0,
    num_replicates: int = 100,
    batch_size: int | None = None,
    out: str | os.PathLike[str] | None = None,
    executor: Any = None,
    *,
    vectorize: bool = True,
    progress: bool = True,
) -> Rows:
    """Call `trial(key, **setting)` for each setting and replicate, and collect what it returns.

    A replicate's key depends only on the seed, its setting and its number.

    Args:
        trial: A JAX function that returns a dict of scalars.
        settings: Dicts of numbers, text, booleans, None or tuples. They are static in the trial.
        batch_size: Replicates computed at once, over all local devices; the default bounds memory.
        out: A folder that receives each finished batch. A rerun computes only what it lacks.
        executor: A Dask `distributed.Client`, whose workers then run the batches.
        vectorize: With False, the trial is called on one concrete key at a time, and may use
            any library.

    Returns:
        Columns as NumPy arrays: the settings, `replicate`, the results, `ok` and `failure`.
        A replicate fails if it raises, returns a NaN, or returns `ok=False`.
    """
    from tqdm.auto import tqdm

    if not callable(trial):
        raise ValueError(f"trial must be a function of a key and a setting, not {trial!r:.80}.")
    if executor is not None and not hasattr(executor, "submit"):
        raise ValueError(
            "executor must be a dask.distributed.Client; wrap a cluster in Client(cluster)."
        )
    plain, words = checked_settings(settings), np.asarray(as_key(seed)).tolist()
    wanted = np.arange(checks.as_count(num_replicates, "num_replicates"))
    batch_size = None if batch_size is None else checks.as_count(batch_size, "batch_size")
    x64 = checks.working_dtype() == np.float64
    identity = {"seed": words, "precision": "float64" if x64 else "float32"}
    folder = None if out is None else Folder(out, plain, identity | {"trial": fingerprint(trial)})
    batches = folder.read() if folder else []

    def missing(number: int) -> np.ndarray:
        done = [batch.replicates for batch in batches if batch.setting == number]
        return np.setdiff1d(wanted, np.concatenate(done)) if done else wanted

    todo, run_id = [missing(number) for number in range(len(plain))], uuid.uuid4().hex

    def tasks() -> Iterator[Task]:
        for number, (setting, replicates) in enumerate(zip(plain, todo, strict=True)):
            if not len(replicates):
                continue
            job = Job(run_id, number, trial, setting, setting_key(words, setting), x64, vectorize)
            try:
                default = default_batch_size(job)
            except TrialError:
                raise
            except Exception as error:
                batches.append(Batch(number, replicates, {}, describe(error)))
                continue
            # Default batches are evened out, since a short last one is padded to full size.
            evened = -(-len(replicates) // -(-len(replicates) // default))
            size = min(batch_size or evened, len(replicates))
            for start in range(0, len(replicates), size):
                yield job, replicates[start : start + size], size

    finished = (
        itertools.starmap(run_batch, tasks())
        if executor is None
        else _distribute(executor, tasks())
    )
    total = len(plain) * len(wanted)
    with tqdm(
        total=total, initial=total - sum(map(len, todo)), unit="replicate", disable=not progress
    ) as bar:
        for batch in itertools.chain.from_iterable(finished):
            # What raised is not stored, so a rerun tries it again.
            if folder and not batch.error:
                folder.write(batch)
            batches.append(batch)
            bar.update(len(batch.replicates))

    rows = tabulate(plain, batches)
    rows = {name: column[rows["replicate"] < len(wanted)] for name, column in rows.items()}
    if not rows["ok"].all():
        checks.warn(
            f"{(~rows['ok']).sum()} of {total} replicates failed; see the columns ok and failure. "
            f"The first: {rows['failure'][~rows['ok']][0]}"
        )
    return rows


def _distribute(executor: Any, tasks: Iterator[Task]) -> Iterator[list[Batch]]:
    """Results as they finish. Dask itself reruns the work of a worker that dies."""
    done: queue.SimpleQueue[tuple[Any, Task]] = queue.SimpleQueue()
    pending: set[Any] = set()
    try:
        while True:
            for task in itertools.islice(tasks, _MOST_PENDING - len(pending)):
                future = executor.submit(run_batch, *task)
                future.add_done_callback(lambda future, task=task: done.put((future, task)))
                pending.add(future)
            if not pending:
                return
            future, (job, replicates, size) = done.get()
            pending.discard(future)
            try:
                yield future.result()
            except Exception as error:
                if type(error).__name__ != "KilledWorker":
                    raise
                if len(replicates) == 1:
                    yield [Batch(job.number, replicates, {}, describe(error))]
                else:
                    tasks = itertools.chain(
                        [(job, half, size) for half in np.array_split(replicates, 2)], tasks
                    )
    finally:
        for future in pending:
            future.cancel()

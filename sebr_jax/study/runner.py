"""Run a simulation study: every setting, many times, resumably, here or on a cluster."""

import functools
import math
import os
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.processes import num_processes
from sebr_jax.core.randomness import as_key
from sebr_jax.core.sizing import evened, local_limits
from sebr_jax.core.tasks import JobError, Task, check_executor, distribute, on_worker, split
from sebr_jax.core.typing import Seed
from sebr_jax.study.fingerprint import fingerprint
from sebr_jax.study.folder import Folder
from sebr_jax.study.replicates import Replicates
from sebr_jax.study.rows import Rows, join_alike, tabulate, warn_of_repeats
from sebr_jax.study.settings import checked_names, checked_settings, grids

_UNVECTORIZED_BATCH = 10
"""A batch that is not vectorized holds up to this many replicates. They share only a file and a message,
and an interruption loses them all."""


def run_study(
    trial: Callable[..., Mapping[str, Any]],
    settings: Sequence[Mapping[str, Any]],
    seed: Seed = 0,
    num_replicates: int = 100,
    batch_size: int | None = None,
    out: str | os.PathLike[str] | None = None,
    executor: Any = None,
    *,
    share_keys: bool | str | Sequence[str] = False,
    traced: bool | str | Sequence[str] = False,
    vectorize: bool = True,
    n_jobs: int | None = None,
    progress: bool = True,
) -> Rows:
    """Call `trial(key, **setting)` for each setting and replicate, and collect what it returns.

    A replicate's key depends only on the seed, its setting and its number.

    Args:
        trial: A JAX function that returns a dict of scalars or arrays.
        settings: Dicts of numbers, text, booleans, None or tuples. They are static in the trial,
            unless they are `traced`.
        seed: A JAX key of either kind, or an int, from which all replicates' keys come.
        num_replicates: Of each setting.
        batch_size: Replicates computed at once, over all local devices; the default suits their
            memory. A batch that fails is halved until it runs.
        out: A folder that receives each finished batch. A rerun computes only what it lacks.
        executor: A Dask `distributed.Client`, or a pool of processes, whose workers run the batches.
        share_keys: Names of settings that do not enter the key, or True for all. Settings that differ
            only in these then get the same keys, so that methods are compared on the same data.
        traced: Names of settings that the trial gets as traced arrays, or True for all. Settings that
            differ only in these compile once. They must be numbers that decide no shape or branch.
            Whole ones have 32 bits unless JAX has 64, so their products may overflow.
        vectorize: With False, the trial is called on one concrete key at a time, and may use
            any library. Nothing is traced then.
        n_jobs: How many local processes share the batches, which pays with `vectorize=False`.
            As in scikit-learn, -1 is one for each core. Results do not depend on it.
        progress: Show a progress bar.

    Returns:
        NumPy columns of the settings, `replicate`, the results, `ok` and `failure`. A replicate
        fails if it raises, returns a NaN, or returns `ok=False`. An array has a column for each
        element, such as `slopes[0]`, and `rows["slopes"]` stacks those again.

    Examples:
        >>> import jax
        >>> import sebr_jax as sj
        >>> def trial(key, n):
        ...     return {"mean": jax.random.normal(key, (n,)).mean()}
        >>> rows = sj.run_study(trial, [{"n": 5}, {"n": 50}], num_replicates=3, progress=False)
        >>> rows["n"].tolist()
        [5, 5, 5, 50, 50, 50]
    """
    from tqdm.auto import tqdm

    if not callable(trial):
        raise ValueError(f"trial must be a function of a key and a setting, not {trial!r:.80}.")
    check_executor(executor, n_jobs)
    plain, words = checked_settings(settings), np.asarray(as_key(seed)).tolist()
    wanted = np.arange(checks.as_count(num_replicates, "num_replicates"))
    batch_size = None if batch_size is None else checks.as_count(batch_size, "batch_size")
    x64 = checks.working_dtype() == np.float64
    shared, varying = (
        checked_names(share_keys, "share_keys", plain),
        checked_names(traced, "traced", plain),
    )
    programs = grids(plain, words, shared, varying if vectorize else [])
    # The shared names are stored as part of the seed, so that no release resumes with other keys.
    identity = {"seed": words + shared, "precision": "float64" if x64 else "float32"}
    folder = None if out is None else Folder(out, plain, identity | {"trial": fingerprint(trial)})
    batches = folder.read() if folder else []

    def missing(number: int) -> np.ndarray:
        done = [batch.replicates for batch in batches if batch.setting == number]
        return np.setdiff1d(wanted, np.concatenate(done)) if done else wanted

    todo, run_id = [missing(number) for number in range(len(plain))], uuid.uuid4().hex
    limits = functools.cache(lambda: on_worker(executor, local_limits))

    def tasks() -> Iterator[Task]:
        for number, grid in enumerate(programs):
            own = [todo[each] for each in grid.numbers]
            places = np.repeat(np.arange(len(own)), list(map(len, own)))
            replicates = np.column_stack([places, np.concatenate(own)])
            if not len(replicates):
                continue
            job = Replicates(run_id, number, trial, grid, x64, vectorize)
            try:
                largest = job.largest_array() if vectorize else None
            except JobError:
                raise
            except Exception as error:
                batches.extend(job.failure(replicates, error))
                continue
            if batch_size is not None:
                size = min(batch_size, len(replicates))
            elif largest is None:
                size = min(_UNVECTORIZED_BATCH, math.ceil(len(replicates) / num_processes(n_jobs)))
            else:
                size = evened(limits().batch_size(largest), len(replicates))
            yield from split(job, replicates, size, vectorize)

    finished = (
        batch for done in distribute(executor, tasks(), n_jobs) for batch in join_alike(done)
    )
    total = len(plain) * len(wanted)
    with tqdm(
        total=total, initial=total - sum(map(len, todo)), unit="replicate", disable=not progress
    ) as bar:
        for batch in finished:
            # What raised is not stored, so a rerun tries it again.
            if folder and not batch.error:
                folder.write(batch)
            batches.append(batch)
            bar.update(len(batch.replicates))

    warn_of_repeats(batches)
    rows = tabulate(plain, batches)
    rows = Rows({name: column[rows["replicate"] < len(wanted)] for name, column in rows.items()})
    if not rows["ok"].all():
        checks.warn(
            f"{(~rows['ok']).sum()} of {total} replicates failed; see the columns ok and failure. "
            f"The first: {rows['failure'][~rows['ok']][0]}"
        )
    return rows

"""Run the samplers of many groups: one by one on a CPU, or in batches that fill the devices."""

import dataclasses
import pickle
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm.auto import tqdm

from sebr_jax.core import checks, devices, tasks
from sebr_jax.core.batching import pad_rows, size_class
from sebr_jax.core.options import Options
from sebr_jax.core.randomness import as_key
from sebr_jax.core.records import replaced
from sebr_jax.core.sizing import BatchLimits, evened, local_limits
from sebr_jax.core.tasks import Task
from sebr_jax.engine import registry
from sebr_jax.engine.refined import Refined
from sebr_jax.engine.reporting import warn_about
from sebr_jax.frames.fitting.fitted import Label
from sebr_jax.frames.fitting.problem import Problem, options_by_tau
from sebr_jax.transform.response.observations import Inputs, read_data
from sebr_jax.transform.response.y_type import YType

_LEAST_PADDED_ROWS = 32
"""A group is padded to at least this many rows; fewer save less time than another compilation takes."""
_GROUPS_IN_TURN = 8
"""A task holds this many of the groups that are fitted one by one.
They share only a message and a step of the progress bar."""


class Outcome(NamedTuple):
    label: Label
    posteriors: tuple[Any, ...]
    warnings: list[str]
    failure: str | None = None


@dataclasses.dataclass(frozen=True)
class _Fits:
    """The job of fitting groups with the same options. Its items are pairs (label, problem)."""

    model: str
    options: dict[str, Any] = dataclasses.field(compare=False)
    fingerprint: bytes

    def one(self, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
        key, (X, *mean), y, own = inputs
        sampler = registry.lookup(self.model)
        calls = options_by_tau(sampler, self.options)
        return tuple(sampler.function(key, X, y, *mean, **(each | own)) for each in calls)

    def compute(self, task: Task) -> list[Outcome]:
        if task.size == 1:
            return [_alone(label, problem, task.cause) for label, problem in task.items]
        inputs = [_padded(problem) for _, problem in task.items]
        with jax.enable_x64(True):
            fits = tasks.run_batch(task, jax.tree.map(lambda *leaves: np.stack(leaves), *inputs))
        return [self._checked(each, _taken(fits, i)) for i, each in enumerate(task.items)]

    def failure(self, items: list[tuple[Label, Problem]], error: Exception) -> list[Outcome]:
        cause = str(error) if type(error) is ValueError else tasks.describe(error)
        return [Outcome(label, (), [], cause) for label, _ in items]

    def retry_size(self, count: int) -> int:
        # A group on its own compiles little or nothing, and each size of batch would.
        return 1

    def _checked(self, item: tuple[Label, Problem], posteriors: tuple[Any, ...]) -> Outcome:
        """The outcome of a fit from a batch, with the errors and warnings that a trace cannot give."""
        if not all(each.ok for each in posteriors):
            return tasks.run(Task(self, [item], size=1))[0]
        label, problem = item
        named = tuple(
            dataclasses.replace(each, _names=problem.encoding.names) for each in posteriors
        )
        try:
            with checks.gathering_warnings() as messages, jax.enable_x64(True):
                read_data(Inputs({"X": problem.matrices[0]}, problem.y, **problem.row_arguments))
                for each in named:
                    warn_about(each, _sampler(problem).traits)
        except ValueError as error:
            return self.failure([item], error)[0]
        return Outcome(label, named, messages)


def solve_all(
    problems: dict[Label, Problem], executor: Any, n_jobs: int | None, progress: bool
) -> Iterator[Outcome]:
    """The outcome of each group's fit, in the order in which they finish."""
    if not problems:
        return
    limits = tasks.on_worker(executor, _batch_limits)
    with tqdm(total=len(problems), unit="group", disable=not progress) as bar:
        for outcomes in tasks.distribute(executor, _tasks(problems, limits), n_jobs):
            yield from outcomes
            bar.update(len(outcomes))


def _batch_limits() -> BatchLimits | None:
    """What a batch may take; None on one CPU device, where it would not repay its compilation."""
    return None if devices.is_one_cpu() else local_limits()


def _sampler(problem: Problem) -> registry.Sampler:
    """The problem's sampler, with the model that its method selects."""
    sampler = registry.lookup(problem.model)
    is_published = problem.options.get("method") == "paper"
    return sampler._replace(model=sampler.published) if is_published else sampler


def _padded_rows(problem: Problem) -> int:
    """The number of rows to which a group is padded in a batch."""
    sampler = _sampler(problem)
    if not ((sampler.algorithm or Refined).portable and sampler.traits.portable_step):
        # Its random numbers may depend on the padded size, so that must be a single fit's.
        return size_class(len(problem.y))
    # A power of two: each size costs seconds of compilation, and padding costs far less.
    return max(2 ** (len(problem.y) - 1).bit_length(), _LEAST_PADDED_ROWS)


def _is_batchable(problem: Problem) -> bool:
    """Whether a batch would give the group's own fit."""
    traits = _sampler(problem).traits
    # The sizes of an additive model's terms depend on the rows, and a grid cannot be traced.
    if traits.terms or isinstance(problem.own_options.get("y_type"), YType):
        return False
    # Under a trace, the clusters' weights are drawn in an array of another size.
    if problem.clusters:
        return False
    # Each group has its own labels of strata, and the size of its likelihood follows from its rows.
    if problem.encoding.strata or problem.encoding.is_late:
        return False
    if traits.sums_suffice or not problem.weights:
        return True
    # A single fit writes out the copies of tied rows, for which a batch has no room.
    return problem.weights.values.max() <= 1 or len(np.unique(problem.y)) == len(problem.y)


def _own(problem: Problem, static: bool) -> dict[str, Any]:
    """A group's own options: text, which is static and alike in all groups, or else numbers."""
    options = problem.own_options.items()
    return {name: each for name, each in options if isinstance(each, str) == static}


def _tasks(problems: dict[Label, Problem], limits: BatchLimits | None) -> Iterator[Task]:
    first = next(iter(problems.values()))
    options = first.options | _own(first, static=True)
    job = _Fits(first.model, options, fingerprint=pickle.dumps(options))
    num_draws = checks.as_count(first.options.get("num_draws", Options.num_draws), "num_draws")
    alike = defaultdict(list)
    for label, problem in problems.items():
        widths = [each.shape[1] for each in problem.matrices]
        alike[_is_batchable(problem), _padded_rows(problem), *widths].append((label, problem))
    for (is_batchable, num_rows, *_), members in alike.items():
        if limits and is_batchable:
            most = limits.batch_size(num_rows * num_draws * first.y.itemsize)
            yield from tasks.split(job, members, evened(most, len(members)))
        else:
            yield from tasks.split(job, members, _GROUPS_IN_TURN, vectorize=False)


def _alone(label: Label, problem: Problem, batch_failure: str) -> Outcome:
    with checks.gathering_warnings() as messages:
        posteriors = problem.solve()
    if not all(each.ok for each in posteriors):
        return Outcome(label, (), [], " ".join(messages) or "The sampler failed numerically.")
    if batch_failure:
        messages.append(f"Its batch failed, so it was fitted alone ({batch_failure}).")
    # A batch keeps no proposal, and a group's fit must be the same however it was made.
    kept = tuple(replaced(each, _proposal=None) for each in posteriors)
    return Outcome(label, kept, messages)


def _taken(fits: Any, number: int) -> Any:
    """One group's fit from a batch, copied, since a view would keep the whole batch alive."""
    return jax.tree.map(lambda leaf: np.array(leaf[number]), fits)


def _padded(problem: Problem) -> tuple[Any, ...]:
    """A group's inputs to `_Fits.one`, with added rows of weight zero."""
    size, count = _padded_rows(problem), len(problem.y)
    matrices, y, by_row = jax.tree.map(
        lambda each: pad_rows(each, size), (problem.matrices, problem.y, problem.row_arguments)
    )
    name = problem.weights.argument if problem.weights else "weights"
    by_row[name] = by_row.get(name, 1.0) * (np.arange(size) < count)
    return as_key(problem.seed), matrices, y, by_row | _own(problem, static=False)

"""Run the samplers of many groups: one by one on a CPU, or in batches that fill the devices."""

import dataclasses
import functools
import math
import pickle
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from tqdm.auto import tqdm

from sebr_jax.core import checks, devices
from sebr_jax.core.batching import pad_rows, size_class
from sebr_jax.core.options import Options
from sebr_jax.core.randomness import as_key
from sebr_jax.core.sizing import Room, local_room
from sebr_jax.core.tracing import in_float64
from sebr_jax.frames.fitting.fitted import Label
from sebr_jax.frames.fitting.problem import Problem, variants
from sebr_jax.models import registry
from sebr_jax.models.reporting import warn_about
from sebr_jax.study.evaluation import describe
from sebr_jax.study.runner import distribute, evened
from sebr_jax.transform.observations import read_data

_LEAST_PADDED_ROWS = 32
"""Fewer rows save less time than another program takes to compile."""
_GROUPS_IN_TURN = 8
"""Groups that are fitted one by one share only a message and a step of the progress bar."""


class Outcome(NamedTuple):
    label: Label
    posteriors: tuple[Any, ...]
    warnings: list[str]
    failure: str | None = None


@dataclasses.dataclass(frozen=True)
class _Job:
    """Jobs with the same options compare equal, so a process compiles each shape once."""

    model: str
    options: dict[str, Any] = dataclasses.field(compare=False)
    fingerprint: bytes


class _Task(NamedTuple):
    job: _Job
    problems: list[tuple[Label, Problem]]
    size: int | None
    """A shorter batch is padded to this many groups. None fits them one by one."""

    def smaller(self) -> list["_Task"]:
        """The groups apart, after a worker died of them."""
        if len(self.problems) == 1 and self.size is None:
            return []
        return [_Task(self.job, [each], None) for each in self.problems]

    def failure(self, error: BaseException) -> Outcome:
        ((label, _),) = self.problems
        return Outcome(label, (), [], describe(error))


def solve_all(problems: dict[Label, Problem], executor: Any, progress: bool) -> Iterator[Outcome]:
    """In the order in which they finish."""
    if not problems:
        return
    # The workers may have accelerators that the driver lacks.
    room = _room_for_batches() if executor is None else executor.submit(_room_for_batches).result()
    with tqdm(total=len(problems), unit="group", disable=not progress) as bar:
        for outcomes in distribute(executor, _run, _tasks(problems, room)):
            yield from outcomes
            bar.update(len(outcomes))


def _room_for_batches() -> Room | None:
    """None on one CPU device, where a batch gains too little to repay its compilation."""
    return None if devices.is_cpu() and jax.local_device_count() == 1 else local_room()


def _sampler(problem: Problem) -> registry.Sampler:
    """With the model that its method selects."""
    sampler = registry.lookup(problem.model)
    is_published = problem.options.get("method") == "paper"
    return sampler._replace(model=sampler.published) if is_published else sampler


def _padded_rows(problem: Problem) -> int:
    sampler = _sampler(problem)
    if not (sampler.link.portable and sampler.traits.portable_step):
        # Its random numbers may depend on the padded size, so that must be a single fit's.
        return size_class(len(problem.y))
    # A power of two: each size costs seconds of compilation, and padding costs far less.
    return max(2 ** (len(problem.y) - 1).bit_length(), _LEAST_PADDED_ROWS)


def _splits_ties(problem: Problem) -> bool:
    """Whether a single fit writes out the copies of tied rows, which a batch has no room for."""
    if _sampler(problem).traits.sums_suffice or not problem.weights:
        return False
    return problem.weights.values.max() > 1 and len(np.unique(problem.y)) < len(problem.y)


def _own(problem: Problem, static: bool) -> dict[str, Any]:
    """Words, as the type of y, are alike in all groups and cannot be traced; numbers are."""
    options = problem.own_options.items()
    return {name: each for name, each in options if isinstance(each, str) == static}


def _tasks(problems: dict[Label, Problem], room: Room | None) -> Iterator[_Task]:
    first = next(iter(problems.values()))
    options = first.options | _own(first, static=True)
    job = _Job(first.model, options, fingerprint=pickle.dumps(options))
    num_draws = checks.as_count(first.options.get("num_draws", Options.num_draws), "num_draws")
    alike = defaultdict(list)
    for label, problem in problems.items():
        widths = [each.shape[1] for each in problem.matrices]
        alike[_splits_ties(problem), _padded_rows(problem), *widths].append((label, problem))
    for (splits_ties, num_rows, *_), members in alike.items():
        size = None
        # The sizes of an additive model's terms depend on each group's own rows.
        if room and not splits_ties and not _sampler(first).traits.terms:
            size = evened(room.batch_size(num_rows * num_draws * first.y.itemsize), len(members))
        step = size or _GROUPS_IN_TURN
        for start in range(0, len(members), step):
            yield _Task(job, members[start : start + step], size)


def _run(task: _Task) -> list[Outcome]:
    if task.size is None:
        return [_alone(*each) for each in task.problems]
    try:
        fits = _together(task.job, [problem for _, problem in task.problems], task.size)
    except Exception as error:
        note = f"Its batch failed, so it was fitted alone ({describe(error)})."
    else:
        return [_checked(*each, fit) for each, fit in zip(task.problems, fits, strict=True)]
    # Outside the handler, whose traceback would keep the failed batch's arrays alive.
    outcomes = [_alone(*each) for each in task.problems]
    return [each._replace(warnings=[*each.warnings, note]) for each in outcomes]


def _alone(label: Label, problem: Problem) -> Outcome:
    try:
        with checks.gathering_warnings() as messages:
            posteriors = problem.solve()
    except Exception as error:
        return Outcome(label, (), [], str(error) if type(error) is ValueError else describe(error))
    if not all(each.ok for each in posteriors):
        return Outcome(label, (), [], " ".join(messages) or "The sampler failed numerically.")
    return Outcome(label, tuple(map(_without_proposal, posteriors)), messages)


def _without_proposal(posterior: Any) -> Any:
    """A batch, having weights, keeps none; a group's fit is the same however it was made."""
    return dataclasses.replace(posterior, _proposal=None)


def _checked(label: Label, problem: Problem, posteriors: tuple[Any, ...]) -> Outcome:
    """Nothing can raise or warn inside a batch, so that is made up for here."""
    if not all(each.ok for each in posteriors):
        return _alone(label, problem)
    names = tuple(name for part in problem.encoding.covariates for name in part.names)
    named = tuple(dataclasses.replace(each, _names=names) for each in posteriors)
    chains = not _sampler(problem).traits.independent
    try:
        with checks.gathering_warnings() as messages, jax.enable_x64(True):
            read_data(
                {"X": problem.matrices[0]},
                problem.y,
                **problem.weight_arguments,
                **problem.upper_argument,
            )
            for each in named:
                warn_about(each, chains)
    except ValueError as error:
        return Outcome(label, (), [], str(error))
    return Outcome(label, named, messages)


def _together(job: _Job, problems: list[Problem], size: int) -> list[tuple[Any, ...]]:
    count = math.ceil(size / jax.local_device_count()) * jax.local_device_count()
    inputs = [_padded(each) for each in problems]
    inputs += inputs[-1:] * (count - len(inputs))
    fits = in_float64(_program(job), *jax.tree.map(lambda *leaves: np.stack(leaves), *inputs))
    return [_taken(fits, number) for number in range(len(problems))]


def _taken(fits: Any, number: int) -> Any:
    """A copy, since a view would keep the whole batch alive, with its padding."""
    return jax.tree.map(lambda leaf: np.array(leaf[number]), fits)


def _padded(problem: Problem) -> tuple[Any, ...]:
    size = _padded_rows(problem)
    weights = problem.weight_arguments or {"weights": np.ones(len(problem.y))}
    weights = {name: np.pad(each, (0, size - len(each))) for name, each in weights.items()}
    matrices = [pad_rows(each, size) for each in problem.matrices]
    upper = {name: pad_rows(each, size) for name, each in problem.upper_argument.items()}
    return (
        as_key(problem.seed),
        matrices,
        pad_rows(problem.y, size),
        weights | upper | _own(problem, static=False),
    )


@functools.lru_cache(maxsize=1)
def _program(job: _Job) -> Any:
    """For a batch, whose shards each device fits on its own."""
    sampler = registry.lookup(job.model)

    def one(key: Any, matrices: list[Any], y: Any, own: dict[str, Any]) -> tuple[Any, ...]:
        X, *mean = matrices
        calls = variants(sampler, job.options)
        return tuple(sampler.function(key, X, y, *mean, **own, **each) for each in calls)

    mesh, spec = Mesh(jax.local_devices(), ("groups",)), PartitionSpec("groups")
    batch = jax.vmap(one)
    if mesh.size > 1:
        batch = jax.shard_map(batch, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    return jax.jit(batch)

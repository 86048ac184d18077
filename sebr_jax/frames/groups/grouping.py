"""Fit one formula to each group of a frame's rows.

The frame is encoded once, so a coefficient means the same in every group and the formula is not
evaluated thousands of times. Only what a transform learns, such as knots, is learned in each group.
"""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sebr_jax.core import checks
from sebr_jax.core.tasks import check_executor
from sebr_jax.engine.registry import Sampler
from sebr_jax.frames.columns import reading
from sebr_jax.frames.columns.categories import codes_among, rows_by_label
from sebr_jax.frames.columns.messages import MOST_LISTED
from sebr_jax.frames.design import learning, response
from sebr_jax.frames.design.encoding import Design, Encoding
from sebr_jax.frames.fitting.fitted import Label, RowClusters, RowWeights
from sebr_jax.frames.fitting.problem import Problem, check_parts
from sebr_jax.frames.groups import labels
from sebr_jax.frames.groups.batches import solve_all
from sebr_jax.frames.groups.grouped import GroupedResult
from sebr_jax.frames.result import Result
from sebr_jax.transform.response.observations import LEAST_ROWS

Members = dict[Label, np.ndarray]


class _Factor(NamedTuple):
    name: str
    levels: list[Any]
    codes: np.ndarray
    seen: np.ndarray
    """The codes that some row has."""


class _Pool:
    """The complete rows of all groups, encoded together."""

    def __init__(
        self, formula: str, frame: pd.DataFrame, members: Members, reserved: tuple[str, ...]
    ) -> None:
        used = np.sort(np.concatenate(list(members.values())))
        encoding, data, self.rows, complete = learning.learn(formula, frame.iloc[used], reserved)
        self.all = encoding.design(data, self.rows)
        self.places = np.full(len(frame), -1)
        self.places[used[complete]] = np.arange(len(data))
        self.factors = _factors(encoding, data, self.rows)
        varies = np.concatenate([np.ptp(each, axis=0) > 0 for each in self.all.matrices])
        self.varying = set(itertools.compress(encoding.names, varies))

    def complete(self, positions: np.ndarray) -> np.ndarray:
        return positions[self.places[positions] >= 0]

    def group(self, complete: np.ndarray, least_rows: int) -> Design:
        """The rows at these positions of the frame, or an error that says what they lack."""
        places = self.places[complete]
        if len(places) < least_rows:
            raise ValueError(f"Too few complete rows: {len(places)}; a fit needs {LEAST_ROWS}.")
        self._require_levels(places)
        encoding = self.all.encoding
        data = self.all.data.iloc[places].reset_index(drop=True)
        if any(part.transform_state for part in (encoding.response, *encoding.covariates)):
            rows = self.rows[places]
            group = learning.relearn(encoding, data, rows).design(data, rows)
        else:
            matrices = [each[places] for each in self.all.matrices]
            group = Design(encoding, data, self.rows[places], matrices, self.all.y[places])
        self._require_variation(group)
        return group._replace(encoding=_with_own_counts(group.encoding, group.y))

    def _require_levels(self, places: np.ndarray) -> None:
        for factor in self.factors:
            absent = [
                factor.levels[code] for code in np.setdiff1d(factor.seen, factor.codes[places])
            ]
            if absent:
                raise ValueError(
                    f"No row has {factor.name} in {absent[:MOST_LISTED]}, as other groups do."
                )

    def _require_variation(self, group: Design) -> None:
        """Refuse a column that is constant in this group alone, whose slope would be given as zero."""
        for name, column in zip(group.encoding.names, np.hstack(group.matrices).T, strict=True):
            if name in self.varying and np.ptp(column) == 0:
                raise ValueError(
                    f"{name} is constant (always {column[0]:g}), so its effect cannot be estimated."
                )


def _factors(encoding: Encoding, data: pd.DataFrame, rows: pd.Index) -> list[_Factor]:
    found = []
    for part in encoding.covariates:
        evaluator = encoding.evaluator(part, data, rows)
        for factor, levels in part.levels.items():
            codes = codes_among(evaluator.factor(factor).values, levels)
            found.append(_Factor(encoding.label(factor), levels, codes, np.unique(codes)))
    return found


def _with_own_counts(encoding: Encoding, y: np.ndarray) -> Encoding:
    levels = encoding.response_levels
    if not levels:
        return encoding
    own = response.counted(
        levels.labels, y.astype(int), encoding.response.names[0], levels.declared
    )
    return dataclasses.replace(encoding, response_levels=own)


def _pooled(
    formula: str, frame: pd.DataFrame, members: Members, reserved: tuple[str, ...]
) -> tuple[_Pool, dict[Label, str]]:
    """The pool, and why any group was kept out of it, such as the logarithm of a zero."""
    failures: dict[Label, str] = {}
    try:
        with checks.gathering_warnings() as messages:
            pool = _Pool(formula, frame, members, reserved)
    except ValueError:
        failures = _unreadable(formula, frame, members, reserved)
        others = {label: rows for label, rows in members.items() if label not in failures}
        if not failures or not others:
            raise
        return _Pool(formula, frame, others, reserved), failures
    for message in messages:
        checks.warn(message)
    return pool, failures


def _unreadable(
    formula: str, frame: pd.DataFrame, members: Members, reserved: tuple[str, ...]
) -> dict[Label, str]:
    failures = {}
    for label, positions in members.items():
        try:
            with checks.gathering_warnings():
                learning.learn(formula, frame.iloc[positions], reserved)
        except ValueError as error:
            failures[label] = str(error)
    return failures


def _members(frame: pd.DataFrame, by: tuple[str, ...]) -> Members:
    columns = [reading.find_column(frame, name) for name in by]
    for column in columns:
        reading.warn_of_likely_typos(column)
    members = rows_by_label(columns)
    if not members:
        raise ValueError(f"No row has a label in {list(by)}.")
    if unlabelled := len(frame) - sum(map(len, members.values())):
        checks.warn(f"Dropped {unlabelled} of {len(frame)} rows with no label in {list(by)}.")
    return members


def fit_groups(
    formula: str,
    frame: pd.DataFrame,
    by: Any,
    *,
    sampler: Sampler,
    options: dict[str, Any],
    seed: int,
    weights: RowWeights | None,
    clusters: RowClusters | None,
    reserved: tuple[str, ...],
    executor: Any,
    n_jobs: int | None,
    progress: bool,
) -> GroupedResult:
    check_executor(executor, n_jobs)
    checks.as_flag(progress, "progress")
    by = tuple(reading.column_name(name, frame) for name in reading.names_in_by(by))
    members = _members(frame, by)
    usable = members
    if clusters:
        usable = {label: rows[clusters.codes[rows] >= 0] for label, rows in members.items()}
    pool, failures = _pooled(formula, frame, usable, (*reserved, *by))
    check_parts(pool.all, sampler)

    problems, messages = {}, {}
    for label in [each for each in members if each not in failures]:
        complete = pool.complete(members[label])
        try:
            with checks.gathering_warnings() as messages[label]:
                # With weights, few rows may count as many; the sampler judges that.
                group = pool.group(complete, least_rows=2 if weights else LEAST_ROWS)
        except ValueError as error:
            failures[label] = str(error)
            continue
        problems[label] = Problem(
            **group._asdict(),
            weights=weights.of(complete) if weights else None,
            clusters=clusters.of(complete) if clusters else None,
            num_dropped=len(members[label]) - len(complete),
            model=sampler.name,
            options=options,
            seed=labels.seed_of(seed, label),
        )

    fits = {}
    for outcome in solve_all(problems, executor, n_jobs, progress):
        messages[outcome.label] += outcome.warnings
        if outcome.failure:
            failures[outcome.label] = outcome.failure
        else:
            fits[outcome.label] = problems[outcome.label].result(outcome.posteriors, Result)
    fits = {label: fits[label] for label in members if label in fits}
    result = GroupedResult(
        _by=by,
        _fits=fits,
        _failures={label: failures[label] for label in members if label in failures},
        _warnings={
            label: list(dict.fromkeys(messages[label])) for label in fits if messages[label]
        },
    )
    _report(result)
    return result


def _report(result: GroupedResult) -> None:
    if result._failures:
        label, cause = next(iter(result._failures.items()))
        example = f"In {labels.shown(label)!r}: {cause}"
        if not result._fits:
            raise ValueError(f"No group could be fitted. {example}")
        total = len(result._fits) + len(result._failures)
        checks.warn(
            f"{len(result._failures):,} of {total:,} groups could not be fitted; see .failures. "
            + example
        )
    labels.warn_once(result._warnings, "; see .warnings")

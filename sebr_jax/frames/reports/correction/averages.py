"""Each draw's average of an outcome at some values of a column, plus that of its residuals."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from sebr_jax.frames.columns.categories import codes_among
from sebr_jax.frames.fitting.fitted import FrameFit
from sebr_jax.frames.reports.correction.group_effects import group_effects, indicators
from sebr_jax.frames.reports.correction.outcomes import Outcome
from sebr_jax.frames.reports.correction.sample import Sample
from sebr_jax.frames.reports.population import Patterns, members_of
from sebr_jax.posterior.correction.basis import MOST_STRATA, Basis, arms_of, nearness
from sebr_jax.posterior.correction.one_step import Average, Residuals
from sebr_jax.posterior.correction.regression import Regression
from sebr_jax.posterior.totals import totals_by_part


class NoCorrection(Exception):
    """The fitted rows cannot correct this effect. The message says why."""


class Regressed(NamedTuple):
    """The residuals of some of the rows."""

    rows: np.ndarray
    residuals: Residuals
    errors: np.ndarray
    """Of the slopes in each draw, from the model's part in the visits that were missed."""


class Averages:
    """`at[value][group]`, with what was `regressed` for each group."""

    def __init__(
        self, sample: Sample, patterns: Patterns, values: pd.Series, outcome: Outcome
    ) -> None:
        _require_residuals(sample, patterns, outcome)
        self.sample, self.patterns, self.outcome = sample, patterns, outcome
        column, group = sample.fit._data[patterns.alias], patterns.population.group
        self.column, self.values = _as_numbers(column, column), _as_numbers(values, column)
        self.rows = members_of(group)

        designs = patterns.designs(sample.fit, values)
        first = next(designs)
        moved = (first[patterns.of_row[sample.first]] != sample.X).any(axis=0)
        codes = [each.term.column for each in sample.fit._structure.groups]
        numbers, is_category = np.setdiff1d(range(len(moved)), codes), column.dtype == "category"
        weights, arms = (
            np.bincount(sample.pattern, sample.weights),
            arms_of(self.column, is_category),
        )
        self._basis = Basis.of(sample.fit.posterior, sample.X, weights, numbers, moved, arms)
        self._penalties = self._basis.penalties
        self.has_arms = is_category or np.isin(self.values, arms).all()
        arm = np.searchsorted(arms, self.column)
        self.observed = outcome.within(group * (arm.max() + 1) + arm)
        could_show = self.observed.chance > 0
        near = 1 if is_category else nearness(self.column, self.values, sample.weights)
        self._weights = sample.weights * near * could_show
        self.regressed = list(self._regress(self.rows))
        self.at = self._averages(itertools.chain([first], designs), range(len(self.rows)))

        # A group that lacks a value, as the treated lack controls, is compared with all rows.
        self.borrowers = self._undetermined()
        if self.borrowers and len(self.rows) > 1:
            (pooled,) = self._regress([np.arange(len(group))])
            for each in self.borrowers:
                self.regressed[each] = pooled
            anew = self._averages(patterns.designs(sample.fit, values), self.borrowers)
            self.at = [old | new for old, new in zip(self.at, anew, strict=True)]
        if self._undetermined():
            cause = "the fitted rows" if could_show.all() else "the rows followed for so long"
            raise NoCorrection(f"{cause} do not determine it without the model")

    def squares(self, d: np.ndarray, group: int) -> float:
        """Σ α²: the variance of the fit at d, if the rows are independent and each has variance 1."""
        rows, residuals, _ = self.regressed[group]
        return (residuals.regression.representer(d) ** 2 / self.sample.copies[rows]).sum()

    def _regress(self, groups: list[np.ndarray]) -> Iterator[Regressed]:
        sample, (y, _, _, imputed) = self.sample, self.observed
        regressions = [self._regression(rows) for rows in groups]

        def parts(factor: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for rows, regression in zip(groups, regressions, strict=True):
                distinct, pattern = np.unique(sample.pattern[rows], return_inverse=True)
                yield distinct, ((indicators(pattern) * factor[rows]) @ regression.weighted).T

        totals = totals_by_part(self.outcome.total, sample.X, parts(np.ones(len(y))))
        errors = [np.zeros((len(each.kept), 1)) for each in regressions]
        if imputed is not None and self.outcome.own_total:
            own = totals_by_part(self.outcome.own_total, sample.X, parts(imputed))
            errors = [sums - sums.mean(axis=1, keepdims=True) for sums, _ in own]
        for rows, fit, (sums, means), error in zip(
            groups, regressions, totals, errors, strict=True
        ):
            pattern = np.unique(sample.pattern[rows], return_inverse=True)[1]
            yield Regressed(
                rows, Residuals.of(fit, y[rows], sums, means[pattern]), fit.inverse @ error
            )

    def _regression(self, rows: np.ndarray) -> Regression:
        sample = self.sample
        distinct, pattern = np.unique(sample.pattern[rows], return_inverse=True)
        D = self._basis.at(sample.X[distinct], self.column[sample.first[distinct]])[pattern]
        weights, factors = self._weights[rows], [each.of(rows) for each in sample.factors]
        absorbed = functools.partial(group_effects, weights=weights, factors=factors)
        return Regression.of(D, weights, self._penalties, absorbed if factors else None)

    def _averages(
        self, designs: Iterable[np.ndarray], groups: Sequence[int]
    ) -> list[dict[int, Average]]:
        members = [self.patterns.members[each] for each in groups]
        parts = [(each, self.patterns.shares[None, each]) for each in members]

        def at_value(X: np.ndarray, value: float) -> Iterator[tuple[int, Average]]:
            totals = totals_by_part(self.outcome.total, X, parts)
            for group, (own, (shares,)), ((model,), means) in zip(
                groups, parts, totals, strict=True
            ):
                residuals, D = self.regressed[group].residuals, self._basis.at(X[own], value)
                yield group, Average.of(residuals, D, shares, model, means)

        return [dict(at_value(*each)) for each in zip(designs, self.values, strict=True)]

    def _undetermined(self) -> list[int]:
        return [
            group
            for group, (_, residuals, _) in enumerate(self.regressed)
            if not all(residuals.regression.determines(each[group].d) for each in self.at)
        ]


def _as_numbers(values: pd.Series, column: pd.Series) -> np.ndarray:
    """Values of a column: as numbers, or as the codes of its categories."""
    if column.dtype == "category":
        return codes_among(values, column.cat.categories.tolist())
    return values.to_numpy(float)


def _require_residuals(sample: Sample, patterns: Patterns, outcome: Outcome) -> None:
    if sample.fit._defines_groups(patterns.alias):
        raise NoCorrection("each of its levels is a single group")
    if len(sample.fit._encoding.strata) > MOST_STRATA:
        raise NoCorrection(f"the fit has more than {MOST_STRATA} strata")
    if is_saturated(sample.result):
        raise NoCorrection("the rows leave no residuals")
    if not len(np.unique(outcome.shown[~np.isnan(outcome.shown)])) > 1:
        raise NoCorrection("all fitted rows that show the outcome show the same")


def is_saturated(result: FrameFit) -> bool:
    """Whether least squares would fit every row, as it does when columns outnumber them."""
    return len(result._encoding.names) + 1 >= max(result.num_rows, result._row_weights.sum())

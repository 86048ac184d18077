"""Each draw's average of an outcome at some values of a column, plus that of its residuals."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from sebr_jax.frames.fitting.fitted import FrameFit
from sebr_jax.frames.reports.correction.basis import Basis, as_numbers, nearness
from sebr_jax.frames.reports.correction.outcomes import Outcome
from sebr_jax.frames.reports.correction.regression import Regression, indicators
from sebr_jax.frames.reports.correction.sample import Sample
from sebr_jax.frames.reports.population import Patterns, members_of
from sebr_jax.posterior.totals import totals_by_part


class NoCorrection(Exception):
    """The fitted rows cannot correct this effect. The message says why."""


class Residuals(NamedTuple):
    """The regression of each draw's residuals on the basis, over some of the rows."""

    rows: np.ndarray
    regression: Regression
    slopes: np.ndarray
    """(columns, draws)"""
    left: np.ndarray
    """What it leaves of the mean residuals."""
    leverages: np.ndarray
    errors: np.ndarray
    """Of the slopes in each draw, from the model's part in the visits that were missed."""


class Average(NamedTuple):
    """A(v) over one group."""

    model: np.ndarray
    """Each draw's own."""
    d: np.ndarray
    """The mean row of the basis."""
    corrected: np.ndarray
    """Each draw's, at equal weights."""
    departures: np.ndarray
    """Of the corrected means of the group's patterns from their average."""


class Averages:
    """`at[value][group]`, with the `residuals` of each group."""

    def __init__(
        self, sample: Sample, patterns: Patterns, values: pd.Series, outcome: Outcome
    ) -> None:
        _require_residuals(sample, patterns, outcome)
        self.sample, self.patterns, self.outcome = sample, patterns, outcome
        column, group = sample.fit._data[patterns.alias], patterns.population.group
        self.column, self.values = as_numbers(column, column), as_numbers(values, column)
        self.rows = members_of(group)

        designs = patterns.designs(sample.fit, values)
        first = next(designs)
        moved = (first[patterns.of_row[sample.first]] != sample.X).any(axis=0)
        self._basis = Basis.of(sample, patterns.alias, moved)
        self._penalties = self._basis.penalties
        self.has_arms = column.dtype == "category" or np.isin(self.values, self._basis.arms).all()
        arm = np.searchsorted(self._basis.arms, self.column)
        self.observed = outcome.within(group * (arm.max() + 1) + arm)
        could_show = self.observed.chance > 0
        self._weights = sample.weights * nearness(column, values, sample.weights) * could_show
        self.residuals = list(self._regress(self.rows))
        self.at = self._averages(itertools.chain([first], designs), range(len(self.rows)))

        # A group that lacks a value, as the treated lack controls, is compared with all rows.
        self.borrowers = self._undetermined()
        if self.borrowers and len(self.rows) > 1:
            (pooled,) = self._regress([np.arange(len(group))])
            for each in self.borrowers:
                self.residuals[each] = pooled
            anew = self._averages(patterns.designs(sample.fit, values), self.borrowers)
            self.at = [old | new for old, new in zip(self.at, anew, strict=True)]
        if self._undetermined():
            cause = "the fitted rows" if could_show.all() else "the rows followed for so long"
            raise NoCorrection(f"{cause} do not determine it without the model")

    def squares(self, d: np.ndarray, group: int) -> float:
        """Σ α²: the variance of the fit at d, if the rows are independent and each has variance 1."""
        rows, regression, *_ = self.residuals[group]
        return (regression.representer(d) ** 2 / self.sample.copies[rows]).sum()

    def _regress(self, groups: list[np.ndarray]) -> Iterator[Residuals]:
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
            slopes = fit.inverse @ ((y[rows] @ fit.weighted)[:, None] - sums)
            pattern = np.unique(sample.pattern[rows], return_inverse=True)[1]
            left = y[rows] - means[pattern] - fit.D @ slopes.mean(axis=1)
            yield Residuals(rows, fit, slopes, left, fit.row_leverages(), fit.inverse @ error)

    def _regression(self, rows: np.ndarray) -> Regression:
        sample = self.sample
        distinct, pattern = np.unique(sample.pattern[rows], return_inverse=True)
        D = self._basis.at(sample.X[distinct], self.column[sample.first[distinct]])[pattern]
        factors = [each.of(rows) for each in sample.factors]
        return Regression.of(D, self._weights[rows], self._penalties, factors)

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
                _, regression, slopes, *_ = self.residuals[group]
                D = self._basis.at(X[own], value)
                d, means = shares @ D, means + D[:, regression.kept] @ slopes.mean(axis=1)
                corrected = model + d[regression.kept] @ slopes
                yield group, Average(model, d, corrected, means - shares @ means)

        return [dict(at_value(*each)) for each in zip(designs, self.values, strict=True)]

    def _undetermined(self) -> list[int]:
        return [
            group
            for group, residuals in enumerate(self.residuals)
            if not all(residuals.regression.determines(each[group].d) for each in self.at)
        ]


def _require_residuals(sample: Sample, patterns: Patterns, outcome: Outcome) -> None:
    if sample.fit._defines_groups(patterns.alias):
        raise NoCorrection("each of its levels is a single group")
    if is_saturated(sample.result):
        raise NoCorrection("the rows leave no residuals")
    if not len(np.unique(outcome.shown[~np.isnan(outcome.shown)])) > 1:
        raise NoCorrection("all fitted rows that show the outcome show the same")


def is_saturated(result: FrameFit) -> bool:
    """Whether least squares would fit every row, as it does when columns outnumber them."""
    return len(result._encoding.names) + 1 >= max(result.num_rows, result._row_weights.sum())

"""The one-step posterior of an average: each draw's own, plus a bootstrap average of its residuals.

    A(v) = Σᵢ wᵢ [μ(xᵢ, v) + αᵢ(v) (yᵢ − μ(xᵢ))],    w ~ Dirichlet(1, …, 1)

μ is the draw's mean of the outcome, and α comes from least squares. The result is consistent if
either is right (Yiu, Fong, Holmes and Rousseau, arXiv:2306.06059). To first order it is the sum at
equal weights, which varies by draw, plus the bootstrap's deviation at the posterior mean of μ.
"""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sebr_jax.core import checks
from sebr_jax.frames.fitting.fitted import FrameFit
from sebr_jax.frames.reports.contrast import Contrast
from sebr_jax.frames.reports.correction import bootstrap
from sebr_jax.frames.reports.correction.basis import Basis, as_numbers, nearness
from sebr_jax.frames.reports.correction.outcomes import Outcome
from sebr_jax.frames.reports.correction.rare import HalfRow
from sebr_jax.frames.reports.correction.regression import Regression, indicators
from sebr_jax.frames.reports.correction.sample import Sample
from sebr_jax.frames.reports.population import Patterns, members_of

_LEAST_FREEDOM = 0.5
"""Two units give one degree of freedom, and one gives none."""
_MOST_LEVERAGE = 0.9
"""Beyond this a residual is mostly rounding and shrinkage, which must not be magnified."""
_FEW_ROWS = 5
"""An average that is worth fewer rows than this is hardly measured."""
_LEAST_EFFICIENCY = 0.4
"""Nor is one that is worth less than this share of the rows at its value, as when x predicts those."""
_MOST_EXTRAPOLATION = 2.5
"""Of Σ|α|, which is 1 for an average of rows, and this much 3 sd from the mean of a normal x."""
_SPREAD_ENDS = 0.05, 0.95
"""The quantiles whose distance measures a spread, since draws of a mean may have no variance."""


class NoCorrection(Exception):
    """The fitted rows cannot correct this effect. The message says why."""


class _Residuals(NamedTuple):
    """The regression of each draw's residuals on the basis, over some of the rows."""

    rows: np.ndarray
    regression: Regression
    slopes: np.ndarray
    """(columns, draws)"""
    left: np.ndarray
    """What it leaves of the mean residuals."""
    leverages: np.ndarray


class _Average(NamedTuple):
    """A(v) over one group."""

    model: np.ndarray
    """Each draw's own."""
    d: np.ndarray
    """The mean row of the basis."""
    corrected: np.ndarray
    """Each draw's, at equal weights."""
    departures: np.ndarray
    """Of the corrected means of the group's patterns from their average."""


class OneStep:
    """The corrected averages of an outcome, with one column set to each of some values."""

    def __init__(
        self, sample: Sample, patterns: Patterns, values: pd.Series, outcome: Outcome
    ) -> None:
        if sample.defines_groups(patterns.alias):
            raise NoCorrection("each of its levels is a single group")
        if is_saturated(sample.result):
            raise NoCorrection("the rows leave no residuals")
        if np.nanmin(outcome.shown, initial=np.inf) >= np.nanmax(outcome.shown, initial=-np.inf):
            raise NoCorrection("no two fitted rows are seen to differ in it")
        self._sample, self._patterns, self._outcome = sample, patterns, outcome
        column, group = sample.fit._data[patterns.alias], patterns.population.group
        self._column, self._values = as_numbers(column, column), as_numbers(values, column)
        self._rows = members_of(group)

        designs = patterns.designs(sample.fit, values)
        first = next(designs)
        moved = (first[patterns.of_row[sample.first]] != sample.X).any(axis=0)
        self._basis = Basis.of(sample, patterns.alias, moved)
        arm = np.searchsorted(self._basis.arms, self._column)
        self._observed = outcome.within(group * (arm.max() + 1) + arm)
        self._weights = sample.weights * nearness(column, values, sample.weights)
        self._weights = self._weights * (self._observed.chance > 0)
        self._residuals = [self._regress(each) for each in self._rows]
        self._averages = self._averages_at(itertools.chain([first], designs))

        # A group that lacks a value, as the treated lack controls, is compared with all rows.
        self._borrowers = self._undetermined()
        if self._borrowers and len(self._rows) > 1:
            pooled = self._regress(np.arange(len(group)))
            for each in self._borrowers:
                self._residuals[each] = pooled
            for at_value, X, value in zip(
                self._averages, patterns.designs(sample.fit, values), self._values, strict=True
            ):
                for each in self._borrowers:
                    at_value[each] = self._average(X, value, each)
        if self._undetermined():
            ended = not self._observed.chance.all()
            cause = (
                "follow-up ends too soon to tell" if ended else "the fitted rows do not determine"
            )
            raise NoCorrection(f"{cause} it without the model")

    @property
    def places(self) -> list[tuple[int, int]]:
        """Each contrast's later value and its group."""
        return list(itertools.product(range(1, len(self._values)), range(len(self._rows))))

    def model(self, value: int, group: int) -> Contrast:
        return Contrast.of(self._averages[0][group].model, self._averages[value][group].model)

    def corrected(self, value: int, group: int, ratio: bool = False) -> Contrast:
        pair = self._averages[0][group], self._averages[value][group]
        model, draws = self.model(value, group), np.stack([each.corrected for each in pair])
        estimates = draws.mean(axis=1)
        has_ratio = model.has_ratio and estimates[0] > 0
        direction = np.array([-estimates[1] / estimates[0] if ratio and has_ratio else -1, 1])
        rng, residuals = np.random.default_rng(self._sample.seed), self._residuals[group]
        alphas = np.column_stack([residuals.regression.representer(each.d) for each in pair])
        units = self._units(pair, alphas, group)
        errors: Any = sum(bootstrap.deviations(each, direction, rng) for each in units)
        # With groups the draws differ by the group that each was given, which is no uncertainty.
        if not self._sample.factors:
            in_turn = np.arange(bootstrap.NUM_REPLICATES) % draws.shape[1]
            errors = errors + (draws - estimates[:, None])[:, in_turn]
        half_rows = [self._half_row(each, residuals.rows) for each in alphas.T]
        # The model's own interval is the least possible only if the rows are independent.
        if not self._sample.clusterings and not any(half_rows):
            errors = _no_narrower(errors, model.draws - model.estimates[:, None], direction)
        draws = estimates[:, None] + errors
        for which, half_row in enumerate(half_rows):
            if half_row:
                effect = self._design_effect(alphas, residuals)
                found = half_row.added_to(estimates[which], errors[which], effect, rng)
                estimates[which], draws[which] = found
        if ratio and (model.draws[1] >= 0).all():
            estimates, draws = np.maximum(estimates, 0), np.maximum(draws, 0)
        return Contrast(estimates, draws, model.has_ratio and estimates[0] > 0)

    def _half_row(self, alpha: np.ndarray, rows: np.ndarray) -> HalfRow | None:
        if self._outcome.is_score:
            return None
        _, chance, shown = self._observed
        alpha = np.divide(alpha, chance[rows], np.zeros(len(rows)), where=chance[rows] > 0)
        return HalfRow.of(shown, rows, alpha, self._sample.copies[rows])

    def _design_effect(self, alphas: np.ndarray, residuals: _Residuals) -> float:
        """How many times the variance of independent rows the two averages have, and at least 1."""
        influences = alphas * residuals.left[:, None]
        alone = (influences**2 / self._sample.copies[residuals.rows, None]).sum()
        sums = (indicators(each[residuals.rows]) @ influences for each in self._sample.clusterings)
        return max([1, *((each**2).sum() / alone for each in sums if alone > 0)])

    def variance_factor(self, value: int, group: int) -> float:
        """Σ α² of a contrast: its variance, if the rows are independent and each has variance 1."""
        return self._squares(self._averages[value][group].d - self._averages[0][group].d, group)

    def warn_of_overlap(self, shown: list[str]) -> None:
        """Name the first value whose average rests on few rows, or extrapolates from them."""
        population = self._patterns.population
        name = self._sample.fit._encoding.label(self._patterns.alias)
        for value, group in itertools.product(range(len(shown)), range(len(self._rows))):
            is_lacking = group in self._borrowers and name not in population.by
            if is_lacking or self._is_wild(value, group):
                label = ", ".join(map(str, population.labels[group]))
                where = f" in the group {label}" if label else ""
                what = f"these values of {name}" if is_lacking else f"{name} = {shown[value]}"
                checks.warn(
                    f"The data barely overlap {what}{where}: few fitted rows have such a value "
                    "with covariates like the others'. Its corrected effect may be wild. Compare "
                    "values that more rows have, or trust the model with robust=False."
                )
                return

    def _is_wild(self, value: int, group: int) -> bool:
        d, (rows, regression, *_) = self._averages[value][group].d, self._residuals[group]
        arm = rows[self._column[rows] == self._values[value]]
        weights, copies = self._sample.weights[arm], self._sample.copies[arm]
        size = weights.sum() ** 2 / (weights**2 / copies).sum() if len(arm) else 0
        if 1 / self._squares(d, group) < max(_FEW_ROWS, _LEAST_EFFICIENCY * size):
            return True
        return np.abs(regression.representer(d)).sum() > _MOST_EXTRAPOLATION

    def _squares(self, d: np.ndarray, group: int) -> float:
        residuals = self._residuals[group]
        return (
            residuals.regression.representer(d) ** 2 / self._sample.copies[residuals.rows]
        ).sum()

    def _regress(self, rows: np.ndarray) -> _Residuals:
        sample, pattern = self._sample, self._sample.pattern[rows]
        factors = [each.of(rows) for each in sample.factors]
        seen, first, pattern = np.unique(pattern, return_index=True, return_inverse=True)
        X, y = sample.X[seen], self._observed.y[rows]
        D = self._basis.at(X, self._column[rows[first]])[pattern]
        regression = Regression.of(D, self._weights[rows], self._basis.penalties, factors)
        sums, means = self._outcome.total(X, (indicators(pattern) @ regression.weighted).T)
        slopes = regression.inverse @ ((y @ regression.weighted)[:, None] - sums)
        left = y - means[pattern] - regression.D @ slopes.mean(axis=1)
        return _Residuals(rows, regression, slopes, left, regression.row_leverages())

    def _averages_at(self, designs: Iterable[np.ndarray]) -> list[list[_Average]]:
        """For each value, in each group."""
        return [
            [self._average(X, value, group) for group in range(len(self._rows))]
            for X, value in zip(designs, self._values, strict=True)
        ]

    def _average(self, X: np.ndarray, value: float, group: int) -> _Average:
        members, (_, regression, slopes, *_) = self._patterns.members[group], self._residuals[group]
        D, shares = self._basis.at(X[members], value), self._patterns.shares[members]
        model, means = self._outcome.total(X[members], shares)
        d, means = shares @ D, means + D[:, regression.kept] @ slopes.mean(axis=1)
        return _Average(model, d, model + d[regression.kept] @ slopes, means - shares @ means)

    def _undetermined(self) -> list[int]:
        return [
            group
            for group, residuals in enumerate(self._residuals)
            if not all(residuals.regression.determines(each[group].d) for each in self._averages)
        ]

    def _units(
        self, pair: tuple[_Average, _Average], alphas: np.ndarray, group: int
    ) -> list[bootstrap.Units]:
        """The influence of each independent unit; with crossed factors, of each factor's levels."""
        sample, (rows, regression, _, left, of_rows) = self._sample, self._residuals[group]
        own, patterns = self._rows[group], self._patterns
        place = np.searchsorted(patterns.members[group], patterns.of_row[own])
        by_covariates = np.zeros((len(rows), 2))
        by_covariates[np.searchsorted(rows, own)] = patterns.population.shares[own, None] * (
            np.column_stack([each.departures[place] for each in pair])
        )
        d, copies = pair[1].d - pair[0].d, sample.copies[rows]
        variances = (alphas[:, 1] - alphas[:, 0]) ** 2 / copies

        def units(codes: np.ndarray | None) -> bootstrap.Units:
            members = None if codes is None else indicators(_renumbered(codes[rows]))
            count = copies if members is None else np.ones(members.shape[0])
            leverages = of_rows if members is None else regression.leverages(d, members)
            leverages = np.minimum(leverages / count, 1)

            def summed(values: np.ndarray) -> np.ndarray:
                return values if members is None else members @ values

            freedom = bootstrap.satterthwaite(summed(variances), leverages, count)
            if members is not None and not freedom > _LEAST_FREEDOM:
                raise NoCorrection("it rests on a single group or cluster")
            # Residuals are smaller than errors, most of all where their leverage is high.
            inflation = (1 - np.minimum(leverages, _MOST_LEVERAGE)) ** -0.5
            by_residuals = inflation[:, None] * summed(alphas * left[:, None])
            return bootstrap.Units(summed(by_covariates) + by_residuals, count, freedom)

        return [units(each) for each in sample.clusterings] or [units(None)]


def is_saturated(result: FrameFit) -> bool:
    """Whether least squares would fit every row, as it does when columns outnumber them."""
    return len(result._encoding.names) + 1 >= max(result.num_rows, result._row_weights.sum())


def _renumbered(codes: np.ndarray) -> np.ndarray:
    return np.unique(codes, return_inverse=True)[1]


def _no_narrower(errors: np.ndarray, model: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """The errors, stretched to the model's own spread if they have less.

    Giving up the model cannot add information. Residuals that say so have missed a rare large y.
    """
    own, least = (np.ptp(np.quantile(direction @ each, _SPREAD_ENDS)) for each in (errors, model))
    return errors * (least / own) if 0 < own < least else errors

"""What a case asks: each question has the library's answer, a reference's, and the truth."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import signal

from benchmarks.crosscheck.cases import GRID, LAWS, Case
from benchmarks.crosscheck.references import References

# The delta method fails for a ratio once its divisor's interval is this wide, relative to the divisor.
_LOOSEST_DIVISOR = 1.25


class Answer(NamedTuple):
    estimate: float
    lower: float
    upper: float


class Reference(NamedTuple):
    truth: float
    estimate: float
    width: float


@dataclass(frozen=True)
class Slope:
    """A coefficient on the latent scale."""

    column: str
    as_effect: bool = False
    expected = None

    def __str__(self) -> str:
        return f"the slope of {self.column}"

    def ask(self, result) -> Answer:
        if self.as_effect:
            return Answer(*result.effect(self.column, (0, 1), of="latent").iloc[0])
        return Answer(*result.summary().loc[self.column, ["mean", "hpd_lower", "hpd_upper"]])

    def refer(self, references: References) -> Reference:
        case = references.case
        contrast = (case.design.columns == self.column) * LAWS[case.law].std()
        truth = contrast @ references.true_coefficients
        estimate = truth + references.latent_error(contrast)
        return Reference(truth, estimate, references.latent_width(contrast))


@dataclass(frozen=True)
class Effect:
    """The effect of moving a column from 0 to 1; with `by`, within that column's last level."""

    column: str
    of: object
    ratio: bool = False
    by: str | None = None
    expected: str | None = None  # The call must give a warning like this.
    arm: bool = False  # The average at 1 is asked, in place of the contrast.

    def __str__(self) -> str:
        options = ", ratio=True" * self.ratio + f", by={self.by!r}" * bool(self.by)
        options += ", arms=True" * self.arm
        return f"effect({self.column!r}, (0, 1), of={self.of!r}{options})"

    def ask(self, result) -> Answer:
        if self.arm:
            return Answer(*result.effect(self.column, (0, 1), of=self.of, arms=True).loc["1"])
        table = result.effect(self.column, (0, 1), of=self.of, ratio=self.ratio, by=self.by)
        return Answer(*table.sort_index().iloc[-1][["estimate", "lower", "upper"]])

    def refer(self, references: References) -> Reference:
        case = references.case
        rows = np.ones(case.n, bool)
        if self.by:
            rows = case.columns[self.by] == max(case.columns[self.by])
        designs = [case.design_at(self.column, value)[rows] for value in (0, 1)]
        values, rates = zip(*(self._true_rows(references, value) for value in (0, 1)), strict=True)
        averages = np.array([each[rows].mean() for each in values])
        truth = self._combine(averages)[0]

        # Both references are linear: `changes` holds each average's gradient in the coefficients.
        if self._needs_no_model(case):
            changes, fit = np.mean(designs, axis=1), references.observed(self._outcome)
            averages = changes @ fit.coefficients
            estimate, gradient = self._combine(averages)
            width = fit.width
        else:
            changes = np.mean([rates[v][rows, None] * designs[v] for v in (0, 1)], axis=1)
            gradient = self._combine(averages)[1]
            estimate = truth + references.latent_error(gradient @ changes)
            width = references.latent_width
        if self.ratio and width(changes[0]) > _LOOSEST_DIVISOR * averages[0]:
            return Reference(truth, estimate, np.inf)
        return Reference(truth, estimate, width(gradient @ changes))

    def _needs_no_model(self, case: Case) -> bool:
        """Whether the rows seen in each arm, or their Kaplan-Meier curve, stand for all rows."""
        selected = case.has("dropout", "censoring_by_x", "detection_limit", "brackets")
        return not (selected or self._is_quantile or self.column == "x")

    @property
    def _is_quantile(self) -> bool:
        return self.of == "median" or isinstance(self.of, float)

    def _outcome(self, y: np.ndarray) -> np.ndarray:
        if self.of == "mean":
            return 1.0 * y
        kind, limit = self.of
        return 1.0 * (y > limit) if kind == "above" else 1.0 * np.minimum(y, limit)

    def _true_rows(self, references: References, value: int) -> tuple[np.ndarray, np.ndarray]:
        """Each row's true quantity with the column at `value`, and its derivative in the latent mean."""
        case, setting = references.case, {self.column: value}
        location = case.location(**setting) + references.sample.group_effects
        spreads = case.spread(**setting)
        values, rates = np.empty((2, case.n))
        for spread in np.unique(spreads):
            if self._is_quantile:
                q = 0.5 if self.of == "median" else self.of
                curve = case.response(GRID + spread * case.noise.ppf(q))
            else:
                density = case.noise.pdf(-GRID / spread)
                outcome = self._outcome(case.response(GRID))
                curve = signal.fftconvolve(outcome, density / density.sum(), "same")
            rows = spreads == spread
            values[rows] = np.interp(location[rows], GRID, curve)
            rates[rows] = np.interp(location[rows], GRID, np.gradient(curve, GRID))
        return values, rates

    def _combine(self, averages) -> tuple[float, np.ndarray]:
        """The difference or ratio of two averages, and its gradient."""
        first, second = averages
        if self.arm:
            return second, np.array([0.0, 1.0])
        if self.ratio:
            return second / first, np.array([-second / first**2, 1 / first])
        return second - first, np.array([-1.0, 1.0])


@dataclass(frozen=True)
class Superiority:
    """The chance that a treated row has a greater y than a control, with ties counted half."""

    column, expected = "treated", None

    def __str__(self) -> str:
        return "effect('treated', (0, 1), of='superiority')"

    def ask(self, result) -> Answer:
        return Answer(*result.effect("treated", (0, 1), of="superiority").iloc[0])

    def refer(self, references: References) -> Reference:
        """To first order, the estimate is least squares on each row's place in the other arm's true law."""
        case, y = references.case, references.sample.lower
        values, first = np.unique(case.response(GRID), return_index=True)
        edges = np.r_[-np.inf, GRID[first[1:]], np.inf][:, None]
        below = [
            case.noise.cdf(
                (edges - case.location(treated=arm) - references.sample.group_effects)
                / case.spread(treated=arm)
            ).mean(axis=1)
            for arm in (0, 1)
        ]
        middles = [(each[:-1] + each[1:]) / 2 for each in below]
        truth = np.diff(below[1]) @ middles[0]
        places = (np.interp(y, values, each) for each in middles)
        fit = references.regress(np.where(case.columns["treated"], *places))
        change = (case.design_at("treated", 1) - case.design_at("treated", 0)).mean(axis=0)
        return Reference(truth, change @ fit.coefficients + 1 - truth, fit.width(change))

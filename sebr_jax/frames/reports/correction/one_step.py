"""The one-step posterior of an average: each draw's own, plus a bootstrap average of its residuals.

    A(v) = Σᵢ wᵢ [μ(xᵢ, v) + αᵢ(v) (yᵢ − μ(xᵢ))],    w ~ Dirichlet(1, …, 1)

μ is the draw's mean of the outcome, and α comes from least squares. The result is consistent if
either is right (Yiu, Fong, Holmes and Rousseau, arXiv:2306.06059). To first order it is the sum at
equal weights, which varies by draw, plus the bootstrap's deviation at the posterior mean of μ.
"""

import itertools
from typing import Any

import numpy as np

from sebr_jax.frames.reports.contrast import Contrast
from sebr_jax.frames.reports.correction import bootstrap
from sebr_jax.frames.reports.correction.averages import Average, Averages, NoCorrection, Residuals
from sebr_jax.frames.reports.correction.rare import Rare
from sebr_jax.frames.reports.correction.regression import indicators

_LEAST_FREEDOM = 0.5
"""Two units give one degree of freedom, and one gives none."""
_MOST_LEVERAGE = 0.9
"""Beyond this a residual is mostly rounding and shrinkage, which must not be magnified."""
_SPREAD_ENDS = 0.05, 0.95
"""The quantiles whose distance measures a spread, since draws of a mean may have no variance."""


class OneStep(Averages):
    """The contrasts of corrected averages, with their intervals."""

    @property
    def places(self) -> list[tuple[int, int]]:
        """Each contrast's later value and its group."""
        return list(itertools.product(range(1, len(self.values)), range(len(self.rows))))

    def model(self, value: int, group: int) -> Contrast:
        return Contrast.of(self.at[0][group].model, self.at[value][group].model)

    def corrected(self, value: int, group: int, ratio: bool = False) -> Contrast:
        pair = self.at[0][group], self.at[value][group]
        model, draws = self.model(value, group), np.stack([each.corrected for each in pair])
        estimates = draws.mean(axis=1)
        # A chance may underflow to zero in some draws, which is no change of sign.
        never_negative = bool((model.draws[0] >= 0).all())
        has_ratio = never_negative and estimates[0] > 0
        direction = np.array([-estimates[1] / estimates[0] if ratio and has_ratio else -1, 1])
        rng, residuals = np.random.default_rng(self.sample.seed), self.residuals[group]
        alphas = np.column_stack([residuals.regression.representer(each.d) for each in pair])
        units = self._units(pair, alphas, group)
        errors: Any = sum(bootstrap.deviations(each, direction, rng) for each in units)
        by_draw = draws - estimates[:, None]
        # With groups the draws differ by the group that each was given, which is no uncertainty.
        if self.sample.factors:
            by_draw = np.stack([each.d for each in pair])[:, residuals.regression.kept]
            by_draw = by_draw @ residuals.errors
        errors = errors + by_draw[:, np.arange(bootstrap.NUM_REPLICATES) % by_draw.shape[1]]
        rare = [self._rare(*each, alphas, residuals) for each in enumerate(estimates)]
        # The model's own interval is the least possible only if the rows are independent.
        if not self.sample.clusterings and not any(rare):
            errors = _no_narrower(errors, model.draws - model.estimates[:, None], direction)
        draws = estimates[:, None] + errors
        for which, each in enumerate(rare):
            if each:
                effect = self._design_effect(alphas, residuals)
                estimates[which], draws[which] = each.reshaped(errors[which], effect, rng)
        if ratio and (model.draws[1] >= 0).all():
            estimates, draws = np.maximum(estimates, 0), np.maximum(draws, 0)
        return Contrast(estimates, draws, never_negative and estimates[0] > 0)

    def _rare(
        self, which: int, estimate: float, alphas: np.ndarray, residuals: Residuals
    ) -> Rare | None:
        rows, (_, chance, shown, _) = residuals.rows, self.observed
        known = (chance[rows] > 0) & ~np.isnan(shown[rows])
        sizes = np.divide(np.abs(alphas[:, which]), chance[rows], np.zeros(len(rows)), where=known)
        # The averages at two values of a number share their rows, and so their few events.
        if self.outcome.is_score or not self.has_arms or not sizes.any():
            return None
        shares = sizes / sizes.sum()
        one_row = shares @ (sizes / self.sample.copies[rows])
        return Rare.of(estimate, shown, rows, shares, one_row)

    def _design_effect(self, alphas: np.ndarray, residuals: Residuals) -> float:
        """How many times the variance of independent rows the two averages have, and at least 1."""
        influences = alphas * residuals.left[:, None]
        alone = (influences**2 / self.sample.copies[residuals.rows, None]).sum()
        sums = (indicators(each[residuals.rows]) @ influences for each in self.sample.clusterings)
        return max([1, *((each**2).sum() / alone for each in sums if alone > 0)])

    def _units(
        self, pair: tuple[Average, Average], alphas: np.ndarray, group: int
    ) -> list[bootstrap.Units]:
        """The influence of each independent unit; with crossed factors, of each factor's levels."""
        sample, (rows, regression, _, left, of_rows, _) = self.sample, self.residuals[group]
        own, patterns = self.rows[group], self.patterns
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


def _renumbered(codes: np.ndarray) -> np.ndarray:
    return np.unique(codes, return_inverse=True)[1]


def _no_narrower(errors: np.ndarray, model: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """The errors, stretched to the model's own spread if they have less.

    Giving up the model cannot add information. Residuals that say so have missed a rare large y.
    """
    own, least = (np.ptp(np.quantile(direction @ each, _SPREAD_ENDS)) for each in (errors, model))
    return errors * (least / own) if 0 < own < least else errors

"""The contrasts of a frame's corrected averages, with their intervals."""

import itertools

import numpy as np

from sebr_jax.frames.reports.correction.averages import Averages, NoCorrection
from sebr_jax.posterior.correction import one_step
from sebr_jax.posterior.correction.contrast import Contrast


class OneStep(Averages):
    @property
    def places(self) -> list[tuple[int, int]]:
        """Each contrast's later value and its group."""
        return list(itertools.product(range(1, len(self.values)), range(len(self.rows))))

    def model(self, value: int, group: int) -> Contrast:
        return Contrast.of(self.at[0][group].model, self.at[value][group].model)

    def corrected(self, value: int, group: int, ratio: bool = False) -> Contrast:
        sample, (rows, residuals, errors) = self.sample, self.regressed[group]
        pair, own, patterns = (
            (self.at[0][group], self.at[value][group]),
            self.rows[group],
            self.patterns,
        )
        place = np.searchsorted(patterns.members[group], patterns.of_row[own])
        by_covariates = np.zeros((len(rows), 2))
        by_covariates[np.searchsorted(rows, own)] = patterns.population.shares[own, None] * (
            np.column_stack([each.departures[place] for each in pair])
        )
        known = one_step.Rows(
            copies=sample.copies[rows],
            clusterings=[_clustering(each[rows]) for each in sample.clusterings],
            by_covariates=by_covariates,
            shown=self.observed.shown[rows],
            chance=self.observed.chance[rows],
            all_shown=self.observed.shown,
            has_arms=self.has_arms and not self.outcome.is_score,
        )
        by_draw = None
        # With groups the draws differ by the group that each was given, which is no uncertainty.
        if sample.factors:
            by_draw = np.stack([each.d for each in pair])[:, residuals.regression.kept] @ errors
        rng = np.random.default_rng(sample.seed)
        contrast, several = one_step.corrected(pair, residuals, known, ratio, rng, by_draw)
        if not several:
            raise NoCorrection("it rests on a single group or cluster")
        return contrast


def _clustering(codes: np.ndarray) -> one_step.Clustering:
    labels, renumbered = np.unique(codes, return_inverse=True)
    return one_step.Clustering(renumbered, len(labels))

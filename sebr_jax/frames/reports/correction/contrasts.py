"""The contrasts of a frame's corrected averages, with their intervals."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sebr_jax.frames.reports.correction.averages import Averages, NoCorrection
from sebr_jax.posterior.correction import one_step
from sebr_jax.posterior.correction.contrast import Contrast
from sebr_jax.posterior.correction.one_step import Average, Residuals


class Parts(NamedTuple):
    """What the interval of one contrast is made from."""

    pair: tuple[Average, Average]
    residuals: Residuals
    rows: one_step.Rows
    by_draw: np.ndarray | None

    @classmethod
    def weighted_sum(cls, parts: list["Parts"], weights: np.ndarray) -> "Parts":
        """Those of a sum of several outcomes, in which each average has its own weights: (outcomes, 2)."""

        def summed(values: Iterable[np.ndarray]) -> np.ndarray:
            """Of arrays that have the two averages on their last axis."""
            return np.sum([each * own for each, own in zip(values, weights, strict=True)], axis=0)

        first = parts[0]
        fields = {
            name: summed(np.column_stack([getattr(a, name) for a in each.pair]) for each in parts)
            for name in ("model", "corrected", "departures")
        }
        pair = [first.pair[j]._replace(**{n: v[:, j] for n, v in fields.items()}) for j in (0, 1)]
        by_covariates = summed(each.rows.by_covariates for each in parts)
        by_draw = [each.by_draw.T for each in parts if each.by_draw is not None]
        return cls(
            pair=(pair[0], pair[1]),
            residuals=first.residuals._replace(
                left=summed(p.residuals.left[:, None] for p in parts)
            ),
            rows=first.rows._replace(by_covariates=by_covariates, has_arms=False),
            by_draw=summed(by_draw).T if by_draw else None,
        )


class OneStep(Averages):
    @property
    def places(self) -> list[tuple[int, int]]:
        """Each contrast's later value and its group."""
        return list(itertools.product(range(1, len(self.values)), range(len(self.rows))))

    def model(self, value: int, group: int) -> Contrast:
        return Contrast.of(self.at[0][group].model, self.at[value][group].model)

    def corrected(self, value: int, group: int, ratio: bool = False) -> Contrast:
        return self.contrast(self.parts(value, group), ratio)

    def parts(self, value: int, group: int) -> Parts:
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
        return Parts(pair, residuals, known, by_draw)

    def contrast(self, parts: Parts, ratio: bool) -> Contrast:
        (pair, residuals, rows, by_draw), rng = parts, np.random.default_rng(self.sample.seed)
        contrast, several = one_step.corrected(pair, residuals, rows, ratio, rng, by_draw)
        if not several:
            raise NoCorrection("it rests on a single group or cluster")
        return contrast


def _clustering(codes: np.ndarray) -> one_step.Clustering:
    labels, renumbered = np.unique(codes, return_inverse=True)
    return one_step.Clustering(renumbered, len(labels))

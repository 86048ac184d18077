"""The fitted rows as a correction sees them: their design, their independent units and their fit."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from sebr_jax.frames.fitting.fitted import FrameFit
from sebr_jax.frames.reports.correction import dropout
from sebr_jax.frames.reports.population import distinct
from sebr_jax.models.additive.predictor import AdditivePredictor
from sebr_jax.posterior.correction.one_step import MOST_DRAWS
from sebr_jax.posterior.thinning import thinned

_TEST_DRAWS = 20
"""This many draws are enough to test a model, once rounded up so that each level of a factor has one.
Their mean errs by 0.2 of their sd."""


class GroupTerm(NamedTuple):
    """The effects of one grouping term."""

    level: np.ndarray
    values: np.ndarray
    """What multiplies a level's effects in each row, if those are standard normal: (rows, effects)."""

    def of(self, rows: np.ndarray) -> "GroupTerm":
        return GroupTerm(np.unique(self.level[rows], return_inverse=True)[1], self.values[rows])


class Sample(NamedTuple):
    result: FrameFit
    panel: dropout.Panel | None
    """Only where groups missed visits. All that follows then includes those rows."""
    fit: FrameFit
    """With fewer draws, and with the effects of a random group in place of each row's own."""
    X: np.ndarray
    """The distinct rows of the design."""
    first: np.ndarray
    pattern: np.ndarray
    """Where each of those first occurs, and which of them each row is."""
    weights: np.ndarray
    copies: np.ndarray
    """How many independent rows each row stands for."""
    factors: list[GroupTerm]
    clusterings: list[np.ndarray]
    """Each way in which rows depend on each other, as codes; empty if they are independent."""
    seed: int

    @classmethod
    def of(cls, result: FrameFit, by: tuple[str, ...], only_to_test: bool) -> "Sample":
        seed = result._seed or 0
        X, first, pattern = _distinct_rows(result)
        factors = _factors(result.posterior, X, pattern)
        asked = [alias for name, alias in result._encoding.covariate_aliases.items() if name in by]
        panel, fit = dropout.completed(result, [each.level for each in factors], asked), result
        if panel is not None:
            fit = panel.fit
            X, first, pattern = _distinct_rows(fit)
            factors = _factors(fit.posterior, X, pattern)
        weights = copies = fit._row_weights
        if fit._weights and fit._weights.argument == "sampling_weights":
            weights, copies = weights / weights.mean(), np.ones(len(weights))
        clusters = [fit._clusters.codes] if fit._clusters else []
        clusterings = _outermost(clusters + [each.level for each in factors])
        levels = max((int(each.level.max()) + 1 for each in factors), default=1)
        most = min(-(-_TEST_DRAWS // levels) * levels, MOST_DRAWS) if only_to_test else MOST_DRAWS
        fit = _over_groups(thinned_fit(fit, most), seed)
        return cls(
            result, panel, fit, X, first, pattern, weights, copies, factors, clusterings, seed
        )


def _distinct_rows(result: FrameFit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    encoding = result._encoding
    data = result._data[list(encoding.covariate_aliases.values())]
    first, pattern = distinct(data.assign(constant=0))
    return encoding.matrix(encoding.covariates, data.iloc[first], data.index[first]), first, pattern


def _groups_of(posterior: Any) -> tuple[Any, ...]:
    predictor = posterior._predictor
    return predictor.groups if isinstance(predictor, AdditivePredictor) else ()


def _factors(posterior: Any, X: np.ndarray, pattern: np.ndarray) -> list[GroupTerm]:
    return [_factor(each, X, pattern, posterior._noise.sd) for each in _groups_of(posterior)]


def _factor(group: Any, X: np.ndarray, pattern: np.ndarray, noise_sd: float) -> GroupTerm:
    features = np.asarray(group.grouping.encode(X, None, float))[pattern]
    root = np.asarray(group.root) / noise_sd
    covariance = np.einsum("sij,skj->ik", root, root) / len(root)
    return GroupTerm(features[:, 0].astype(int), features[:, 1:] @ np.linalg.cholesky(covariance))


def _outermost(levels: list[np.ndarray]) -> list[np.ndarray]:
    """The factors that are not nested in another, whose units hold all dependence of the rest."""
    kept: list[np.ndarray] = []
    for level in sorted(levels, key=np.max):
        count = len(np.unique(level))
        if all(len(np.unique(level * (outer.max() + 1) + outer)) > count for outer in kept):
            kept.append(level)
    return kept


def thinned_fit(result: FrameFit, most_draws: int = MOST_DRAWS) -> FrameFit:
    posteriors = tuple(thinned(each, most_draws) for each in result.posteriors)
    return dataclasses.replace(result, posteriors=posteriors)


def _over_groups(result: FrameFit, seed: int) -> FrameFit:
    """The fit whose residuals are taken. They keep the group effects, which are resampled."""
    fit, rng = result.posterior, np.random.default_rng(seed)
    if not _groups_of(fit):
        return result
    groups = tuple(_with_one_level(each, rng) for each in _groups_of(fit))
    fit = dataclasses.replace(fit, _predictor=dataclasses.replace(fit._predictor, groups=groups))
    return dataclasses.replace(result, posteriors=(fit,))


def _with_one_level(group: Any, rng: np.random.Generator) -> Any:
    """Each draw gives one level's effects to all, so that the mean over draws is over groups too."""
    num_draws, num_levels, _ = group.effects.shape
    chosen = group.effects[np.arange(num_draws), np.resize(rng.permutation(num_levels), num_draws)]
    return dataclasses.replace(group, effects=np.repeat(chosen[:, None], num_levels, axis=1))

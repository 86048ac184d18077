"""The columns on which residuals are regressed: the formula's own, and some that it may have missed.

The formula's columns are free. The others are shrunk, so they cost little width in small data.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sebr_jax.frames.columns.categories import codes_among
from sebr_jax.frames.reports.correction.sample import Sample
from sebr_jax.models.additive.predictor import AdditivePredictor

_MOST_ARMS = 5
"""A number with no more values than this is taken for a treatment, each of whose arms is its own."""
_KNOTS = 0.25, 0.5, 0.75
"""The quantiles at which a covariate may bend."""
_MOST_ADDED = 60
"""Of bends, and of interactions. More would each be shrunk to nothing, and time grows as their square."""
_UNDERSMOOTHING = 4
"""A smooth term is shrunk this much less than in the fit, so that its bias is small beside its sd."""


class Basis(NamedTuple):
    sample: Sample
    linear: np.ndarray
    """The columns of X that hold numbers, which a group's codes are not."""
    center: np.ndarray
    scale: np.ndarray
    others: np.ndarray
    """Those of the linear columns that are not the column that is set, and interact with its arms."""
    bent: np.ndarray
    knots: np.ndarray
    arms: np.ndarray
    """The values of the column that is set, if they are few."""

    @classmethod
    def of(cls, sample: Sample, alias: str, moved: np.ndarray) -> "Basis":
        """`moved` flags the columns of X that change with the column that is set."""
        codes = [each.term.column for each in sample.fit._structure.groups]
        linear = np.setdiff1d(np.flatnonzero(np.ptp(sample.X, axis=0)), codes)
        X, weights = sample.X[:, linear], np.bincount(sample.pattern, sample.weights)
        center = np.average(X, axis=0, weights=weights)
        scale = np.sqrt(np.average((X - center) ** 2, axis=0, weights=weights))
        others, arms = np.flatnonzero(~moved[linear]), _arms(sample.fit._data[alias])
        has_inner_values = ((X.min(axis=0) < X) & (X.max(axis=0) > X)).any(axis=0)
        bent = others[has_inner_values[others]]
        if len(bent) * len(_KNOTS) > _MOST_ADDED:
            bent = bent[:0]
        if len(arms) * len(others) > _MOST_ADDED:
            others = others[:0]
        knots = np.array([weighted_quantiles(X[:, j], _KNOTS, weights) for j in bent])
        knots = (knots.reshape(-1, len(_KNOTS)).T - center[bent]) / scale[bent]
        return cls(sample, linear, center, scale, others, bent, knots, arms)

    def at(self, X: np.ndarray, column: Any) -> np.ndarray:
        """The basis at rows of the design, in which the column has these values or this one."""
        standard = (X[:, self.linear] - self.center) / self.scale
        in_arm = np.reshape(column, (-1, 1)) == self.arms
        others = np.hstack([np.ones((len(X), 1)), standard[:, self.others]])
        return np.hstack(
            [
                np.ones((len(X), 1)),
                standard,
                self._smooth(X),
                *(np.abs(standard[:, self.bent] - each) for each in self.knots),
                *(each[:, None] * others for each in in_arm.T),
            ]
        )

    @property
    def penalties(self) -> np.ndarray:
        """In rows. Each kind of added column is expected to explain as much as the noise does."""
        counts = self.knots.size, len(self.arms) * (1 + len(self.others))
        free = np.zeros(1 + len(self.linear))
        return np.concatenate([free, self._smooth_penalties(), np.repeat(counts, counts)])

    def _smooth(self, X: np.ndarray) -> np.ndarray:
        predictor = self.sample.fit.posterior._predictor
        if not isinstance(predictor, AdditivePredictor) or not predictor.mean.smooths:
            return X[:, :0]
        return np.asarray(predictor.mean.encode(X))[:, len(predictor.mean.linear) :]

    def _smooth_penalties(self) -> np.ndarray:
        """None for each term's trends, and for its curved columns what their draws imply."""
        predictor = self.sample.fit.posterior._predictor
        if not isinstance(predictor, AdditivePredictor):
            return np.zeros(0)
        curves = predictor.mean
        squares = (np.asarray(predictor.coefficients)[:, curves.num_straight :] ** 2).mean(axis=0)
        term = np.repeat(np.arange(len(curves.widths)), np.array(curves.widths, int))
        precision = np.bincount(term)[term] / np.bincount(term, squares)[term]
        trends = np.zeros(curves.num_straight - len(curves.linear))
        return np.concatenate([trends, precision / _UNDERSMOOTHING])


def weighted_quantiles(values: Any, q: Any, weights: np.ndarray) -> np.ndarray:
    return np.quantile(values, q, method="inverted_cdf", weights=weights)


def as_numbers(values: pd.Series, column: pd.Series) -> np.ndarray:
    """Values of a column: as numbers, or as the codes of its categories."""
    if column.dtype == "category":
        return codes_among(values, column.cat.categories.tolist())
    return values.to_numpy(float)


def _arms(column: pd.Series) -> np.ndarray:
    values = np.unique(as_numbers(column, column))
    has_arms = column.dtype == "category" or len(values) <= _MOST_ARMS
    return values if has_arms and len(values) <= _MOST_ADDED else values[:0]


def nearness(column: pd.Series, values: pd.Series, weights: np.ndarray) -> np.ndarray:
    """A weight for each row, which fades beyond the values, where rows say little about them."""
    if column.dtype == "category":
        return np.ones(len(column))
    x = column.to_numpy(float)
    low, high = np.clip([values.min(), values.max()], x.min(), x.max())
    width = max(high - low, np.ptp(weighted_quantiles(x, (0.25, 0.75), weights)) or x.std())
    return np.exp(-0.5 * ((x - np.clip(x, low, high)) / width) ** 2)

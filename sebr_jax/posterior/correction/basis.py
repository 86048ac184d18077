"""The columns on which residuals are regressed: the formula's own, and some that it may have missed.

The formula's columns are free. The others are shrunk, so they cost little width in small data.
"""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from sebr_jax.core.sums import column_quantiles
from sebr_jax.core.tracing import is_traced, namespace, on_host_if_concrete
from sebr_jax.core.typing import Data, Tree
from sebr_jax.posterior.law import Predictor

_MOST_ARMS = 5
"""A numeric column with at most this many values is taken for a treatment, with one arm for each value."""
_KNOTS = 0.25, 0.5, 0.75
"""The quantiles at which a covariate may bend."""
_MOST_ADDED = 60
"""At most this many bends are added, and as many interactions. More would each be shrunk to nothing,
and time grows as their square."""
MOST_STRATA = 200
"""A correction allows at most this many strata: each has a free column, and time grows as their square."""
_UNDERSMOOTHING = 4
"""A smooth term's penalty is that of the fit divided by this, so that its bias is small beside its sd."""


@runtime_checkable
class Smooths(Protocol):
    """A predictor that may have smooth terms."""

    def smooth_columns(self, X: Data) -> Data: ...

    def smooth_precisions(self) -> Data:
        """Of the coefficients of those columns, as their draws imply."""


class Chosen(NamedTuple):
    """Some columns. Under a trace their number cannot vary, so the others are kept as zeros."""

    numbers: np.ndarray
    flags: Data

    @classmethod
    def of(cls, numbers: np.ndarray, flags: Data) -> "Chosen":
        return cls(numbers, flags) if is_traced(flags) else cls(numbers[flags], flags[flags])

    def among(self, X: Data) -> Data:
        return X[:, self.numbers] * self.flags


class Basis(NamedTuple):
    predictor: Predictor
    linear: Chosen
    """The columns of X that vary and hold numbers, which a group's codes are not."""
    center: Data
    scale: Data
    others: Chosen
    """Those of the linear columns that are not the column that is set, and interact with its arms."""
    bent: Chosen
    knots: Data
    arms: Data
    """The values of the column that is set, if they are few. Under a trace, NaN stands for none."""
    strata: np.ndarray
    """What stands for each stratum but the first, in the last column of X."""

    @classmethod
    def of(
        cls, fit: Tree, X: Data, weights: Data, numbers: Data, moved: Data, arms: Data
    ) -> "Basis":
        """`numbers` lists the columns that hold numbers, and `moved` flags those that the effect sets."""
        numpy, strata = namespace(X, weights, arms), getattr(fit, "_numbers", np.zeros(0))
        numbers = numbers[:-1] if len(strata) else numbers
        linear = Chosen.of(numbers, numpy.ptp(X, axis=0)[numbers] > 0)
        X = linear.among(X)
        center = weights @ X / weights.sum()
        scale = numpy.where(
            linear.flags, numpy.sqrt(weights @ (X - center) ** 2 / weights.sum()), 1
        )
        others = np.flatnonzero(~moved[linear.numbers])
        varies, inner = linear.flags[others], (X.min(axis=0) < X) & (X.max(axis=0) > X)
        bends = inner.any(axis=0)[others]
        bent = Chosen.of(others, bends & (bends.sum() * len(_KNOTS) <= _MOST_ADDED))
        few = (arms == arms).sum() * varies.sum() <= _MOST_ADDED
        knots = weighted_quantiles(bent.among((X - center) / scale), _KNOTS, weights)
        partners = Chosen.of(others, varies & few)
        return cls(fit._predictor, linear, center, scale, partners, bent, knots, arms, strata[1:])

    def at(self, X: Data, column: Data) -> Data:
        """The basis at rows of the design, in which the column has these values or this one."""
        numpy, ones = namespace(self.center, X, column), np.ones((len(X), 1))
        standard = (self.linear.among(X) - self.center) / self.scale
        in_arm = numpy.reshape(column, (-1, 1)) == self.arms
        others = numpy.hstack([ones, self.others.among(standard)])
        smooth = (
            self.predictor.smooth_columns(X) if isinstance(self.predictor, Smooths) else X[:, :0]
        )
        return numpy.hstack(
            [
                ones,
                standard,
                X[:, -1:] == self.strata,
                smooth,
                *(numpy.abs(self.bent.among(standard) - each) for each in self.knots),
                *(each[:, None] * others for each in in_arm.T),
            ]
        )

    @property
    def penalties(self) -> Data:
        """In rows. Each kind of added column is expected to explain as much as the noise does."""
        numpy, smooth = namespace(self.center), np.zeros(0)
        if isinstance(self.predictor, Smooths):
            smooth = self.predictor.smooth_precisions() / _UNDERSMOOTHING
        bends = len(_KNOTS) * self.bent.flags.sum()
        interactions = (self.arms == self.arms).sum() * (1 + self.others.flags.sum())
        return numpy.concatenate(
            [
                np.zeros(1 + len(self.center) + len(self.strata)),
                smooth,
                numpy.full(self.knots.size, bends),
                numpy.full(len(self.arms) * (1 + len(self.others.numbers)), interactions),
            ]
        )


_column_quantiles = on_host_if_concrete(column_quantiles)


def weighted_quantiles(X: Data, levels: Data, weights: Data) -> Data:
    """Of each column, (levels, columns)."""
    return _column_quantiles(X, weights[:, None], np.array(levels)[:, None, None])


def arms_of(column: Data, is_category: bool = False) -> Data:
    """The values of a column that has few."""
    most = _MOST_ADDED if is_category else _MOST_ARMS
    if not is_traced(column):
        values = np.unique(column)
        return values if len(values) <= most else values[:0]
    numpy, least = namespace(column), [column.min()]
    for _ in range(most):
        least.append(numpy.where(column > least[-1], column, np.inf).min())
    arms = numpy.stack(least[:-1])
    return numpy.where(numpy.isinf(least[-1]) & numpy.isfinite(arms), arms, np.nan)


def nearness(x: Data, values: Data, weights: Data) -> Data:
    """A weight for each row, which fades beyond the values, where rows say little about them."""
    numpy = namespace(x, values, weights)
    low, high = (numpy.clip(each, x.min(), x.max()) for each in (values.min(), values.max()))
    spread = numpy.ptp(weighted_quantiles(x[:, None], (0.25, 0.75), weights))
    width = numpy.maximum(high - low, numpy.where(spread > 0, spread, x.std()))
    return numpy.exp(-0.5 * ((x - numpy.clip(x, low, high)) / width) ** 2)

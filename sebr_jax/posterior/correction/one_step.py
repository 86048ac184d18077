"""The one-step posterior of an average: each draw's own, plus a bootstrap average of its residuals.

    A(v) = Σᵢ wᵢ [μ(xᵢ, v) + αᵢ(v) (yᵢ − μ(xᵢ))],    w ~ Dirichlet(1, …, 1)

μ is the draw's mean of the outcome, and α comes from least squares. The result is consistent if
either is right (Yiu, Fong, Holmes and Rousseau, arXiv:2306.06059). To first order it is the sum at
equal weights, which varies by draw, plus the bootstrap's deviation at the posterior mean of μ.
"""

import functools
from typing import NamedTuple

import numpy as np

from sebr_jax.core.sums import sum_by_level
from sebr_jax.core.tracing import is_traced, namespace, on_host_if_concrete
from sebr_jax.core.typing import Array, Data
from sebr_jax.posterior.correction import bootstrap
from sebr_jax.posterior.correction.contrast import Contrast
from sebr_jax.posterior.correction.gamma import Generator
from sebr_jax.posterior.correction.rare import Rare
from sebr_jax.posterior.correction.regression import Regression

MOST_DRAWS = 200
"""A correction uses at most this many draws. It cancels most of what differs between them,
so more would change little."""
_LEAST_FREEDOM = 0.5
"""More degrees of freedom than this show that there are several clusters: two give one, and one none."""
_MOST_LEVERAGE = 0.9
"""A residual is inflated for a leverage of at most this.
Beyond it, the residual is mostly rounding and shrinkage, which must not be magnified."""
_SPREAD_ENDS = 0.05, 0.95
"""A spread is measured between these quantiles, since draws of a mean may have no variance."""


class Residuals(NamedTuple):
    """The regression of each draw's residuals on the basis."""

    regression: Regression
    slopes: Data
    """(columns, draws)"""
    left: Data
    """What it leaves of the mean residuals. If two averages have different outcomes, a column for each."""
    leverages: Data

    @classmethod
    def of(cls, regression: Regression, y: Data, sums: Data, means: Data) -> "Residuals":
        """`sums` are those of each draw's μ times the weighted basis, and `means` are over the draws."""
        slopes = regression.inverse @ ((y @ regression.weighted)[:, None] - sums)
        left = y - means - regression.D @ slopes.mean(axis=1)
        return cls(regression, slopes, left, regression.row_leverages())


class Average(NamedTuple):
    """A(v) over some rows."""

    model: Data
    """Each draw's own."""
    d: Data
    """The mean row of the basis."""
    corrected: Data
    """Each draw's, at equal weights."""
    departures: Data
    """Of the corrected means of the rows from their average."""

    @classmethod
    def of(cls, residuals: Residuals, D: Data, shares: Data, model: Data, means: Data) -> "Average":
        """D is the basis at v, and `means` holds each row's μ there, over the draws."""
        kept, slopes = residuals.regression.kept, residuals.slopes
        d, means = shares @ D, means + D[:, kept] @ slopes.mean(axis=1)
        return cls(model, d, model + d[kept] @ slopes, means - shares @ means)


class Clustering(NamedTuple):
    codes: Data
    size: int
    """The codes are below it. A code that no row has adds nothing."""

    def summed(self, values: Data) -> Data:
        sums = _summed(values.reshape(len(values), -1), self.codes, size=self.size)
        return sums.reshape(self.size, *values.shape[1:])


@on_host_if_concrete
def _summed(values: Array, codes: Array, *, size: int) -> Array:
    return sum_by_level(values, codes, size)


class Rows(NamedTuple):
    """What the interval needs to know of the rows of the regression."""

    copies: Data
    """How many independent rows each stands for."""
    clusterings: list[Clustering]
    """Each way in which they depend on each other."""
    by_covariates: Data
    """Each row's influence on the two averages through its own x, (rows, 2)."""
    shown: Data
    """The outcome, or NaN where it is hidden."""
    chance: Data
    """That a row like this one shows it."""
    all_shown: Data
    """The outcomes of all fitted rows, in which an average looks for an end that it is near."""
    has_arms: Data
    """The averages at two values of a number share their rows, and so neither counts as rare."""


def corrected(
    pair: tuple[Average, Average],
    residuals: Residuals,
    rows: Rows,
    ratio: bool,
    rng: Generator,
    by_draw: Data = None,
) -> tuple[Contrast, Data]:
    """The contrast, and whether it rests on more than one cluster.

    `by_draw` is what the averages owe to the model's uncertainty, if not the spread of their draws.
    """
    numpy, model = namespace(pair), Contrast.of(*(each.model for each in pair))
    draws = numpy.stack([each.corrected for each in pair])
    estimates = draws.mean(axis=1)
    # A chance may underflow to zero in some draws, which is no change of sign.
    never_negative = (model.draws >= 0).all(axis=1)
    divides = ratio & never_negative[0] & (estimates[0] > 0)
    factor = numpy.where(divides, estimates[1], 1) / numpy.where(divides, estimates[0], 1)
    direction = numpy.append(-factor, 1)
    alphas = numpy.column_stack([residuals.regression.representer(each.d) for each in pair])
    units_of = functools.partial(_units, pair, alphas, residuals, rows)
    units = [units_of(each) for each in rows.clusterings] or [units_of(None)]
    several = numpy.array([not rows.clusterings or each.freedom > _LEAST_FREEDOM for each in units])
    if not is_traced(several) and not several.all():
        return model, np.False_
    errors: Data = sum(bootstrap.deviations(each, direction, rng) for each in units)
    by_draw = draws - estimates[:, None] if by_draw is None else by_draw
    errors = errors + by_draw[:, np.arange(bootstrap.NUM_REPLICATES) % by_draw.shape[1]]

    known = rows.has_arms & (rows.chance > 0) & ~numpy.isnan(rows.shown)
    sizes = numpy.abs(alphas.T) / numpy.where(known, rows.chance, np.inf)
    rare = [
        Rare.of(estimates[j], rows.all_shown, rows.shown, sizes[j], rows.copies) for j in (0, 1)
    ]
    # The model's own interval is the least possible only if the rows are independent.
    if not rows.clusterings:
        stretch = _stretch(errors, model.draws - model.estimates[:, None], direction)
        errors = errors * numpy.where(rare[0].applies | rare[1].applies, 1, stretch)

    def average(estimate: Data, errors: Data, rare: Rare) -> tuple[Data, Data]:
        if not (is_traced(rare) or rare.applies):
            return estimate, estimate + errors
        lifted, draws = rare.reshaped(errors, _design_effect(alphas, residuals, rows), rng)
        return numpy.where(rare.applies, lifted, estimate), numpy.where(
            rare.applies, draws, estimate + errors
        )

    floor = numpy.where(ratio & never_negative[1], 0, -np.inf)
    both = zip(*map(average, estimates, errors, rare), strict=True)
    estimates, draws = (numpy.maximum(numpy.stack(each), floor) for each in both)
    return Contrast(estimates, draws, never_negative[0] & (estimates[0] > 0)), several.all()


def _units(
    pair: tuple[Average, Average],
    alphas: Data,
    residuals: Residuals,
    rows: Rows,
    clustering: Clustering | None,
) -> bootstrap.Units:
    """The influence of each independent unit: of each row, or of each cluster."""
    numpy, count, leverages = namespace(alphas), rows.copies, residuals.leverages
    summed = clustering.summed if clustering else lambda values: values
    if clustering:
        count = numpy.ones(clustering.size)
        leverages = residuals.regression.leverages(pair[1].d - pair[0].d, summed)
    leverages = numpy.minimum(leverages / count, 1)
    variances = summed((alphas[:, 1] - alphas[:, 0]) ** 2 / rows.copies)
    # Residuals are smaller than errors, most of all where their leverage is high.
    inflation = (1 - numpy.minimum(leverages, _MOST_LEVERAGE)) ** -0.5
    by_residuals = inflation[:, None] * summed(alphas * residuals.left.reshape(len(alphas), -1))
    freedom = bootstrap.satterthwaite(variances, leverages, count)
    return bootstrap.Units(summed(rows.by_covariates) + by_residuals, count, freedom)


def _design_effect(alphas: Data, residuals: Residuals, rows: Rows) -> Data:
    """How many times the variance of independent rows the two averages have, and at least 1."""
    numpy, influences = namespace(alphas), alphas * residuals.left[:, None]
    alone = (influences**2 / rows.copies[:, None]).sum()
    together = [(each.summed(influences) ** 2).sum() for each in rows.clusterings]
    return (numpy.array([alone, *together]) / numpy.where(alone > 0, alone, np.inf)).max(initial=1)


def _stretch(errors: Data, model: Data, direction: Data) -> Data:
    """The factor that gives the errors the model's own spread, if they have less.

    Giving up the model cannot add information. Residuals that say so have missed a rare large y.
    """
    numpy, ends = namespace(errors), np.array(_SPREAD_ENDS)
    own, least = (numpy.ptp(numpy.quantile(direction @ each, ends)) for each in (errors, model))
    return numpy.maximum(least / numpy.where(own > 0, own, np.inf), 1)

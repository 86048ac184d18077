"""The Bayesian bootstrap of sums of influences, widened where few units bear on them.

Each unit's influence is multiplied by an exponential weight, less its mean of 1. Only the largest
units need their own weights; the sum over the rest is normal. So nothing has the size units × draws.
"""

from typing import NamedTuple

import numpy as np

from sebr_jax.core.tracing import namespace
from sebr_jax.core.typing import Data
from sebr_jax.posterior.correction.gamma import Generator

NUM_REPLICATES = 4000
"""With this many bootstrap replicates, an end of a 95% interval errs by 1% of the interval's width."""
_OWN_WEIGHTS = 24
"""This many of the most influential units keep their own weights, and the rest are drawn as one normal.
The skewness of a sum comes from its largest terms."""
_LEAST_TAIL_FREEDOM = 5
"""The residuals' kurtosis leaves at least this many degrees of freedom.
One huge residual would give 2, but it has already made the variance large."""


class Units(NamedTuple):
    """Rows, clusters or groups that are independent of each other."""

    influences: Data
    """On each of the two averages, (units, 2)."""
    copies: Data
    """How many like units each stands for."""
    freedom: Data
    """The degrees of freedom of the variance that they give."""


def satterthwaite(variances: Data, leverages: Data, copies: Data) -> Data:
    """The degrees of freedom of a sum of squared residuals that have these variances."""
    return variances.sum() * (variances @ (1 - leverages)) / (variances**2 / copies).sum()


def deviations(units: Units, direction: Data, rng: Generator) -> Data:
    """Draws of the error of both averages, (2, replicates). `direction` gives their contrast."""
    numpy = namespace(units, direction)
    scaled = units.influences / numpy.sqrt(units.copies)[:, None]
    count = min(_OWN_WEIGHTS, len(scaled))
    largest = numpy.sort(numpy.argpartition(-numpy.abs(scaled @ direction), count - 1)[:count])
    copies = units.copies[largest, None]
    weights = (rng.standard_gamma(copies, (count, NUM_REPLICATES)) - copies) / numpy.sqrt(copies)
    rest = numpy.where(numpy.isin(numpy.arange(len(scaled)), largest)[:, None], 0, scaled)
    sums = scaled[largest].T @ weights + _root(rest) @ rng.standard_normal((2, NUM_REPLICATES))
    freedom = numpy.minimum(units.freedom, _freedom_of_tails(scaled @ direction, units.copies))
    freedom = numpy.maximum(freedom, 1)
    return sums * numpy.sqrt(freedom / rng.chisquare(freedom, NUM_REPLICATES))


def _root(rows: Data) -> Data:
    """The symmetric root of the Gram matrix of two columns, in closed form."""
    numpy = namespace(rows)
    unit = numpy.abs(rows).max()
    scaled = rows / numpy.where(unit > 0, unit, 1)
    gram = scaled.T @ scaled
    geometric = numpy.sqrt(numpy.maximum(gram[0, 0] * gram[1, 1] - gram[0, 1] ** 2, 0))
    trace = numpy.sqrt(numpy.maximum(numpy.trace(gram) + 2 * geometric, 1))
    return (gram + geometric * np.eye(2)) * (unit / trace)


def _freedom_of_tails(sds: Data, copies: Data) -> Data:
    """The degrees of freedom that the residuals' own kurtosis leaves to their variance."""
    numpy = namespace(sds)
    # Equal residuals say nothing of the tails, and neither do residuals that are all zero.
    sizes = numpy.where(sds.any(), numpy.abs(sds), 1)
    squares = (sizes / sizes.max()) ** 2
    return numpy.maximum(2 * squares.sum() ** 2 / (squares**2 / copies).sum(), _LEAST_TAIL_FREEDOM)

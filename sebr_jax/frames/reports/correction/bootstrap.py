"""The Bayesian bootstrap of sums of influences, widened where few units bear on them.

Each unit's influence is multiplied by an exponential weight, less its mean of 1. Only the largest
units need their own weights; the sum over the rest is normal. So nothing has the size units × draws.
"""

from typing import NamedTuple

import numpy as np

NUM_REPLICATES = 4000
"""An end of a 95% interval then errs by 1% of the interval's width."""
_OWN_WEIGHTS = 24
"""Units that keep their own weight. The skewness of a sum comes from its largest terms."""
_LEAST_TAIL_FREEDOM = 5
"""One huge residual gives 2, but it has already made the variance large."""


class Units(NamedTuple):
    """Rows, clusters or groups that are independent of each other."""

    influences: np.ndarray
    """On each of the two averages, (units, 2)."""
    copies: np.ndarray
    """How many like units each stands for."""
    freedom: float
    """The degrees of freedom of the variance that they give."""


def satterthwaite(variances: np.ndarray, leverages: np.ndarray, copies: np.ndarray) -> float:
    """The degrees of freedom of a sum of squared residuals that have these variances."""
    return variances.sum() * (variances @ (1 - leverages)) / (variances**2 / copies).sum()


def deviations(units: Units, direction: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draws of the error of both averages, (2, replicates). `direction` gives their contrast."""
    scaled = units.influences / np.sqrt(units.copies)[:, None]
    count = min(_OWN_WEIGHTS, len(scaled))
    largest = np.sort(np.argpartition(-np.abs(scaled @ direction), count - 1)[:count])
    copies = units.copies[largest, None]
    weights = (rng.standard_gamma(copies, (count, NUM_REPLICATES)) - copies) / np.sqrt(copies)
    rest = np.delete(scaled, largest, axis=0)
    variances, axes = np.linalg.eigh(rest.T @ rest)
    root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
    sums = scaled[largest].T @ weights + root @ rng.standard_normal((2, NUM_REPLICATES))
    freedom = max(min(units.freedom, _freedom_of_tails(scaled @ direction, units.copies)), 1)
    return sums * np.sqrt(freedom / rng.chisquare(freedom, NUM_REPLICATES))


def _freedom_of_tails(sds: np.ndarray, copies: np.ndarray) -> float:
    """The degrees of freedom that the residuals' own kurtosis leaves to their variance."""
    if not sds.any():
        return np.inf
    squares = (sds / np.abs(sds).max()) ** 2
    return max(2 * squares.sum() ** 2 / (squares**2 / copies).sum(), _LEAST_TAIL_FREEDOM)

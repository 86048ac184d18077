"""Least squares on a basis D, and the weights α with which it estimates an average d of D's rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sebr_jax.core import linalg
from sebr_jax.core.tracing import is_traced, namespace
from sebr_jax.core.typing import Data

_JITTER = 1e-10
"""This share of the rows' total weight is added to the diagonal, to keep collinear columns solvable."""
_IMBALANCE = 1e-4
"""The rows determine d if their weights α reproduce it to within this many sds of each column.
The jitter alone leaves far less."""


class Regression(NamedTuple):
    """On the host it holds only the constant and the columns that vary, of which a subgroup has few."""

    kept: np.ndarray
    fixed: Data
    """The value of each other column that is free, which no d may differ from; else NaN."""
    D: Data
    weighted: Data
    """D times the working precision of the rows."""
    inverse: Data
    """Of the penalized Gram matrix."""
    jitter: Data

    @classmethod
    def of(
        cls, D: Data, weights: Data, penalties: Data, absorbed: Callable[[Data], Data] | None = None
    ) -> "Regression":
        """The first column of D is the constant. `absorbed` gives what group effects take up of columns."""
        numpy, traced = namespace(D, weights), is_traced(D, weights)
        varies = np.ones(D.shape[1], bool)
        if not traced:
            varies[1:] = (D[:, 1:] != D[0, 1:]).any(axis=0)
        kept, fixed = np.flatnonzero(varies), numpy.where(varies | (penalties > 0), np.nan, D[0])
        D = D if varies.all() else D[:, kept]
        weighted = weights[:, None] * (D - absorbed(D) if absorbed else D)
        jitter = _JITTER * numpy.maximum(weights.sum(), 1)
        gram = D.T @ weighted + numpy.diag(penalties[kept] + jitter)
        inverse = (
            linalg.solve_positive(gram, numpy.eye(len(gram))) if traced else np.linalg.inv(gram)
        )
        return cls(kept, fixed, D, weighted, inverse, jitter)

    def determines(self, d: Data) -> Data:
        numpy = namespace(self, d)
        imbalance = numpy.append(self.jitter * self.inverse @ d[self.kept], d - self.fixed)
        return numpy.nanmax(numpy.abs(imbalance)) < _IMBALANCE

    def representer(self, d: Data) -> Data:
        """α, for which αᵀy is the fitted value at d."""
        return self.weighted @ (self.inverse @ d[self.kept])

    def row_leverages(self) -> Data:
        return namespace(self).einsum("ij,ij->i", self.weighted @ self.inverse, self.D)

    def leverages(self, d: Data, summed: Callable[[Data], Data]) -> Data:
        """The share of the variance of each unit's αᵀy that fitting takes out of its residuals."""
        numpy, alpha = namespace(self, d), self.representer(d)
        sums = summed(alpha[:, None] * self.D)
        variance = sums @ (self.inverse @ d[self.kept])
        taken = numpy.einsum("ij,ij->i", sums @ self.inverse, sums)
        return taken / numpy.where(variance > 0, variance, np.inf)

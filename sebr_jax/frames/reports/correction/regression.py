"""Least squares on a basis D, and the weights α with which it estimates an average d of D's rows.

With group effects it is generalized least squares. A column that varies within groups is then
compared mostly within them, and one that does not is compared between them.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from sebr_jax.frames.reports.correction.sample import GroupTerm

_JITTER = 1e-10
"""The share of the rows' weight that keeps collinear columns solvable."""
_IMBALANCE = 1e-4
"""In sds of a column. The jitter leaves far less than this, unless the rows do not determine d."""
_TOLERANCE = 1e-12
"""Of the groups' effects. With large ones, what they leave of a column is a small difference."""


class Regression(NamedTuple):
    """It holds only the constant and the columns that vary, of which a subgroup has few."""

    kept: np.ndarray
    fixed: np.ndarray
    """The value of each other column that is free, which no d may differ from; else NaN."""
    D: np.ndarray
    weighted: np.ndarray
    """D times the working precision of the rows."""
    inverse: np.ndarray
    """Of the penalized Gram matrix."""
    jitter: float

    @classmethod
    def of(
        cls, D: np.ndarray, weights: np.ndarray, penalties: np.ndarray, factors: list[GroupTerm]
    ) -> "Regression":
        """The first column of D is the constant."""
        varies = np.append(True, (D[:, 1:] != D[0, 1:]).any(axis=0))
        kept, fixed = np.flatnonzero(varies), np.where(varies | (penalties > 0), np.nan, D[0])
        D = D if varies.all() else D[:, kept]
        weighted = weights[:, None] * (D - _group_effects(D, weights, factors) if factors else D)
        jitter = _JITTER * max(weights.sum(), 1)
        inverse = np.linalg.inv(D.T @ weighted + np.diag(penalties[kept] + jitter))
        return cls(kept, fixed, D, weighted, inverse, jitter)

    def determines(self, d: np.ndarray) -> bool:
        imbalance = np.append(self.jitter * self.inverse @ d[self.kept], d - self.fixed)
        return bool(np.nanmax(np.abs(imbalance)) < _IMBALANCE)

    def representer(self, d: np.ndarray) -> np.ndarray:
        """α, for which αᵀy is the fitted value at d."""
        return self.weighted @ (self.inverse @ d[self.kept])

    def row_leverages(self) -> np.ndarray:
        return np.einsum("ij,ij->i", self.weighted @ self.inverse, self.D)

    def leverages(self, d: np.ndarray, members: sparse.csr_array) -> np.ndarray:
        """The share of the variance of each unit's αᵀy that fitting takes out of its residuals."""
        alpha = self.representer(d)
        sums = (members * alpha) @ self.D
        variance = members @ (alpha * (self.D @ (self.inverse @ d[self.kept])))
        taken = np.einsum("ij,ij->i", sums @ self.inverse, sums)
        return np.divide(taken, variance, out=np.zeros_like(taken), where=variance > 0)


def indicators(codes: np.ndarray) -> sparse.csr_array:
    """The matrix that sums rows by their codes."""
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))


def _group_effects(D: np.ndarray, weights: np.ndarray, factors: list[GroupTerm]) -> np.ndarray:
    """The part of each column that the groups' effects would take up.

    A factorization would fill in where factors are crossed, so it is found by conjugate gradients.
    """
    blocks = [indicators(each.level) * values for each in factors for values in each.values.T]
    Z = sparse.vstack(blocks).tocsr()
    precision = (Z * weights) @ Z.T + sparse.eye_array(Z.shape[0])
    guess = sparse.diags_array(1 / precision.diagonal())
    sums = Z @ (weights[:, None] * D)
    return Z.T @ np.transpose([cg(precision, each, rtol=_TOLERANCE, M=guess)[0] for each in sums.T])

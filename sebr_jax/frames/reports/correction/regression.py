"""Least squares on a basis D, and the weights α with which it estimates an average d of D's rows.

With group effects it is generalized least squares. A column that varies within groups is then
compared mostly within them, and one that does not is compared between them.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sebr_jax.frames.reports.correction.sample import Factor

_JITTER = 1e-10
"""The share of the rows' weight that keeps collinear columns solvable."""
_IMBALANCE = 1e-4
"""In sds of a column. The jitter leaves far less than this, unless the rows do not determine d."""


class Regression(NamedTuple):
    D: np.ndarray
    weighted: np.ndarray
    """D times the working precision of the rows."""
    inverse: np.ndarray
    """Of the penalized Gram matrix."""
    jitter: float

    @classmethod
    def of(
        cls, D: np.ndarray, weights: np.ndarray, penalties: np.ndarray, factors: list[Factor]
    ) -> "Regression":
        weighted = weights[:, None] * (D - _group_effects(D, weights, factors) if factors else D)
        jitter = _JITTER * max(weights.sum(), 1)
        return cls(D, weighted, np.linalg.inv(D.T @ weighted + np.diag(penalties + jitter)), jitter)

    def determines(self, d: np.ndarray) -> bool:
        return bool(np.abs(self.jitter * self.inverse @ d).max() < _IMBALANCE)

    def representer(self, d: np.ndarray) -> np.ndarray:
        """α, for which αᵀy is the fitted value at d."""
        return self.weighted @ (self.inverse @ d)

    def leverages(self, d: np.ndarray, members: sparse.csr_array | None) -> np.ndarray:
        """The share of the variance of each unit's αᵀy that fitting takes out of its residuals."""
        if members is None:
            return np.einsum("ij,ij->i", self.weighted @ self.inverse, self.D)
        alpha = self.representer(d)
        sums = members @ (alpha[:, None] * self.D)
        variance = members @ (alpha * (self.D @ (self.inverse @ d)))
        taken = np.einsum("ij,ij->i", sums @ self.inverse, sums)
        return np.divide(taken, variance, out=np.zeros_like(taken), where=variance > 0)


def indicators(codes: np.ndarray) -> sparse.csr_array:
    """The matrix that sums rows by their codes."""
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))


def _group_effects(D: np.ndarray, weights: np.ndarray, factors: list[Factor]) -> np.ndarray:
    """The part of each column that the groups' effects would take up."""
    blocks = [indicators(each.level) * values for each in factors for values in each.values.T]
    Z = sparse.vstack(blocks).tocsr()
    precision = (Z * weights) @ Z.T + sparse.eye_array(Z.shape[0])
    return Z.T @ splu(precision.tocsc()).solve(Z @ (weights[:, None] * D))

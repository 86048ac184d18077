"""The part of a basis that the groups' effects take up, which makes its regression generalized.

A column that varies within groups is then compared mostly within them, and one that does not is
compared between them.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from sebr_jax.frames.reports.correction.sample import GroupTerm

_TOLERANCE = 1e-12
"""Conjugate gradients stop at this relative residual.
It is tight because what large group effects leave of a column is a small difference."""


def indicators(codes: np.ndarray) -> sparse.csr_array:
    """The matrix that sums rows by their codes."""
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))


def group_effects(D: np.ndarray, weights: np.ndarray, factors: list[GroupTerm]) -> np.ndarray:
    """The part of each column that the groups' effects would take up.

    A factorization would fill in where factors are crossed, so it is found by conjugate gradients.
    """
    blocks = [indicators(each.level) * values for each in factors for values in each.values.T]
    Z = sparse.vstack(blocks).tocsr()
    precision = (Z * weights) @ Z.T + sparse.eye_array(Z.shape[0])
    guess = sparse.diags_array(1 / precision.diagonal())
    sums = Z @ (weights[:, None] * D)
    return Z.T @ np.transpose([cg(precision, each, rtol=_TOLERANCE, M=guess)[0] for each in sums.T])

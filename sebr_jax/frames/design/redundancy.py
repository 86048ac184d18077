"""Columns that a term generates but the training rows cannot tell from the others."""

from dataclasses import dataclass

import numpy as np

_INDEPENDENT = 1e-6
"""A column is redundant if the others leave less than this share of its length.
The samplers demand a tenth of it."""
_ROUNDING = 1e-10
"""Relative to the numbers involved, a difference this small is rounding error."""
_MARGIN = 10
"""A new row may miss a relation by this many times the worst miss of a training row."""


@dataclass(frozen=True)
class Redundancy:
    """In every training row, the columns left out equal `intercepts + kept @ weights`.

    A new row that breaks this asks for a coefficient about which the data say nothing.
    """

    columns: list[int]
    terms: list[int]
    """The term that each came from."""
    intercepts: np.ndarray
    weights: np.ndarray
    tolerances: np.ndarray

    def kept(self, matrix: np.ndarray) -> np.ndarray:
        return np.delete(matrix, self.columns, axis=1)

    def broken(self, matrix: np.ndarray) -> np.ndarray:
        """Whether each row breaks the relation of each column left out."""
        kept = self.kept(matrix)
        miss = matrix[:, self.columns] - self.intercepts - kept @ self.weights
        return np.abs(miss) > self.tolerances + _ROUNDING * (np.abs(kept) @ np.abs(self.weights))


def dependent_columns(X: np.ndarray, varying: np.ndarray) -> np.ndarray:
    """A flag for each column that is collinear with those before it in the list `varying`."""
    dependent = np.zeros(X.shape[1], bool)
    # With more columns than rows, dependence is no column's fault, and a sparse model allows it.
    if 0 < len(varying) < len(X) - 1:
        dependent[varying] = ~_independent_columns(X[:, varying])
    return dependent


def _independent_columns(X: np.ndarray) -> np.ndarray:
    """Which columns, all varying, are not a constant plus a combination of those before them."""
    # R has the lengths and angles of the columns, in far fewer rows.
    R = np.asarray(np.linalg.qr(_unit_columns(X)[0], mode="r"))
    independent = np.abs(R.diagonal()) > _INDEPENDENT
    # R's diagonal is to be trusted only up to the first dependent column.
    start = len(R) if independent.all() else int(independent.argmin())
    basis, rank = np.eye(len(R)), start
    for j in range(start, len(R)):
        rest, known = R[:, j], basis[:rank]
        for _ in range(2):  # the second pass removes the rounding error of the first
            rest = rest - (known @ rest) @ known
        independent[j] = np.linalg.norm(rest) > _INDEPENDENT
        if independent[j]:
            basis[rank] = rest / np.linalg.norm(rest)
            rank += 1
    return independent


def _unit_columns(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns centred and of length one, and the lengths that they had."""
    largest = np.abs(X).max(axis=0)  # keeps the squares in range
    unit = (X - X.mean(axis=0)) / largest
    lengths = np.linalg.norm(unit, axis=0)
    unit /= lengths
    return unit, lengths * largest


def find(X: np.ndarray, terms: np.ndarray, generated: np.ndarray) -> Redundancy | None:
    """The columns to leave out, with their relation to the others; None if there are none.

    Args:
        terms: The number of each column's term.
        generated: Which columns may be left out. The user can drop any other, as the sampler says.
    """
    term_size = np.zeros(terms.max() + 1)
    np.maximum.at(term_size, terms, np.abs(X).max(axis=0))
    noise = _ROUNDING * term_size[terms]
    constant = np.ptp(X, axis=0) <= np.where(generated, noise, 0)
    varying = np.r_[np.flatnonzero(~constant & ~generated), np.flatnonzero(~constant & generated)]
    dependent = dependent_columns(X, varying)
    left_out = generated & (constant | dependent)
    if not left_out.any():
        return None

    weights = np.zeros((X.shape[1], left_out.sum()))
    if (left_out & dependent).any():
        used = ~constant & ~dependent
        unit, lengths = _unit_columns(X[:, used])
        targets = X[:, left_out & dependent]
        solution = np.linalg.lstsq(unit, targets - targets.mean(axis=0))[0]
        # A weight that is only rounding error would grow with a far new row.
        solution[np.abs(solution) < _ROUNDING * np.abs(solution).max(axis=0)] = 0
        weights[np.ix_(used, dependent[left_out])] = solution / lengths[:, None]
    rest = X[:, left_out] - X @ weights
    return Redundancy(
        columns=np.flatnonzero(left_out).tolist(),
        terms=terms[left_out].tolist(),
        intercepts=rest.mean(axis=0),
        weights=weights[~left_out],
        tolerances=_MARGIN * np.ptp(rest, axis=0) + noise[left_out],
    )

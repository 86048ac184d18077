"""Pad data sets of unequal size to one shape, for `jax.vmap`."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.batching import pad_rows
from sebr_jax.core.tracing import is_traced
from sebr_jax.core.typing import Data


class Stack(NamedTuple):
    """Data sets on the first axis, and their rows on the second."""

    X: np.ndarray
    """Covariates, (sets, n, p)."""
    y: np.ndarray
    """Responses, (sets, n)."""
    weights: np.ndarray
    """Zero for the rows that were added."""


def stack(data_sets: Iterable[Sequence[Data]]) -> Stack:
    """Pad data sets to the length of the longest, with rows of weight zero.

    Only shapes are checked: under `jax.vmap`, a data set with bad values gets `ok == False`.

    Args:
        data_sets: Each (X, y) or (X, y, weights), with the same columns in X.

    Returns:
        A named tuple of the NumPy arrays `X`, (sets, n, p), and `y` and `weights`, (sets, n).
    """
    sets: list[Stack] = []
    first_names = None
    for number, each in enumerate(data_sets):
        try:
            sets.append(_read(each))
            names = checks.column_names(each[0])
            first_names = first_names or names
            _require_same_columns(sets[-1].X, sets[0].X, names, first_names)
        except ValueError as error:
            raise ValueError(f"Data set {number}: {error}") from error
    if not sets:
        raise ValueError("data_sets is empty; pass a list of (X, y).")
    size = max(len(each.y) for each in sets)
    return Stack(
        X=np.stack([pad_rows(each.X, size) for each in sets]),
        y=np.stack([pad_rows(each.y, size) for each in sets]),
        weights=np.stack([np.pad(each.weights, (0, size - len(each.y))) for each in sets]),
    )


def _read(data_set: Sequence[Data]) -> Stack:
    if not isinstance(data_set, tuple | list) or len(data_set) not in (2, 3):
        raise ValueError("It must be (X, y) or (X, y, weights).")
    if is_traced(data_set):
        raise ValueError("It is traced; call stack outside jax.jit and jax.vmap.")
    X, y = checks.as_regression_data(*data_set[:2])
    if not len(y):
        raise ValueError("It has no rows.")
    if len(data_set) == 2 or data_set[2] is None:
        return Stack(X, y, np.ones(len(y)))
    weights = checks.as_vector(data_set[2], "weights").astype(float)
    checks.require_same_rows(weights, "weights", y, "y")
    checks.warn_if_shuffled(data_set[2], data_set[1], "weights")
    return Stack(X, y, weights)


def _require_same_columns(
    X: np.ndarray, first: np.ndarray, names: checks.Names, first_names: checks.Names
) -> None:
    if X.shape[1] != first.shape[1]:
        raise ValueError(f"X has {X.shape[1]} columns, but data set 0 has {first.shape[1]}.")
    if names and names != first_names:
        raise ValueError(f"X has the columns {names}, but an earlier one has {first_names}.")

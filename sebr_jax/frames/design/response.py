"""Decide whether a response is a number or one of some ordered labels."""

from typing import Any

import numpy as np
import pandas as pd

from sebr_jax.core.checks import warn
from sebr_jax.frames.columns.categories import known_codes
from sebr_jax.frames.columns.messages import MOST_LISTED
from sebr_jax.frames.design import factors
from sebr_jax.frames.design.factors import Category
from sebr_jax.frames.design.levels import Levels


def wanted(column: pd.Series) -> str | None:
    """How to read a column that is the response as it stands."""
    is_declared = isinstance(column.dtype, pd.CategoricalDtype)
    contents = pd.api.types.infer_dtype(column.cat.categories if is_declared else column)
    if contents == "boolean":
        return "category"
    if is_declared and not column.cat.ordered and contents in ("integer", "floating"):
        return "number"
    return None


def levels_of(value: Any, name: str, is_categorical: bool) -> Levels | None:
    """The levels of an evaluated response, or None if it is a number.

    Args:
        is_categorical: Whether its column lists its categories, even if it calls them unordered.
    """
    if isinstance(value, Category):
        labels = value.order or _natural_order(value.levels, name, is_categorical)
        codes = known_codes(value.values, labels, name)
    elif factors.width(value).columns != 1:
        raise ValueError(f"The response must be one column, but {name} gives several.")
    elif getattr(value, "dtype", None) == np.bool_:
        labels, codes = [False, True], np.asarray(value, int)
    else:
        return None
    return counted(labels, codes, name, declared=bool(getattr(value, "order", None)))


def counted(labels: list[Any], codes: np.ndarray, name: str, declared: bool) -> Levels:
    counts = np.bincount(codes, minlength=len(labels))
    if np.count_nonzero(counts) < 2:
        raise ValueError(
            f"The response {name} is always {labels[codes[0]]!r}, so there is nothing to regress."
        )
    if unseen := [label for label, count in zip(labels, counts, strict=True) if not count]:
        warn(f"No row has {name} in {unseen[:MOST_LISTED]}, so the fit gives that no chance.")
    return Levels(labels, counts.tolist(), declared=declared)


def _natural_order(labels: list[Any], name: str, is_categorical: bool) -> list[Any]:
    if not any(isinstance(label, str) for label in labels):
        return sorted(labels)
    if len(labels) > 2:
        raise ValueError(
            f"The response {name} has {len(labels):,} labels in no declared order: {labels[:MOST_LISTED]}. "
            "If they have one, list them from least to greatest in pandas.Categorical(values, "
            "categories, ordered=True), a Polars Enum, or C(column, levels=[...]). If not, model "
            f"one against the rest, as in I({name} == {labels[0]!r})."
        )
    return labels if is_categorical else sorted(labels, key=lambda label: str(label).casefold())

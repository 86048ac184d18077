"""Columns of labels as pandas categories. Python runs once for each label, never for each row."""

import datetime
import numbers
import unicodedata
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from sebr_jax.frames.columns.messages import MOST_LISTED


def as_level(value: Any) -> Any:
    """A plain value that JSON can hold; None if missing. 1 and 1.0 are one level."""
    if isinstance(value, str):
        # Labels that look alike are one level, however their spaces and accents were typed.
        return " ".join(unicodedata.normalize("NFC", value).replace("\0", "").split()) or None
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return None
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Real | Decimal) and not isinstance(value, np.timedelta64):
        return int(value) if np.isfinite(float(value)) and value == int(value) else float(value)  # type: ignore[arg-type]
    return str(value).removesuffix(" 00:00:00") if isinstance(value, datetime.date) else str(value)


def as_category(column: pd.Series) -> pd.Series:
    """The column with plain labels: in their declared order, or else sorted with numbers first."""
    is_declared = isinstance(column.dtype, pd.CategoricalDtype)
    if is_declared:
        codes, distinct = column.cat.codes.to_numpy(), column.cat.categories
    else:
        try:
            codes, distinct = pd.factorize(column)
        except TypeError as error:
            raise ValueError(
                f"Column {column.name!r} must hold one value a row: {error}."
            ) from error
    labels = [as_level(value) for value in distinct.tolist()]
    levels = list(dict.fromkeys(label for label in labels if label is not None))
    if not is_declared:
        levels.sort(key=lambda level: (isinstance(level, str), level))
    return from_codes(_recoded(codes, labels, levels), levels)


def codes_among(category: pd.Series, levels: list[Any]) -> np.ndarray:
    """Each row's place in `levels`, or −1."""
    return _recoded(category.cat.codes.to_numpy(), category.cat.categories.tolist(), levels)


def known_codes(category: pd.Series, levels: list[Any], name: str) -> np.ndarray:
    """Each row's place in `levels`, where it must be."""
    codes = codes_among(category, levels)
    if (codes < 0).any():
        raise ValueError(
            f"Column {name!r} has the category {category.iloc[codes.argmin()]!r}, which the model "
            f"was not fitted to. It knows {levels[:MOST_LISTED]}. Recode or drop those rows."
        )
    return codes


def _recoded(codes: np.ndarray, labels: list[Any], levels: list[Any]) -> np.ndarray:
    place = {level: code for code, level in enumerate(levels)}
    # The code of a missing value, −1, picks the last entry.
    return np.array([*(place.get(label, -1) for label in labels), -1], np.int32)[codes]


def from_codes(codes: np.ndarray, levels: list[Any]) -> pd.Series:
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object)))


def rows_by_label(columns: list[pd.Series]) -> dict[tuple[Any, ...], np.ndarray]:
    """The positions of the rows with each combination of labels, in order. A missing label has none."""
    categories = [as_category(each).cat for each in columns]
    codes = np.column_stack([each.codes for each in categories])
    labelled = np.flatnonzero((codes >= 0).all(axis=1))
    if not len(labelled):
        return {}
    ordered = labelled[np.lexsort(codes[labelled].T[::-1])]
    starts = np.flatnonzero(np.diff(codes[ordered], axis=0).any(axis=1)) + 1
    levels = [each.categories.tolist() for each in categories]
    return {
        tuple(known[code] for known, code in zip(levels, codes[rows[0]], strict=True)): rows
        for rows in np.split(ordered, starts)
    }

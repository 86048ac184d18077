"""Columns of labels as pandas categories. Python runs once for each label, never for each row."""

import contextlib
import datetime
import numbers
import unicodedata
from collections import Counter, defaultdict
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from sebr_jax.frames.columns.floats import widened, widened_value
from sebr_jax.frames.columns.messages import MOST_LISTED


def as_level(value: Any) -> Any:
    """A plain value that JSON can hold; None if missing. 1 and 1.0 are one level."""
    value = widened_value(value)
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
    column, is_declared = widened(column), isinstance(column.dtype, pd.CategoricalDtype)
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


def require_distinct(levels: list[Any], name: Any) -> None:
    """Refuse labels such as 1 and "1", which print alike and would be fitted apart."""
    for text, count in Counter(map(str, levels)).most_common(1):
        if count > 1:
            raise ValueError(
                f"{name} has the label {text} twice, as in 1 and '1'; convert it to one type."
            )


def as_known(category: pd.Series, known: list[Any], name: str) -> pd.Series:
    """The category with each label that is a known one in another type, as "309" is 309, made so."""
    labels = category.cat.categories.tolist()
    unknown = set(labels).difference(known)
    if not unknown:
        return category
    by_value = defaultdict(list)
    for level in known:
        by_value[_value_of(level)].append(level)

    def match(label: Any) -> Any:
        # Two texts, such as "7" and "007", are two labels.
        twins = [each for each in by_value[_value_of(label)] if {type(each), type(label)} != {str}]
        if len(twins) > 1:
            raise ValueError(
                f"Column {name!r} has the {type(label).__name__} {label!r}, which could be any of "
                f"the fitted {type(twins[0]).__name__} labels {twins}. Convert it to that type."
            )
        return twins[0] if twins else label

    labels = [match(label) if label in unknown else label for label in labels]
    levels = list(dict.fromkeys(labels))
    return from_codes(_recoded(category.cat.codes.to_numpy(), labels, levels), levels)


def _value_of(label: Any) -> Any:
    """The number or truth value that a label stands for, or else the label."""
    if isinstance(label, float):
        # A float32 may have been widened bit for bit before it came here.
        with np.errstate(over="ignore"):
            narrow = np.float32(label)
        return widened_value(narrow) if float(narrow) == label else label
    if not isinstance(label, str):
        return label
    for number in (int, float):
        with contextlib.suppress(ValueError):
            return number(label)
    return {"true": True, "false": False}.get(label.casefold(), label)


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
    for column, known in zip(columns, levels, strict=True):
        require_distinct(known, column.name)
    return {
        tuple(known[code] for known, code in zip(levels, codes[rows[0]], strict=True)): rows
        for rows in np.split(ordered, starts)
    }

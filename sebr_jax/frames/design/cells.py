"""The columns of the parts that stand for levels: codes of groups or strata, and the indicators of a `by`."""

import zlib
from typing import Any

import numpy as np
import pandas as pd

from sebr_jax.frames.columns.categories import as_category, require_distinct
from sebr_jax.frames.design.factors import Category

KINDS = ("by", "group", "strata")
_UNSEEN_CODES = 2**23
"""Unseen levels share this many codes. Each code comes from a hash of the level's labels,
so that it is the same in every call."""


def _labels(value: Any, name: str) -> pd.Series:
    if isinstance(value, Category):
        return value.values
    if isinstance(value, dict) or np.ndim(value) != 1 or not np.isfinite(value).all():
        raise ValueError(f"{name} must give one label in every row, to be used as a factor.")
    return as_category(pd.Series(np.asarray(value)))


def cells_of(values: dict[str, Any], name: str) -> tuple[list[tuple[Any, ...]], np.ndarray]:
    """The combinations of labels that occur, in order, and each row's place among them."""
    labels = [_labels(each, name) for each in values.values()]
    for each in labels:
        require_distinct(each.cat.categories.tolist(), name)
    codes = np.column_stack([each.cat.codes for each in labels])
    distinct, place = np.unique(codes, axis=0, return_inverse=True)
    columns = (
        each.cat.categories[own].tolist() for each, own in zip(labels, distinct.T, strict=True)
    )
    return list(zip(*columns, strict=True)), place.ravel()


def stratum_label(cell: tuple[Any, ...]) -> str:
    return ", ".join(map(str, cell))


def is_number(value: Any) -> bool:
    """Whether a `by` multiplies its curve. With two values it is a factor, as a 0/1 column is."""
    return (
        not isinstance(value, Category | dict) and np.ndim(value) == 1 and len(np.unique(value)) > 2
    )


def learn(kind: str, values: dict[str, Any], name: str) -> tuple[list[tuple[Any, ...]], list[str]]:
    """The cells, and the names of the part's columns."""
    cells = cells_of(values, name)[0]
    if kind != "by":
        return cells, [name if kind == "group" else f"strata({name})"]
    return cells, [f"{name}[{label}]" for (label,) in cells]


def encode(
    kind: str, known: list[tuple[Any, ...]], values: dict[str, Any], name: str
) -> np.ndarray:
    cells, place = cells_of(values, name)
    numbers = {cell: number for number, cell in enumerate(known)}
    unseen = [cell for cell in cells if cell not in numbers]
    if unseen and kind == "by":
        raise ValueError(
            f"{name} has the category {unseen[0][0]!r}, for which no curve was fitted. "
            "Recode or drop those rows."
        )
    if unseen and kind == "strata":
        raise ValueError(
            f"The fit has no row in the stratum {name} = {stratum_label(unseen[0])}, so it has no g "
            "for it. Recode or drop those rows."
        )
    numbers |= {
        cell: len(known) + zlib.crc32(repr(cell).encode()) % _UNSEEN_CODES for cell in unseen
    }
    codes = np.array([numbers[cell] for cell in cells], float)[place, None]
    return codes if kind != "by" else (codes == np.arange(len(known))).astype(float)

"""From Polars to pandas without pyarrow, which Polars' own conversion needs."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd


def from_polars(frame: Any, needed: Iterable[str] | None) -> pd.DataFrame:
    frame = frame.lazy()
    names = list(dict.fromkeys(needed or ()))
    available = set(frame.collect_schema().names())
    if names and available.issuperset(names):
        frame = frame.drop(available.difference(names))
    return pd.DataFrame({each.name: _converted(each) for each in frame.collect()})


def _converted(column: Any) -> Any:
    import polars as pl

    dtype = column.dtype
    if dtype.is_float():
        return column.cast(float).to_numpy()
    if dtype == pl.Boolean:
        return pd.arrays.BooleanArray(column.fill_null(False).to_numpy(), _nulls(column))
    # Integers stay integers, as long labels would merge in a float. NumPy has none of 128 bits.
    if dtype.is_integer() and not str(dtype).endswith("128"):
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), _nulls(column))
    if dtype == pl.Datetime and dtype.time_zone:
        return pd.Series(column.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    if dtype in (pl.Date, pl.Datetime, pl.Duration):
        return column.to_numpy()
    if dtype == pl.Enum:
        return _categorical(column, ordered=True)
    if dtype in (pl.String, pl.Categorical):
        text = column.cast(pl.String)
        labels = _categorical(text.cast(pl.Enum(text.drop_nulls().unique().sort())), ordered=False)
        # Text is not yet declared a category: it may be numbers or dates that were misread.
        return labels if dtype == pl.Categorical else pd.Series(np.asarray(labels), dtype=object)
    return pd.Series(column.to_list(), dtype=object)


def _nulls(column: Any) -> np.ndarray:
    return column.is_null().to_numpy()


def _categorical(enum: Any, ordered: bool) -> pd.Categorical:
    codes = enum.to_physical().cast(int).fill_null(-1).to_numpy()
    return pd.Categorical.from_codes(codes, enum.dtype.categories.to_list(), ordered=ordered)

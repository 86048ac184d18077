"""From Polars to pandas without pyarrow, which Polars' own conversion needs."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd


def from_polars(frame: Any, needed: Iterable[str] | None) -> pd.DataFrame:
    import polars as pl

    frame, names = frame.lazy(), set(needed or ())
    available = frame.collect_schema().names()
    if names and names.issubset(available):
        # By position, since Polars takes a name such as "*" or "^a$" for a pattern.
        frame = frame.select(pl.nth([available.index(name) for name in names]))
    return pd.DataFrame({each.name: _converted(each.alias("")) for each in frame.collect()})


def _converted(column: Any) -> Any:
    import polars as pl

    dtype = column.dtype
    if dtype.is_float():
        return column.to_numpy()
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

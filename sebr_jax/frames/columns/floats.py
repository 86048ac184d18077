"""Widen float32 and float16 to the decimals that they print as.

Widened bit for bit, a float32 dose of 0.2 would be 0.20000000298: above the 0.2 of a formula, and
another label than the 0.2 of a new row.
"""

from typing import Any

import numpy as np
import pandas as pd

from sebr_jax.core.threads import side_by_side

_EXTRA_DIGITS = 3
"""With this many digits beyond those that a float always keeps, every value has its own decimal."""
_POWERS = 10.0 ** np.arange(60)
"""These powers of ten are enough to reach the last digit of the least float32."""
_CHUNK = 2**15
"""Values are converted about this many at a time, so that they stay in the cache through all the passes."""


def as_printed(values: np.ndarray) -> np.ndarray:
    """In float64, the shortest decimal that rounds to each value of a narrower vector."""
    chunks = np.array_split(values, len(values) // _CHUNK + 1)
    return np.concatenate(side_by_side(_shortest_decimals, chunks))


@np.errstate(all="ignore")
def _shortest_decimals(values: np.ndarray) -> np.ndarray:
    """Fewer digits come last, and so win. Zeros, infinities and NaN stay as they are."""
    wide, least = values.astype(float), np.finfo(values.dtype).precision
    magnitude = np.floor(np.log10(np.abs(wide))).astype(int)
    result = wide
    for digits in range(least + _EXTRA_DIGITS, least - 1, -1):
        places = digits - 1 - magnitude
        # Positive powers of ten are exact, and negative ones are not.
        up, down = _POWERS.take(places, mode="clip"), _POWERS.take(-places, mode="clip")
        decimals = np.rint(wide * up / down) * down / up
        result = np.where(decimals.astype(values.dtype) == values, decimals, result)
    return result


def widened_value(value: Any) -> Any:
    is_narrow = isinstance(value, np.float32 | np.float16)
    return as_printed(np.array([value])).item() if is_narrow else value


def widened(column: pd.Series) -> pd.Series:
    """The column with any narrow floats as they print, whether in NumPy, pandas or Arrow."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.rename_categories(pd.Index(widened(column.cat.categories.to_series())))
    if column.dtype == object and "float" in pd.api.types.infer_dtype(column):
        return column.map(widened_value)
    dtype = getattr(column.dtype, "numpy_dtype", getattr(column.dtype, "subtype", column.dtype))
    if dtype not in (np.float32, np.float16):
        return column
    values = as_printed(column.to_numpy(dtype, na_value=np.nan))
    return pd.Series(values, column.index, name=column.name)

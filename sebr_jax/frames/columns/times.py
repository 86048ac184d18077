"""Dates and durations as numbers of days."""

import numpy as np
import pandas as pd

UNITS = {
    "date": "days since 1970-01-01",
    "date with a time zone": "days since 1970-01-01 UTC",
    "duration": "days",
}
DATES = ("date", "date with a time zone")
_EPOCH = np.datetime64(0, "s")
_DAY = np.timedelta64(1, "D")


def kind_of(column: pd.Series) -> str | None:
    """One of `UNITS`, or None for any other column."""
    contents = pd.api.types.infer_dtype(column)
    if contents in ("timedelta", "timedelta64"):
        return "duration"
    if contents not in ("date", "datetime", "datetime64", "period"):
        return None
    if column.dtype == object:
        zoned = {getattr(each, "tzinfo", None) is not None for each in column.dropna().unique()}
    else:
        zoned = {isinstance(column.dtype, pd.DatetimeTZDtype) or _has_arrow_zone(column.dtype)}
    if len(zoned) > 1:
        raise ValueError(
            f"Column {column.name!r} has dates with and without a time zone; choose one."
        )
    return "date with a time zone" if True in zoned else "date"


def _has_arrow_zone(dtype: object) -> bool:
    return bool(getattr(getattr(dtype, "pyarrow_dtype", None), "tz", None))


def in_days(column: pd.Series, kind: str) -> np.ndarray:
    """A period counts from its start. Missing values become NaN."""
    if kind == "duration":
        return pd.TimedeltaIndex(column).to_numpy() / _DAY
    if pd.api.types.infer_dtype(column) == "period":
        column = pd.PeriodIndex(column).to_timestamp()
    instants = pd.DatetimeIndex(pd.to_datetime(column, utc=True)).tz_localize(None)
    return (instants.to_numpy() - _EPOCH) / _DAY

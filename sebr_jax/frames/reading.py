"""Read the columns of a data frame as numbers or categories, or refuse them by name."""

import datetime
import difflib
import numbers
import re
import unicodedata
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from sebr_jax.core import checks

_NUMBER = re.compile(
    r"""[(<>≤≥~='"]?\s*[-+−–]?\s*                                  # a sign
        (?:[A-Z]{0,3}[$€£¥₹]|[A-Z]{3}\s|USD|EUR|GBP|CHF|JPY)?\s*[-+−–]?  # a currency
        [.,]?\d[\d.,'’_\s]*(?:[eE][-+]?\d+)?                        # digits, with any separators
        (?:[^\s\d+-]{1,12}[23]?|-)?                               # a unit""",
    re.VERBOSE,
)
_DATE = re.compile(
    r"""(\d{4}[-/.]\d\d?[-/.]\d\d? | \d\d?[-/.]\d\d?[-/.]\d{2,4} | \d{4}-(0[1-9]|1[0-2]) | \d{4}-?Q[1-4]
        | \d\d?:\d\d(:\d\d)?
        | (\d\d?[-\s])?(Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)[a-z]*\.?(\s\d\d?,)?[-\s,]+\d{2,4}
    )([\sT]\d.*)?""",
    re.VERBOSE,
)


def as_frame(frame: Any) -> pd.DataFrame:
    """A pandas frame with text column names, from pandas, Polars or a dict of columns."""
    if type(frame).__module__.startswith("polars") and hasattr(frame, "lazy"):
        frame = pd.DataFrame({each.name: _from_polars(each) for each in frame.lazy().collect()})
    elif isinstance(frame, Mapping):
        frame = pd.DataFrame(frame, index=[0] if all(map(np.isscalar, frame.values())) else None)
    elif isinstance(frame, pd.Series):
        frame = frame.to_frame().T
    elif not isinstance(frame, pd.DataFrame):
        raise ValueError(f"Expected a pandas or Polars data frame, not {type(frame).__name__}.")
    return frame.set_axis([str(name) for name in frame.columns], axis=1)


def _from_polars(column: Any) -> Any:
    """Without pyarrow, which Polars' own conversion needs."""
    if column.dtype.is_numeric():
        return column.cast(float).to_numpy()
    if str(column.dtype).startswith(("Enum", "Categorical")):
        ordered = (
            column.dtype.categories.to_list() if str(column.dtype).startswith("Enum") else None
        )
        return pd.Categorical(column.to_list(), ordered)
    return pd.Series(column.to_list(), dtype=object)


def missing_column(name: str, available: Iterable[str]) -> ValueError:
    names = list(available)
    folded = {each.strip().casefold(): each for each in names}
    close = difflib.get_close_matches(name.casefold(), folded, n=1)
    hint = f"Did you mean {folded[close[0]]!r}?" if close else f"It has {names[:20]}."
    if any(name in each and re.search("[;\t|]", each) for each in names):
        hint = "Its header was not split: pass the file's separator to read_csv, as in sep=';'."
    elif any(each.startswith("Unnamed: ") for each in names) and not close:
        hint += " If there are lines above the header, pass skiprows to read_csv."
    return ValueError(f"The data frame has no column {name!r}. {hint}")


def read_column(frame: pd.DataFrame, name: str, wanted: str | None) -> pd.Series:
    """Floats with NaN, or a pandas category, on a plain index.

    Args:
        wanted: "number", "category", or None to go by the contents.
    """
    if name not in frame.columns:
        raise missing_column(name, frame.columns)
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"The data frame has several columns named {name!r}; rename them.")
    if isinstance(column.dtype, pd.CategoricalDtype) and wanted != "number":
        levels = [_as_level(level) for level in column.cat.categories]
        return _as_category(
            column, list(dict.fromkeys(level for level in levels if level is not None))
        )
    if column.dtype.kind in "biuf" and wanted != "category":
        return _finite(column.to_numpy(float, na_value=np.nan), name, frame.index)

    values = [_as_level(value) for value in column.astype(object)]
    present = {value for value in values if value is not None}
    if wanted == "category":
        return _as_category(
            column, sorted(present, key=lambda level: (isinstance(level, str), level))
        )
    text = [value for value in present if isinstance(value, str)]
    if not text:
        return _finite(np.array(values, float), name, frame.index)
    dates = [value for value in text if _DATE.fullmatch(value)]
    if (
        2 * len(dates) >= len(present)
        or column.dtype.kind in "mM"
        or column.dtype.name.startswith("period")
    ):
        raise ValueError(
            f"Column {name!r} holds dates or times, such as {min(dates or text)!r}. Convert it to a "
            f"number, such as days since the start, or write C({name}) for one level per value."
        )
    if (
        wanted == "number"
        or 2 * sum(map(_looks_numeric, present)) >= len(present)
        or _mostly_numeric(values)
    ):
        raise _not_numbers(name, values, frame.index)
    _warn_of_likely_typos(name, sorted(text))
    return _as_category(column, sorted(present, key=str))


def _warn_of_likely_typos(name: str, labels: list[str]) -> None:
    """They are not merged, because labels such as the genotypes AA and Aa really differ."""
    seen: dict[str, str] = {}
    for label in labels:
        twin = seen.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip("."), label)
        if twin != label:
            checks.warn(
                f"Column {name!r} has the labels {twin!r} and {label!r}, which are fitted as two "
                f"levels. Recode them if they are one, or write C({name}) if they are not."
            )
            return


def _as_level(value: Any) -> Any:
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


def _as_category(column: pd.Series, levels: list[Any]) -> pd.Series:
    codes = {level: code for code, level in enumerate(levels)}
    numbered = np.array([codes.get(_as_level(value), -1) for value in column.astype(object)], int)
    return from_codes(numbered, levels)


def from_codes(codes: np.ndarray, levels: list[Any]) -> pd.Series:
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object)))


def _looks_numeric(value: Any) -> bool:
    return not isinstance(value, str) or bool(_NUMBER.fullmatch(value))


def _mostly_numeric(values: list[Any]) -> bool:
    present = [value for value in values if value is not None]
    return 2 * sum(map(_looks_numeric, present)) > len(present)


def _not_numbers(name: str, values: list[Any], index: pd.Index) -> ValueError:
    is_text = np.array([isinstance(value, str) for value in values])
    unreadable = (
        is_text & pd.to_numeric(pd.Series(values, dtype=object), errors="coerce").isna().to_numpy()
    )
    row = int(np.argmax(unreadable if unreadable.any() else is_text))
    return ValueError(
        f"Column {name!r} should hold numbers, but has text such as {values[row]!r} in row "
        f"{index[row]}. Convert it (pandas.to_numeric, or read_csv's decimal, thousands and "
        f"na_values), or fit with C({name}) if it really is a category."
    )


def _finite(values: np.ndarray, name: str, index: pd.Index) -> pd.Series:
    if np.isinf(values).any():
        raise ValueError(
            f"Column {name!r} is infinite in row {index[np.isinf(values).argmax()]}; fix or drop it."
        )
    return pd.Series(values)

"""Read the columns of a data frame as numbers, days or categories, or refuse them by name."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sebr_jax.core import checks
from sebr_jax.frames.columns import times
from sebr_jax.frames.columns.categories import as_category
from sebr_jax.frames.columns.floats import widened
from sebr_jax.frames.columns.messages import in_formula, suggestion
from sebr_jax.frames.columns.polars_columns import from_polars

_NUMBER = re.compile(
    r"""[(<>≤≥~='"]?\s*[-+−–]?\s*                                  # a sign
        (?:[A-Z]{0,3}[$€£¥₹]|[A-Z]{3}\s|USD|EUR|GBP|CHF|JPY)?\s*[-+−–]?  # a currency
        [.,]?\d[\d.,'’_\s]*(?:[eE][-+]?\d+)?                        # digits, with any separators
        (?P<unit>[^\s\d+-]{1,12}[23]?|-)?                           # a unit""",
    re.VERBOSE,
)
_NUMBERED_LABEL = re.compile(
    r"""\d+(?:[_:=)]|\.\s)\s*[^\W\d_].*  # a code and its meaning, as in 1_Good
        | \d+(?:st|nd|rd|th)              # a rank
        | \(.*,.*\]                       # a bin of pandas.cut""",
    re.VERBOSE,
)
_BOUNDS = ("<", ">", "≤", "≥")
_DATE = re.compile(
    r"""(\d{4}[-/.]\d\d?[-/.]\d\d? | \d\d?[-/.]\d\d?[-/.]\d{2,4} | \d{4}-(0[1-9]|1[0-2]) | \d{4}-?Q[1-4]
        | \d\d?:\d\d(:\d\d)?
        | (\d\d?[-\s])?(Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)[a-z]*\.?(\s\d\d?,)?[-\s,]+\d{2,4}
    )([\sT]\d.*)?""",
    re.VERBOSE,
)
_UNNAMED = re.compile(r"Unnamed: \d")
"""What `read_csv` calls a column with no header."""
_NUMERIC_OBJECTS = ("boolean", "decimal", "floating", "integer", "mixed-integer-float")

_ARROW_TYPES = {
    "string_view": "large_string",
    "binary_view": "large_binary",
    "dictionary<values=float": "float",
}


class Column(NamedTuple):
    values: pd.Series
    """Floats with NaN, or a pandas category, on a plain index."""
    kind: str
    """"number", "category", or one of `times.UNITS`."""


def as_frame(frame: Any, needed: Iterable[str] | None = None) -> pd.DataFrame:
    """A pandas frame with text column names, from pandas, Polars or a dict of columns.

    Args:
        needed: If a Polars frame has all these columns, no others are converted.
    """
    if type(frame).__module__.startswith("polars") and hasattr(frame, "lazy"):
        frame = from_polars(frame, needed)
    elif isinstance(frame, Mapping):
        is_one_row = all(map(pd.api.types.is_scalar, frame.values()))
        frame = pd.DataFrame(frame, index=[0] if is_one_row else None)
    elif isinstance(frame, pd.Series):
        frame = frame.to_frame().T
    elif not isinstance(frame, pd.DataFrame):
        raise ValueError(f"Expected a pandas or Polars data frame, not {type(frame).__name__}.")
    frame = frame.set_axis([str(name) for name in frame.columns], axis=1)
    for number, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.ArrowDtype):
            frame.isetitem(number, _plain_arrow(frame.iloc[:, number].array))
    return frame


def _plain_arrow(array: Any) -> Any:
    """An Arrow array without views, which pandas cannot index, or a dictionary that hides float32."""
    plain = _ARROW_TYPES.get(str(array.dtype.pyarrow_dtype).partition(",")[0])
    return type(array)(array.__arrow_array__().cast(plain)) if plain else array


def as_labels(values: Any, name: str) -> pd.Series:
    """An argument with a label for each row, as a column of that name."""
    values = pd.Series(values) if isinstance(values, pd.Categorical) else values
    is_series = isinstance(values, pd.Series)
    # NumPy would turn a list of numbers with one string into all strings.
    dtype = object if isinstance(values, list | tuple) else None
    column = (
        values if is_series else pd.Series(np.asarray(values, dtype).reshape(-1)).infer_objects()
    )
    return as_frame(column.to_frame(name))[name]


def warn_if_reordered(values: Any, name: str, index: pd.Index | None) -> None:
    """Warn of a pandas argument whose order is not the rows'. A loaded fit has no `index`."""
    if not isinstance(values, pd.Series | pd.DataFrame):
        return
    if index is None and not values.index.is_monotonic_increasing:
        checks.warn(
            f"The index of {name} is not sorted, and a loaded fit has no labels to match it to. "
            f"Rows are paired by position; if that is right, pass {name}.to_numpy()."
        )
    if index is not None and not values.index.equals(index) and values.index.isin(index).all():
        checks.warn(
            f"{name} and the frame have the same index labels in different orders. Rows are paired "
            f"by position; to pair them by label, put {name} in the frame's order with .loc."
        )


def column_name(name: str, frame: pd.DataFrame) -> str:
    """The name as the frame has it: accents can be typed in two ways, and Python rewrites one."""
    if name in frame.columns:
        return name

    def normal(text: str) -> str:
        return unicodedata.normalize("NFKC", text).strip()

    return next((each for each in frame.columns if normal(each) == normal(name)), name)


def missing_column(name: str, available: Iterable[str]) -> ValueError:
    names = list(available)
    hint = suggestion(name, names)
    if any(name in each and re.search("[;\t|]", each) for each in names):
        hint = "Its header was not split: pass the file's separator to read_csv, as in sep=';'."
    elif hint.startswith("It has") and (len(names) == 1 or any(map(_UNNAMED.match, names))):
        hint += " If there are lines above the header, pass skiprows to read_csv."
    return ValueError(f"The data frame has no column {name!r}. {hint}")


def find_column(frame: pd.DataFrame, name: str) -> pd.Series:
    name = column_name(name, frame)
    if name not in frame.columns:
        raise missing_column(name, frame.columns)
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"The data frame has several columns named {name!r}; rename them.")
    return column


def blank_columns(frame: pd.DataFrame) -> list[str]:
    """Those with no header and no value, which a separator at the end of each line gives."""
    unnamed = filter(_UNNAMED.match, frame.columns)
    return [name for name in unnamed if frame[name].isna().to_numpy().all()]


def names_in_by(by: Any) -> tuple[str, ...]:
    """The names of the columns that an argument `by` lists."""
    names = list(by) if isinstance(by, list | tuple | pd.Index) else [by]
    if not names or not all(isinstance(each, str) for each in names):
        raise ValueError(f"by must be a column's name or a list of them, not {by!r:.80}.")
    if len(set(names)) < len(names):
        raise ValueError(f"by names a column twice: {names}.")
    return tuple(names)


def read_column(column: pd.Series, wanted: str | None, is_end: bool = False) -> Column:
    """Read a named column.

    Args:
        wanted: "category"; "number", which dates also satisfy; or None to go by the contents.
        is_end: Whether it holds the ends of intervals, which may be infinite.
    """
    column, is_declared = widened(column), isinstance(column.dtype, pd.CategoricalDtype)
    if wanted == "category" or (is_declared and wanted is None):
        return Column(as_category(column), "category")
    if is_declared:
        column = column.astype(object)
    if kind := times.kind_of(column):
        return Column(pd.Series(times.in_days(column, kind)), kind)
    if column.dtype.kind in "biuf" or pd.api.types.infer_dtype(column) in _NUMERIC_OBJECTS:
        values = column.to_numpy(float, na_value=np.nan)
        return Column(pd.Series(values) if is_end else _finite(values, column), "number")

    labels = as_category(column)
    if not any(isinstance(label, str) for label in labels.cat.categories):
        return Column(_finite(labels.astype(float).to_numpy(), column), "number")
    _refuse_dates_as_text(column, labels)
    if wanted == "number" or _mostly_numeric(labels):
        raise _not_numbers(column, labels)
    warn_of_likely_typos(column, in_terms=True)
    return Column(labels.cat.reorder_categories(sorted(labels.cat.categories, key=str)), "category")


def read_as_fitted(column: pd.Series, kind: str, is_end: bool = False) -> pd.Series:
    """Read new rows of a column whose kind is known."""
    values, found = read_column(column, "category" if kind == "category" else "number", is_end)
    if found != kind and values.notna().any():
        raise ValueError(
            f"Column {column.name!r} held a {kind} when the model was fitted, but now holds a "
            f"{found}. Convert it."
        )
    return values


def warn_of_likely_typos(column: pd.Series, in_terms: bool = False) -> None:
    """Warn of labels such as "Clinic 3" and "clinic 3", unless the column has declared them."""
    if column.dtype.kind in "biufmM" or isinstance(column.dtype, pd.CategoricalDtype):
        return
    if_distinct = f"write C({in_formula(column.name)})" if in_terms else "make it categorical"
    labels = as_category(column).cat.categories
    checks.warn_of_likely_typos(labels, f"Column {column.name!r}", if_distinct)


def _refuse_dates_as_text(column: pd.Series, labels: pd.Series) -> None:
    distinct = labels.cat.categories.tolist()
    dates = [label for label in distinct if isinstance(label, str) and _DATE.fullmatch(label)]
    if 2 * len(dates) >= len(distinct):
        raise ValueError(
            f"Column {column.name!r} holds dates or times as text, such as {min(dates)!r}. Convert "
            "it with pandas.to_datetime, giving the format, or with pandas.to_timedelta; or write "
            f"C({in_formula(column.name)}) for one level per value."
        )


def _mostly_numeric(labels: pd.Series) -> bool:
    """Whether half of the labels look like numbers, or most of the rows."""
    numeric = _look_like_numbers(labels.cat.categories.tolist())
    return numeric.mean() >= 0.5 or numeric[labels.dropna().cat.codes].mean() > 0.5


def _look_like_numbers(labels: list[Any]) -> np.ndarray:
    """Which labels are numbers, perhaps with a bound, a currency, separators or a unit."""
    matches = {
        label: match
        for label in labels
        if isinstance(label, str)
        and (match := _NUMBER.fullmatch(label))
        and not _NUMBERED_LABEL.fullmatch(label)
    }
    units = {match["unit"] for match in matches.values()}
    # Measurements share their unit, but in "1 Good" and "2 Fair" each number has its own word.
    are_codes = len(units) == len(matches) > 1 and all(each and each.isalpha() for each in units)
    # With no number between them, "<18" and ">65" name the outermost bands.
    are_bands = all(label.startswith(_BOUNDS) for label in matches)
    if (are_codes or are_bands) and all(isinstance(label, str) for label in labels):
        matches = {}
    return np.array([not isinstance(label, str) or label in matches for label in labels])


def _not_numbers(column: pd.Series, labels: pd.Series) -> ValueError:
    """An error that shows the cell least like a number."""
    distinct = labels.cat.categories
    text = np.array([isinstance(label, str) for label in distinct])
    unreadable = text & pd.to_numeric(distinct, errors="coerce").isna()
    words = unreadable & ~_look_like_numbers(distinct.tolist())
    row = labels.isin(
        distinct[next(each for each in (words, unreadable, text) if each.any())]
    ).argmax()
    fix = "Convert it (pandas.to_numeric, or read_csv's decimal, thousands and na_values)"
    found = f"has text such as {labels[row]!r} in row {column.index[row]}."
    if not unreadable.any():
        found = (
            "has them as text. A row of units under the header does that, even once it is "
            "dropped; pass skiprows=[1] to read_csv."
        )
    elif row == 0 and labels.isin(distinct[words]).sum() == 1 < len(labels):
        found += " If that is a row of units under the header, pass skiprows=[1] to read_csv."
    return ValueError(
        f"Column {column.name!r} should hold numbers, but {found} {fix}, or fit with "
        f"C({in_formula(column.name)}) if it really is a category."
    )


def _finite(values: np.ndarray, column: pd.Series) -> pd.Series:
    if np.isinf(values).any():
        row = column.index[np.isinf(values).argmax()]
        raise ValueError(f"Column {column.name!r} is infinite in row {row}; fix or drop it.")
    return pd.Series(values)

"""Turn what users pass into arrays and numbers, or say what is wrong with it."""

import contextlib
import difflib
import itertools
import math
import numbers
import os
import sys
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sebr_jax.core.tracing import is_traced, namespace, widen
from sebr_jax.core.typing import Data

Names = tuple[Any, ...] | None
"""The names of columns; None stands for one without."""

_HEADROOM = 1e3
"""The precision must leave this factor to spare, since predictions need about three digits of
the spread of y, and as many above its largest value."""
JUST_BELOW_ZERO = -float(np.finfo(np.float32).tiny)
"""A check that takes this as its strict lower limit accepts 0, but no negative number."""
_BULK = 0.1, 0.9
"""The spread of y is judged between these quantiles, so that outliers do not hide a narrow one."""


class FitWarning(UserWarning):
    """The fit was returned, but something about it needs the user's attention."""


_gathered: ContextVar[list[str] | None] = ContextVar("gathered", default=None)


@contextlib.contextmanager
def gathering_warnings() -> Iterator[list[str]]:
    """List what `warn` would say. Unlike `warnings.catch_warnings`, this is safe in threads."""
    messages: list[str] = []
    token = _gathered.set(messages)
    try:
        yield messages
    finally:
        _gathered.reset(token)


def warn(message: str) -> None:
    """Warn at the first caller outside this package and its decorators."""
    if (messages := _gathered.get()) is not None:
        messages.append(message)
        return
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith((package, contextlib.__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


def nearest(given: Any, known: Iterable[Any]) -> list[Any]:
    """The known name or label that is spelt most like the given one, if any is close."""
    folded = {str(each).strip().casefold(): each for each in known}
    return [folded[each] for each in difflib.get_close_matches(str(given).casefold(), folded, n=1)]


def warn_of_likely_typos(labels: Iterable[Any], holder: str, if_distinct: str) -> None:
    """Warn of distinct labels that differ only in case, spaces, letter width or a full stop.

    They are not merged, because labels such as the genotypes AA and Aa really differ.
    """
    seen: dict[str, str] = {}
    for label in sorted(str(each) for each in labels if isinstance(each, str)):
        words = unicodedata.normalize("NFKC", label).casefold().split()
        twin = seen.setdefault(" ".join(words).rstrip("."), label)
        if twin != label:
            warn(
                f"{holder} has the labels {twin!r} and {label!r}, which are fitted as two levels. "
                f"Recode them if they are one, or {if_distinct} if they are not."
            )
            return


def warn_of_typos_in(labels: Data, name: str) -> None:
    """For an array with a label for each row. A categorical one has declared its labels."""
    is_declared = str(getattr(labels, "dtype", "")).casefold().startswith(("categor", "enum"))
    if (
        not is_declared
        and not is_traced(labels)
        and (array := np.asarray(labels)).dtype.kind in "OUT"
    ):
        warn_of_likely_typos(set(array.ravel().tolist()), name, "pass integer codes")


def column_names(values: Data) -> Names:
    """The column names of a data frame, if they are all text."""
    columns = getattr(values, "columns", None)
    if columns is None or not all(isinstance(name, str) for name in columns):
        return None
    return tuple(columns)


def joined_names(*parts: Data) -> Names:
    """The names of several matrices side by side, if any of them has names."""
    given = [each for each in parts if each is not None]
    if not any(map(column_names, given)):
        return None
    names = (column_names(each) or [None] * as_rows(each, "").shape[1] for each in given)
    return tuple(itertools.chain(*names))


def column_label(index: int, names: Names) -> str:
    return repr(names[index]) if names else str(index)


def column_number(given: Any, argument: str, names: Names, count: int) -> int:
    """The place of a column of X that is given by its name or its number, which may be negative."""
    if is_traced(given):
        raise ValueError(f"{argument} cannot be traced; make it a static argument.")
    if isinstance(given, str) and names and given in names:
        return names.index(given)
    is_number = isinstance(given, numbers.Integral) and not isinstance(given, bool)
    if is_number and -count <= given < count:
        return int(given) % count
    close = nearest(given, names or ())
    hint = f"Did you mean {close[0]!r}?" if close else f"Its columns are 0 to {count - 1}."
    raise ValueError(f"{argument} names {given!r}, which is no column of X. {hint}")


def as_numbers(values: Data, name: str) -> Any:
    """A numeric NumPy array in its own dtype, or a traced array. Missing values become NaN."""
    if is_traced(values) if isinstance(values, jax.Array) else _holds_tracer(values):
        traced = jnp.asarray(values)
        return traced.astype(int) if traced.dtype == bool else traced
    if values is None:
        raise ValueError(f"{name} is None; pass an array of numbers.")
    if hasattr(values, "toarray"):
        raise ValueError(f"{name} is a sparse matrix; pass {name}.toarray().")
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"The rows of {name} differ in length; make it rectangular.") from error
    if array.dtype.kind in "iu" or array.dtype in (np.float32, np.float64):
        return array
    if array.dtype.kind == "b" or jnp.issubdtype(array.dtype, jnp.floating):
        return array.astype(np.float64)
    if array.dtype.kind in "mM":
        raise ValueError(f"{name} holds dates or durations; convert them to numbers, such as days.")
    # Ask for objects again: NumPy turns a list of numbers with one string into all strings.
    return _objects_as_numbers(np.asarray(values, dtype=object), name, column_names(values))


def _holds_tracer(values: Data) -> bool:
    return isinstance(values, list | tuple) and is_traced(values)


def is_missing(value: Any) -> bool:
    """Whether this is None, NaN, or the missing value of pandas."""
    return value is None or type(value).__name__ == "NAType" or bool(value != value)


def _objects_as_numbers(array: np.ndarray, name: str, names: Names) -> np.ndarray:
    result = np.empty(array.shape)
    for index, value in np.ndenumerate(array):
        if value is None or type(value).__name__ == "NAType":
            result[index] = np.nan
        elif isinstance(value, numbers.Real | np.bool_) or type(value).__name__ == "Decimal":
            result[index] = float(value)
        else:
            kind = "text" if isinstance(value, str | bytes) else type(value).__name__
            raise ValueError(
                f"{name} must be numeric, but holds {kind} ({value!r}){_place(index, names)}. "
                "Convert it to numbers, or use sebr_jax.fit, which encodes categories."
            )
    return result


def _place(index: Sequence[int], names: Names) -> str:
    row = f" in row {index[0]}" if len(index) else ""
    return row + (f", column {column_label(index[1], names)}" if len(index) > 1 else "")


def require(valid: Any, values: Any, name: str, fix: str, names: Names = None) -> None:
    """Raise at the first entry of `values` that is not `valid`. Traced entries pass."""
    if is_traced(valid) or np.all(valid):
        return
    index = np.unravel_index(np.argmin(valid), np.shape(valid))
    value = np.broadcast_to(values, np.shape(valid))[index]
    shown = "NaN" if np.isnan(value) else f"{value:.10g}"
    raise ValueError(f"{name} is {shown}{_place([int(i) for i in index], names)}. {fix}")


def require_finite(values: Any, name: str, names: Names = None, absent: Any = None) -> None:
    """Rows that are `absent` may hold anything."""
    if is_traced(values, absent):
        return
    valid = np.isfinite(values)
    if absent is not None:
        valid = (valid.T | absent).T
    fix = "All values must be finite: drop or fill the rows with NaN or inf."
    require(valid, values, name, fix, names)


def as_vector(values: Data, name: str) -> Any:
    """A 1-D array, from a scalar, a vector or a single column."""
    array = as_numbers(values, name)
    if array.ndim > 2 or (array.ndim == 2 and array.shape[1] != 1):
        raise ValueError(f"{name} must be a vector or one column, but has shape {array.shape}.")
    return array.reshape(-1)


def as_matrix(values: Data, name: str) -> Any:
    """A finite 2-D array; a vector is one column."""
    matrix = as_rows(values, name)
    require_finite(matrix, name, column_names(values))
    return matrix


def as_rows(values: Data, name: str) -> Any:
    """A 2-D array, whose values are not checked; a vector is one column."""
    array = as_numbers(values, name)
    if array.ndim not in (1, 2):
        raise ValueError(
            f"{name} must have one row per observation, but has shape {array.shape}. "
            "For a stack of data sets, call the function under jax.vmap."
        )
    return array[:, None] if array.ndim == 1 else array


def as_regression_data(X: Data, y: Data, name: str = "X") -> tuple[Any, Any]:
    """A matrix and a response with the same rows. Their values are not checked."""
    response, matrix = as_numbers(y, "y"), as_rows(X, name)
    if response.ndim == 2 and response.shape[1] > 1 and matrix.shape[1] == 1:
        raise ValueError(
            f"y has {response.shape[1]} columns and {name} has one, so they look swapped. "
            f"The order is (key, {name}, y)."
        )
    response = as_vector(response, "y")
    require_same_rows(matrix, name, response, "y")
    if matrix.shape[1] == 0:
        raise ValueError(f"{name} has no columns; pass at least one covariate.")
    warn_if_shuffled(X, y, name)
    return matrix, response


def warn_if_shuffled(values: Data, y: Data, name: str) -> None:
    first, second = (getattr(each, "index", None) for each in (values, y))
    if not all(hasattr(index, "equals") for index in (first, second)):
        return
    if not first.equals(second) and first.isin(second).all():  # type: ignore[union-attr]
        warn(
            f"{name} and y have the same index labels in different orders. Rows are paired by "
            f"position; to pair them by label, pass y.loc[{name}.index]."
        )


def require_same_rows(first: Any, first_name: str, second: Any, second_name: str) -> None:
    first_rows, second_rows = np.shape(first)[0], np.shape(second)[0]
    if first_rows != second_rows:
        raise ValueError(
            f"{first_name} has {first_rows} rows but {second_name} has {second_rows}; "
            "they must have the same length, one row per observation."
        )


def working_dtype(*arrays: Any) -> np.dtype:
    """JAX's default float, unless every floating-point input is float32."""
    floats = {array.dtype for array in arrays if jnp.issubdtype(array.dtype, jnp.floating)}
    single = floats == {np.dtype(np.float32)}
    return np.dtype(np.float32 if single else jax.dtypes.canonicalize_dtype(np.float64))


def warn_if_unrepresentable(y: np.ndarray, dtype: Any) -> None:
    limits = np.finfo(dtype)
    low, high = np.quantile(widen(y), _BULK)
    if low == high:
        low, high = float(y.min()), float(y.max())
    blurred = high - low < _HEADROOM * max(limits.eps * max(abs(low), abs(high)), limits.tiny)
    if blurred or np.abs(widen(y)).max() > float(limits.max) / _HEADROOM:
        warn(
            f"{dtype} cannot represent the spread of y (mostly {low:.10g} to {high:.10g}), so "
            "predictions will be coarse or overflow. Shift or rescale y, or use float64."
        )


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    if is_traced(value):
        raise ValueError(f"{name} sets a shape, so it cannot be traced; make it a static argument.")
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, not {value!r}.")
    return int(value)


def as_choice(value: Any, name: str, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def as_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False (static under jit), not {value!r}.")
    return bool(value)


def as_scalar(value: Any, name: str, dtype: Any, lower: float = 0, upper: float = math.inf) -> Any:
    """A number strictly between two limits. A traced one becomes NaN outside them."""
    if is_traced(value) and jnp.ndim(value) == 0:
        return jnp.where((lower < value) & (value < upper), value, jnp.nan).astype(dtype)
    number = None if is_traced(value) or np.ndim(value) else np.asarray(value)
    if number is None or number.dtype.kind not in "iuf" or not lower < number < upper:
        limits = f"strictly between {lower:g} and {upper:g}"
        if lower == JUST_BELOW_ZERO:
            limits = "of 0 or more"
        raise ValueError(f"{name} must be one number {limits}, not {value!r}.")
    return number.astype(dtype)


def is_pair(value: Any) -> bool:
    """Without converting it, which would fail for two traced numbers."""
    return len(value) == 2 if isinstance(value, list | tuple) else np.shape(value) == (2,)


def interval_ends(level: Any) -> Any:
    """The two probabilities between which a central interval lies."""
    level = as_scalar(level, "level", float, upper=1)
    return namespace(level).stack([1 - level, 1 + level]) / 2

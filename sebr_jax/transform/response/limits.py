"""Read and check the two ends of censored rows, and the entries of rows that came into view late."""

from typing import Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.tracing import is_traced, namespace
from sebr_jax.core.typing import Data, Values


def as_ends(y: Values, upper: Data) -> tuple[Any, Any]:
    """Both as floats of one precision: the coarser, so that ends which were equal stay so."""
    ends = checks.as_vector(upper, "upper")
    checks.require_same_rows(ends, "upper", y, "y")
    single = np.float32 in (y.dtype, ends.dtype)
    dtype = np.float32 if single else float
    return y.astype(dtype), ends.astype(dtype)


def ends_are_valid(y: Values, upper: Values, present: Values) -> Any:
    """Raise at the first bad row, or under a trace give the verdict."""
    numpy = namespace(y, upper, present)
    absent = ~present
    fix = "A row that is open below has y=-inf, and one that is open above has upper=inf."
    rules = [
        (y < np.inf, y, "y", fix),
        (upper > -np.inf, upper, "upper", fix),
        (y <= upper, y, "y", "That is above `upper`: a row's lower end may not exceed its upper."),
    ]
    ok = np.True_
    for valid, values, name, advice in rules:
        checks.require(valid | absent, values, name, advice)
        ok = ok & numpy.all(valid | absent)
    if not is_traced(y, upper, present):
        _require_closed_rows(y[present], upper[present])
    return ok


def after_entry(y: Values, upper: Values, given: Data, present: Values) -> tuple[Any, Any, Any]:
    """The lower ends, none of them below its entry; the entries; and whether each row comes after its own."""
    entry = checks.as_vector(given, "entry")
    entry = namespace(entry).broadcast_to(entry, y.shape) if entry.size == 1 else entry
    checks.require_same_rows(entry, "entry", y, "y")
    numpy, entry = namespace(y, upper, entry, present), entry.astype(y.dtype)
    valid = (entry < numpy.where(upper < np.inf, upper, y)) | (entry == -np.inf) | ~present
    fix = (
        "A row must end after its entry. Drop a row that was followed for no time, and give one "
        "that was in view from the start the entry -inf."
    )
    checks.require(valid, entry, "entry", fix)
    return numpy.maximum(y, entry), entry, numpy.all(valid)


def _require_closed_rows(y: Values, upper: Values) -> None:
    for side, kind, is_open in (
        ("above", "right", upper == np.inf),
        ("below", "left", y == -np.inf),
    ):
        if is_open.all():
            raise ValueError(
                f"Every row is open {side} ({kind}-censored), so nothing says how far y goes or "
                "which rows are greater. A fit needs some rows that are exact, or closed on that side."
            )


def count_kinds(y: Data, upper: Data, weight: Data) -> dict[str, Data]:
    """The rows of each kind. One that is open on both sides counts as right-censored."""
    right, exact = upper == np.inf, y == upper
    left = (y == -np.inf) & ~right
    kinds = {
        "rows_exact": exact,
        "rows_right_censored": right,
        "rows_left_censored": left,
        "rows_interval_censored": ~(exact | right | left),
    }
    return {name: (weight * each).sum() for name, each in kinds.items()}

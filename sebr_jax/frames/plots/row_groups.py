"""Divide a plot's rows into the few groups that each get a curve."""

from typing import Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.frames.fitting.fitted import FrameFit
from sebr_jax.frames.plots.view import Fit, View

MOST_GROUPS = 8
"""A plot draws at most this many groups; more curves, with their bands, could not be told apart."""
_PARTS = 3
"""A numeric column with more values than `MOST_GROUPS` is cut into this many parts of equal size."""
_VALUE_DIGITS, _RANGE_DIGITS = 6, 4
"""A label gives a value, and the ends of a range, to this many digits, if they tell the groups apart."""
_MOST_DIGITS = 17
"""A label gains fewer than this many digits, which are enough to tell any two floats apart."""


def by_stratum(fit: Fit, X: Any) -> dict[Any, np.ndarray]:
    """The rows of each stratum, or of the largest if there are too many. It is empty without strata."""
    posterior: Any = fit.posterior if isinstance(fit, FrameFit) else fit
    if not hasattr(posterior, "strata"):
        return {}
    codes = np.asarray(posterior._split(X)[1])
    present, counts = np.unique(codes, return_counts=True)
    if len(present) > MOST_GROUPS:
        checks.warn(f"The plot shows the {MOST_GROUPS} largest of {len(present):,} strata.")
    largest = np.sort(present[np.argsort(-counts, kind="stable")[:MOST_GROUPS]])
    return {posterior.strata[code]: np.flatnonzero(codes == code) for code in largest}


def groups_by(fit: Fit, view: View, frame: Any, y: Any, by: Any) -> dict[str, np.ndarray]:
    """The rows of each group, from a column's name or a label for each row."""
    from sebr_jax.frames.columns import reading

    if isinstance(by, str):
        if not isinstance(fit, FrameFit):
            raise ValueError("For a fit to arrays, pass by= a label for each row.")
        advice = f"pass the frame too, as in plot('survival', X=frame, by={by!r})"
        name, labels = by, fit._column(by, frame, advice)
    else:
        name = str(getattr(by, "name", None) or "group")
        labels = reading.as_labels(by, name)
        if isinstance(fit, FrameFit):
            reading.warn_if_reordered(by, "by", view.index)
        checks.warn_if_shuffled(by, y, "by")
    if view.kept is not None and len(labels) == len(view.kept):
        labels = labels[view.kept]
    checks.require_same_rows(labels, "by", view.y, "y")
    return groups_of(labels, name)


def groups_of(values: Any, name: str) -> dict[str, np.ndarray]:
    """The rows of each curve, under its label."""
    import pandas as pd

    column = pd.Series(values).reset_index(drop=True)
    parts = column
    if column.nunique() > MOST_GROUPS:
        if column.dtype.kind not in "iuf":
            raise ValueError(
                f"{name} has {column.nunique():,} labels, and the plot holds {MOST_GROUPS} curves. "
                "Pass a frame with fewer."
            )
        parts = pd.qcut(column, _PARTS, duplicates="drop")

    grouped = list(column.groupby(parts, observed=True))
    for more_digits in range(_MOST_DIGITS):
        members = {
            _label(name, value, rows, more_digits): rows.index.to_numpy() for value, rows in grouped
        }
        if len(members) == len(grouped):
            break
    return members


def _label(name: str, value: Any, rows: Any, more_digits: int) -> str:
    """A group's entry in the legend. Close numbers need more digits to stay apart."""
    import pandas as pd

    if isinstance(value, pd.Interval):
        digits = _RANGE_DIGITS + more_digits
        return f"{name} {rows.min():.{digits}g} to {rows.max():.{digits}g}"
    if isinstance(value, float):
        return f"{name} = {value:.{_VALUE_DIGITS + more_digits}g}"
    return f"{name} = {value}"

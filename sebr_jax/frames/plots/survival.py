"""A fit's survival curves, over the estimate that needs no model."""

from typing import Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.typing import Data
from sebr_jax.frames.fitting.fitted import FrameFit
from sebr_jax.frames.plots.adjusted_survival import adjusted_survival
from sebr_jax.frames.plots.axis_scales import scale_if_skewed
from sebr_jax.frames.plots.drawing import axes_of, draw_band, draw_legend, literal
from sebr_jax.frames.plots.view import Fit, View, view_of
from sebr_jax.transform.response import turnbull
from sebr_jax.transform.response.time_grid import finite_ends

_GRID = 80
"""Fewer points than other curves have, as each takes a pass over all draws and rows."""
_MOST_ROWS = 128
"""A group's curve is the mean of so many rows' curves, evenly spaced in their prospects."""
_MOST_GROUPS = 8
"""More curves, with their bands, could not be told apart."""
_PARTS = 3
"""A number with more values than `_MOST_GROUPS` is cut into so many equal parts."""
_VALUE_DIGITS, _RANGE_DIGITS = 6, 4
"""The digits of a number in a label, where they tell the groups apart."""
_MOST_DIGITS = 17
"""These tell any two floats apart."""


def survival(
    fit: Fit,
    X: Data = None,
    y: Data = None,
    *,
    upper: Data = None,
    by: Any = None,
    level: float = 0.95,
    ax: Any = None,
    adjusted: bool = False,
    robust: bool | None = None,
) -> Any:
    """P(Y > y), averaged over the rows of each group, with a band, over Kaplan–Meier's estimate.

    With left or interval censoring that estimate is Turnbull's. Either assumes that, within a
    group, censoring does not depend on x; the fit does not.

    Args:
        fit: A `Result` or a `Posterior`.
        X: For a `Result`, a frame in place of the training rows; else the covariates.
        y: For a `Posterior`, the response or its lower ends.
        upper: For a `Posterior`, the upper ends.
        by: A column's name, or a label for each row. A number with many values is cut in thirds.
        level: Of the pointwise credible band.
        ax: The axes to draw on.
        adjusted: Set every fitted row to each value of the column `by`, so that the curves differ in
            that alone. They are the averages of `Result.effect`.
        robust: Whether to correct adjusted curves, as for `Result.effect`.

    Returns:
        The axes.
    """
    view = view_of(fit, X, y)
    if view.levels:
        raise ValueError("A response with levels has no survival curve; use plot('ecdf').")
    if checks.as_flag(adjusted, "adjusted"):
        if not isinstance(fit, FrameFit) or not isinstance(by, str) or X is not None:
            raise ValueError(
                "Adjusted curves need a Result, no other rows, and by= one column of its formula."
            )
        return adjusted_survival(fit, by, level, robust, ax)
    if upper is not None:
        checks.warn_if_shuffled(upper, y, "upper")
        view = view._replace(upper=checks.as_vector(upper, "upper"))
    elif view.upper is None:
        view = view._replace(upper=view.y)
    matrix = view.X if view.rows else np.asarray(view.posterior._new_rows(view.X))
    members = {"fit": np.arange(len(view.y))} if by is None else _groups(fit, view, X, y, by)
    ax = axes_of(ax, xlabel=view.response, ylabel=f"survival, with {level:.0%} band")
    finite = finite_ends(view.y, view.upper)
    from_zero = 0 <= finite.min() < finite.max() / 2
    ax.set(xlim=(0 if from_zero else finite.min(), finite.max()), ylim=(0, 1.02))
    drawn = [
        _draw_group(ax, view, matrix, rows, literal(label), level)
        for label, rows in members.items()
    ]
    scale_if_skewed(ax, "x", finite)
    draw_legend(ax, [*(line for line, _ in drawn), drawn[0][1]])
    if by is not None and matrix.shape[1] > 1:
        ax.get_legend().set_title("Not adjusted: each group's own rows")
    return ax


def _groups(fit: Fit, view: View, frame: Any, y: Any, by: Any) -> dict[str, np.ndarray]:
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
    return _groups_of(labels, name)


def _groups_of(values: Any, name: str) -> dict[str, np.ndarray]:
    """The rows of each curve, under its label."""
    import pandas as pd

    column = pd.Series(values).reset_index(drop=True)
    parts = column
    if column.nunique() > _MOST_GROUPS:
        if column.dtype.kind not in "iuf":
            raise ValueError(
                f"{name} has {column.nunique():,} labels, and the plot holds {_MOST_GROUPS} curves. "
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


def _draw_group(
    ax: Any, view: Any, matrix: np.ndarray, number: np.ndarray, label: str, level: float
) -> tuple[Any, Any]:
    """Draw the fitted curve of the rows with these numbers, and their nonparametric estimate."""

    def cdf(rows: np.ndarray, t: float, per_draw: bool) -> np.ndarray:
        return view.call(view.posterior._cdf, matrix[rows], t, per_draw=per_draw)

    y, upper, weight = view.y[number], view.upper[number], view.row_weights[number]
    ends, (start, stop) = finite_ends(y, upper), ax.get_xlim()
    t = np.unique(
        np.r_[np.linspace(start, stop, _GRID), np.quantile(ends, np.linspace(0, 1, _GRID // 2))]
    )
    share = weight / weight.sum()
    if len(number) > _MOST_ROWS:
        order = np.argsort(cdf(number, np.median(ends), False))
        middles = (np.arange(_MOST_ROWS) + 0.5) / _MOST_ROWS
        number = number[order[np.searchsorted(share[order].cumsum(), middles)]]
        share = np.full(_MOST_ROWS, 1 / _MOST_ROWS)
    curves = np.stack([1 - cdf(number, each, True) @ share for each in t], axis=1)
    (line,) = ax.plot(t, curves.mean(axis=0), label=label)
    draw_band(line, t, curves, level, alpha=0.2)

    plain = turnbull.survival(y, upper, weight)
    x = np.stack([plain.start, plain.stop], axis=1).ravel()
    heights = np.stack([np.r_[1, plain.chance[:-1]], plain.chance], axis=1).ravel()
    if np.isfinite(x[0]):
        x, heights = np.r_[t[0], x], np.r_[1, heights]
    known = np.isfinite(x)
    (steps,) = ax.plot(
        x[known], heights[known], color=line.get_color(), lw=0.8, ls="--", label=plain.name
    )
    return line, steps

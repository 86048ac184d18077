"""Draw a fit's survival curves over the estimate that needs no model."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.transform import turnbull

_GRID = 80
_MOST_ROWS = 128
"""A group's curve is the mean of so many rows' curves, evenly spaced in their prospects."""
_MOST_GROUPS = 8
_PARTS = 3
"""A number with more values than `_MOST_GROUPS` is cut into so many equal parts."""


def finite_ends(y: np.ndarray, upper: np.ndarray | None) -> np.ndarray:
    ends = y if upper is None else np.concatenate([y, upper])
    return ends[np.isfinite(ends)]


def groups_of(values: Any, name: str) -> dict[str, np.ndarray]:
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

    def label(value: Any, rows: Any) -> str:
        if isinstance(value, pd.Interval):
            return f"{name} {rows.min():.4g} to {rows.max():.4g}"
        return f"{name} = {value:g}" if isinstance(value, float) else f"{name} = {value}"

    grouped = column.groupby(parts, observed=True)
    return {label(value, rows): rows.index.to_numpy() for value, rows in grouped}


def draw_group(
    ax: Any,
    cdf: Callable[..., np.ndarray],
    rows: tuple[np.ndarray, ...],
    label: str,
    level: float,
) -> tuple[Any, Any]:
    """`cdf(rows, t, per_draw)` takes row numbers; `rows` are the numbers, ends and weights."""
    number, y, upper, weight = rows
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
    band = np.quantile(curves, checks.interval_ends(level), axis=0)
    ax.fill_between(t, *band, color=line.get_color(), alpha=0.2, lw=0)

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

"""The predictions along one column, with the others held typical."""

from typing import Any, NamedTuple

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.typing import Data
from sebr_jax.frames.fitting.fitted import FrameFit
from sebr_jax.frames.plots.drawing import GRID, axes_of, draw_band, name_dates
from sebr_jax.frames.plots.view import Fit, View, view_of
from sebr_jax.models.user.posterior import NumPyroPosterior
from sebr_jax.posterior.fit import Posterior


class _Along(NamedTuple):
    name: str
    x: np.ndarray
    """The column's value in each row of the data."""
    grid: np.ndarray
    X: np.ndarray
    """A typical row at each point of the grid."""


def curve(
    fit: Fit,
    X: Data = None,
    y: Data = None,
    *,
    column: str | int | None = None,
    levels: tuple[float, ...] = (0.5, 0.9),
    credible: str | None = None,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """The data, with the predictive median and bands along one column; the others stay typical.

    Args:
        fit: A `Result` or a `Posterior`.
        X: For a `Result`, a frame in place of the training rows; else the covariates.
        y: For a `Posterior`, the response.
        column: The name or position of a numeric covariate; by default the first.
        levels: Of the predictive bands, which are for a new y.
        credible: "mean" or "median", to add that curve with its credible band.
        level: Of the credible band.
        ax: The axes to draw on.

    Returns:
        The axes.
    """
    view = view_of(fit, X, y)
    name, x, grid, rows = (
        _along_column(fit, view.rows, column)
        if isinstance(fit, FrameFit)
        else _along_index(fit, X, column)
    )
    q = [0.5, *(end for each in levels for end in checks.interval_ends(each))]
    median, *ends = view.call(view.posterior.quantile, rows, q)
    draws = None if credible is None else _centre_draws(view, rows, credible)
    ax = axes_of(ax, xlabel=name, ylabel=view.response)
    ax.plot(x[view.exact], view.y[view.exact], ".", color="0.35", ms=4)
    view.mark_censored(ax, x)
    (line,) = ax.plot(grid, median, label="median")
    for share, lower, upper in zip(levels, ends[::2], ends[1::2], strict=True):
        alpha = 0.55 - 0.4 * share  # a wider band is paler
        style = {"color": line.get_color(), "alpha": alpha, "lw": 0}
        ax.fill_between(grid, lower, upper, label=f"{share:.0%} interval", **style)
    if draws is not None:
        (line,) = ax.plot(grid, draws.mean(axis=0), label=f"{credible}, with {level:.0%} band")
        draw_band(line, grid, draws, level, alpha=0.4)
    view.scale_axes(ax, "y")
    if grid.dtype.kind == "M":
        name_dates(ax)
    # The data and their bands fill the axes, so the legend goes above them.
    ax.legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0)
    return ax


def _along_column(result: FrameFit, rows: Any, column: Any) -> _Along:
    from sebr_jax.frames.columns.reading import missing_column

    encoding = result._encoding
    used = {encoding.label(alias): alias for part in encoding.covariates for alias in part.aliases}
    numeric = [name for name, alias in used.items() if result._data[alias].dtype != "category"]
    name = numeric[0] if column is None and numeric else column
    if name and name not in used:
        raise missing_column(name, numeric)
    if name not in numeric:
        raise ValueError("curve needs a numeric column.")
    data, along = rows.data, used[name]
    x = data[along].to_numpy()
    grid = np.linspace(x.min(), x.max(), GRID)
    typical = data.iloc[np.zeros(GRID, int)].reset_index(drop=True)
    for each, alias in used.items():
        value = data[alias].quantile(0.5, "nearest") if each in numeric else data[alias].mode()[0]
        typical.loc[:, alias] = value
    typical[along] = grid
    X = encoding.matrix(encoding.covariates, typical, typical.index)
    return _Along(name, encoding.with_dates(along, x), encoding.with_dates(along, grid), X)


def _along_index(fit: Posterior, X: Data, column: Any) -> _Along:
    matrix, names = np.asarray(fit._new_rows(X), float), fit._names or ()
    index = (
        names.index(column)
        if column and column in names
        else checks.as_count(column or 0, "column", 0)
    )
    rows = np.tile(np.median(matrix, axis=0), (GRID, 1))
    rows[:, index] = np.linspace(matrix[:, index].min(), matrix[:, index].max(), GRID)
    if isinstance(fit, NumPyroPosterior):
        # The model takes these columns as integers.
        rows = np.where(fit._user.program.covariates.is_code, np.round(rows), rows)
    return _Along((names and names[index]) or "x", matrix[:, index], rows[:, index], rows)


def _centre_draws(view: View, X: Any, name: str) -> np.ndarray:
    """Draws of the mean or median of y at each row."""
    law = view.posterior
    if checks.as_choice(name, "credible", ("mean", "median")) == "median":
        return view.call(law.quantile, X, 0.5, per_draw=True)[:, 0]
    if not view.levels:
        return view.call(law.mean, X, per_draw=True)
    if len(view.levels.labels) > 2:
        raise ValueError(f"An axis of the levels of {view.response} has no mean; use 'median'.")
    return view.call(law.expected, X, np.arange(2.0))

"""Survival curves with every row set to each value of a column."""

from typing import Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.frames.fitting.fitted import FrameFit
from sebr_jax.frames.plots.drawing import axes_of, draw_legend, literal
from sebr_jax.frames.plots.row_groups import MOST_GROUPS
from sebr_jax.frames.plots.survival_label import survival_label
from sebr_jax.frames.plots.view import View, view_of
from sebr_jax.transform.response.time_grid import finite_ends
from sebr_jax.transform.response.y_type import MOST_LEVELS

_TIMES = 24
"""The curves are evaluated at this many times, each of which takes a corrected effect of its own."""
_MOST_STEPS = 60
"""A curve on a grid has at most this many steps. More would be slow, and narrow enough to pass for a line."""
_FOLLOWED = 0.95
"""The curves end when this share of any arm's rows have left follow-up, since a correction needs some."""


def adjusted_survival(
    fit: FrameFit, column: str, level: float, robust: bool | None, ax: Any
) -> Any:
    from scipy.optimize import isotonic_regression

    from sebr_jax.frames.reports.effects import alias_of, effect_table

    x, view = fit._data[alias_of(fit, column)], view_of(fit, None, None)
    y, upper = view.y, view.y if view.upper is None else view.upper
    times, has_arms = np.where(upper < np.inf, upper, y), x.nunique() <= MOST_GROUPS
    if x.dtype == "category" and not has_arms:
        raise ValueError(
            f"{column} has {x.nunique():,} labels, and the plot holds {MOST_GROUPS} curves."
        )
    arms = [(x == each).to_numpy() for each in x.unique()] if has_arms else [slice(None)]
    last = min(np.quantile(times[each], _FOLLOWED) for each in arms)
    steps = _steps(view._replace(upper=upper), last)
    t = np.linspace(upper.min(), last, _TIMES, endpoint=False) if steps is None else steps[:-1]

    def table(time: float, robust: bool | None) -> Any:
        options: dict[str, Any] = {"level": level, "robust": robust, "arms": True}
        return effect_table(fit, {column: None}, of=("above", time), **options)

    with checks.gathering_warnings() as messages:
        tables = [table(each, robust) for each in t]
        # A curve that was corrected at only some of its times would kink.
        if len({each.columns.name for each in tables}) > 1:
            tables = [table(each, False) for each in t]
    if messages:
        checks.warn(messages[-1])
    ax = axes_of(ax, xlabel=view.response, ylabel=survival_label(fit, view, level))
    start = [0.0] * bool(y.min() >= 0 and 0 < t[0] < last / 2)
    if view.entry is not None and np.isfinite(view.entry.min()):
        start = [view.entry.min()]
    at = np.append(start, t if steps is None else steps)
    drawstyle, step = ("default", None) if steps is None else ("steps-post", "post")
    # Each table has a row for each arm, and then one for each but the first.
    for name in tables[0].index[: (len(tables[0]) + 1) // 2]:
        # Each time is corrected by itself, so a curve may rise a little. The nearest that falls is drawn.
        curves = np.transpose([each.loc[name] for each in tables])
        estimate, low, high = (isotonic_regression(each, increasing=False).x for each in curves)
        # The last step keeps its height up to the next value.
        estimate, low, high = (
            np.r_[np.ones(len(start)), each, each[-1]][: len(at)] for each in (estimate, low, high)
        )
        (line,) = ax.plot(at, estimate, drawstyle=drawstyle, label=literal(f"{column} = {name[1]}"))
        ax.fill_between(at, low, high, step=step, color=line.get_color(), alpha=0.2, lw=0)
    ax.set(xlim=(at[0], at[-1]), ylim=(0, 1.02))
    draw_legend(ax)
    ax.get_legend().set_title(f"Adjusted: every row set to each value\n({tables[-1].columns.name})")
    return ax


def _steps(view: View, last: float) -> np.ndarray | None:
    """The values of a discrete y, up to the first that reaches `last`. It is None for any other y."""
    assert view.upper is not None
    closed, grid = view.upper < np.inf, view.posterior._y_type
    values = np.unique(finite_ends(view.y[closed], view.upper[closed]))
    if grid is not None and grid.has_grid:
        first, final = (float(view.call(grid.index, np.array(each))) for each in (values[0], last))
        if final - first <= _MOST_STEPS:
            index = np.arange(np.floor(first), max(np.ceil(final), first + 1) + 1)
            return view.call(grid.value, index)
    # A few values without ties are those of a continuous y with few events.
    if len(values) > min(MOST_LEVELS, closed.sum() / 2) or not view.exact[closed].all():
        return None
    values = np.append(values, [last] * bool(last > values[-1]))
    return values[: max(int(np.searchsorted(values, last)), 1) + 1] if len(values) > 1 else None

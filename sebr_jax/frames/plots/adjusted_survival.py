"""Survival curves with every row set to each value of a column."""

from typing import Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.frames.fitting.fitted import FrameFit
from sebr_jax.frames.plots.drawing import axes_of, draw_legend, literal
from sebr_jax.frames.plots.row_groups import MOST_GROUPS

_TIMES = 24
"""The curves are evaluated at this many times, each of which takes a corrected effect of its own."""
_FOLLOWED = 0.95
"""The curves end when this share of any arm's rows have left follow-up, since a correction needs some."""


def adjusted_survival(
    fit: FrameFit, column: str, level: float, robust: bool | None, ax: Any
) -> Any:
    from scipy.optimize import isotonic_regression

    from sebr_jax.frames.reports.effects import alias_of, effect_table

    x, y, upper = fit._data[alias_of(fit, column)], fit._training_y(), fit._training_upper()
    upper = y if upper is None else upper
    times, has_arms = np.where(upper < np.inf, upper, y), x.nunique() <= MOST_GROUPS
    if x.dtype == "category" and not has_arms:
        raise ValueError(
            f"{column} has {x.nunique():,} labels, and the plot holds {MOST_GROUPS} curves."
        )
    arms = [(x == each).to_numpy() for each in x.unique()] if has_arms else [slice(None)]
    last = min(np.quantile(times[each], _FOLLOWED) for each in arms)
    t = np.linspace(upper.min(), last, _TIMES, endpoint=False)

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
    chance = (
        "survival" if fit._encoding.censored else f"chance that {fit._response_name} is greater"
    )
    ax = axes_of(ax, xlabel=fit._response_name, ylabel=f"{chance}, with {level:.0%} band")
    start = [0.0] * bool(y.min() >= 0 and 0 < t[0] < t[-1] / 2)
    at = np.append(start, t)
    # Each table has a row for each arm, and then one for each but the first.
    for name in tables[0].index[: (len(tables[0]) + 1) // 2]:
        # Each time is corrected by itself, so a curve may rise a little. The nearest that falls is drawn.
        curves = np.transpose([each.loc[name] for each in tables])
        estimate, low, high = (isotonic_regression(each, increasing=False).x for each in curves)
        estimate, low, high = (
            np.append(np.ones(len(start)), each) for each in (estimate, low, high)
        )
        (line,) = ax.plot(at, estimate, label=literal(f"{column} = {name[1]}"))
        ax.fill_between(at, low, high, color=line.get_color(), alpha=0.2, lw=0)
    ax.set(xlim=(at[0], at[-1]), ylim=(0, 1.02))
    draw_legend(ax)
    ax.get_legend().set_title(f"Adjusted: every row set to each value\n({tables[-1].columns.name})")
    return ax

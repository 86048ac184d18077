"""The plot of `Result.effects`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sebr_jax.frames.fitting.fitted import FrameFit
from sebr_jax.frames.plots.drawing import axes_of, draw_intervals
from sebr_jax.frames.reports.quantities import quantity_of


def effects(
    fit: FrameFit,
    *,
    of: Any = "mean",
    ratio: bool = False,
    by: str | Sequence[str] | None = None,
    data: Any = None,
    level: float = 0.95,
    ax: Any = None,
    robust: bool | None = None,
) -> Any:
    """Each covariate's effect on the scale of y, with its credible interval.

    Args:
        fit: A `Result`.
        of: The mean, a quantile or a chance, as for `Result.effect`.
        ratio: Draw ratios, in place of differences.
        by: One or more columns, each of whose values gets a colour.
        data: Rows to average over, in place of the fitted rows.
        level: Of the intervals.
        ax: The axes to draw on.
        robust: Whether to correct the effects, as for `Result.effect`.

    Returns:
        The axes.
    """
    if not isinstance(fit, FrameFit):
        raise ValueError("Effects go through a formula, so they need a Result of sebr_jax.fit.")
    from sebr_jax.frames.reports.effects import effect_table

    table = effect_table(
        fit, None, of=of, ratio=ratio, by=by, data=data, level=level, robust=robust
    )
    if table.empty:
        raise ValueError("This fit has no covariate whose effect could be drawn.")
    quantity = quantity_of(fit, of)
    ratio, change = ratio or bool(quantity.sign), "ratio of the " if ratio else "change in the "
    if quantity.sign or quantity.thresholds:
        change = "odds of the " * (ratio and not quantity.sign)
    shown = f"{change}{quantity.name}, with {level:.0%} interval"
    ax = axes_of(ax, xlabel=f"{shown}\n({table.columns.name})")
    names = list(dict.fromkeys(f"{name}: {contrast}" for name, contrast, *_ in table.index))
    groups = [
        ", ".join(
            f"{name} = {label}" for name, label in zip(table.index.names[2:], row[2:], strict=True)
        )
        for row in table.index
    ]
    series = {
        label: part.to_numpy().T for label, part in table.groupby(np.array(groups), sort=False)
    }
    draw_intervals(ax, names, series, reference=1 if ratio else bool(quantity.thresholds) / 2)
    return ax

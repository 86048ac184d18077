"""Plots of an additive fit: its smooth terms, and the effects of its groups."""

import math
from typing import Any

import numpy as np

from sebr_jax.core.tracing import in_float64
from sebr_jax.frames.fitting.fitted import FrameFit
from sebr_jax.frames.plots.drawing import (
    GRID,
    draw_band,
    draw_legend,
    literal,
    name_dates,
    new_panels,
)
from sebr_jax.posterior.scores import hpd_interval

_PANEL_INCHES = 3.6, 3.0
_MOST_LABELS = 40
"""More names of levels than this would overlap."""
_MOST_TICKS = 500
"""More marks in the rug of rows would merge."""
_RUG_HEIGHT = 0.02
"""The rug's height, as a share of the panel's."""


def _panels(count: int, ax: Any, height: float = _PANEL_INCHES[1]) -> np.ndarray:
    if ax is None:
        return new_panels(count, _PANEL_INCHES[0], height)
    axes = np.ravel(np.array(ax, object))
    if len(axes) != count:
        raise ValueError(f"This plot has {count} panels, but ax holds {len(axes)}.")
    return axes


def _structure(fit: Any) -> Any:
    if not isinstance(fit, FrameFit):
        raise ValueError(
            "This plot needs a fit to a frame; with arrays, use curve or group_effects."
        )
    return fit._structure


def terms(fit: FrameFit, *, level: float = 0.95, ax: Any = None) -> np.ndarray:
    """Each smooth term's posterior mean with a pointwise band, over a rug of its rows.

    Args:
        fit: A `Result` whose formula or spread has s() terms.
        level: Of the band.
        ax: One axes for each panel. The curves of one s(x, by=factor) share a panel.

    Returns:
        An array of the axes.
    """
    structure = _structure(fit)
    if not structure.smooths:
        raise ValueError("This fit has no smooth terms to plot; add one such as s(age).")
    X = fit._training_rows().X
    columns = list(dict.fromkeys(each.term.column for each in structure.smooths))
    axes = _panels(len(columns), ax)
    for in_spread in (False, True):
        for number, smooth in enumerate(structure.smooths_of(in_spread)):
            panel = axes[columns.index(smooth.term.column)]
            _draw_term(fit, number, smooth, smooth.values(X), level, panel)
    return axes


def _draw_term(
    fit: FrameFit, number: int, smooth: Any, x: np.ndarray, level: float, ax: Any
) -> None:
    grid, rug = np.linspace(x.min(), x.max(), GRID), np.unique(x)
    rug = rug[:: math.ceil(len(rug) / _MOST_TICKS)]
    draws = in_float64(fit.posterior.curve, number, grid, spread=smooth.in_spread)
    if smooth.part.factors == smooth.part.aliases:
        grid, rug = (fit._encoding.with_dates(smooth.part.aliases[0], each) for each in (grid, rug))
    whole = f"s({smooth.part.names[0]})"
    (line,) = ax.plot(
        grid, draws.mean(axis=0), label=literal(smooth.name.removeprefix(f"{whole}:"))
    )
    draw_band(line, grid, draws, level, alpha=0.25)
    style = {"color": line.get_color(), "alpha": 0.5, "transform": ax.get_xaxis_transform()}
    ax.plot(rug, np.full(len(rug), _RUG_HEIGHT), "|", **style)
    scale = "log noise sd" if smooth.in_spread else f"g({fit._response_name})"
    ax.set(xlabel=literal(smooth.part.names[0]), ylabel=literal(f"{scale}, with {level:.0%} band"))
    ax.set_title(literal(whole))
    if grid.dtype.kind == "M":
        name_dates(ax)
    if smooth.term.by is not None:
        draw_legend(ax)


def groups(
    fit: FrameFit, factor: str | None = None, *, level: float = 0.95, ax: Any = None
) -> np.ndarray:
    """Each level's effect with its interval, from the least to the greatest.

    Args:
        fit: A `Result` whose formula has terms such as (1 | g).
        factor: The name of one factor. By default, all.
        level: Of the highest posterior density intervals.
        ax: One axes for each effect of each factor.

    Returns:
        An array of the axes.
    """
    from sebr_jax.frames.reports.additive_tables import effect_draws

    names = list(dict.fromkeys(each.name for each in _structure(fit).groups))
    found = [effect_draws(fit, each) for each in (names if factor is None and names else [factor])]
    panels = [
        (levels, effect, draws[:, :, j])
        for levels, effects, draws in found
        for j, effect in enumerate(effects)
    ]
    most = min(max(len(levels) for levels, _, _ in panels), _MOST_LABELS)
    axes = _panels(len(panels), ax, height=_PANEL_INCHES[1] * max(1, 2 * most / _MOST_LABELS))
    for panel, (levels, effect, draws) in zip(axes, panels, strict=True):
        order, rows = np.argsort(draws.mean(axis=0)), np.arange(len(levels))
        lower, upper = in_float64(hpd_interval, draws, level)[:, order]
        (points,) = panel.plot(draws.mean(axis=0)[order], rows, ".")
        panel.hlines(rows, lower, upper, color=points.get_color(), alpha=0.5, lw=1)
        panel.axvline(0, color="0.6", lw=1, zorder=0)
        shown = order if len(levels) <= _MOST_LABELS else order[:0]
        panel.set_yticks(
            rows[: len(shown)], [literal(each) for each in levels[shown]], fontsize="small"
        )
        panel.set(xlabel=f"latent effect, with {level:.0%} interval", ylabel=literal(levels.name))
        panel.set_title(literal(effect))
    return axes

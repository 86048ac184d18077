"""Plots of an additive fit: its smooth terms, and the effects of its groups."""

import math
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from sebr_jax.core import checks
from sebr_jax.core.extras import require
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
from sebr_jax.frames.reports.additive_grids import mean_slope, on_grid
from sebr_jax.posterior.scores import hpd_interval

_PANEL_INCHES = 3.6, 3.0
_MOST_LABELS = 40
"""A plot names the levels only if there are at most this many; more names would overlap."""
_MOST_TICKS = 500
"""A plot marks at most this many of the rows; more marks would merge."""
_RUG_HEIGHT = 0.02
"""The rug's height, as a share of the panel's."""
_SURFACE_GRID = 60
"""A surface is evaluated at this many points along each side, which is enough for smooth contours."""
_TOO_FAR = 0.1
"""A surface is left blank this far from every row, as a share of the panel's side."""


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

    A surface is a map of its posterior mean, hatched where the band holds zero, and blank far
    from the rows. With a numeric `by`, the curve is the slope of that column.

    Args:
        fit: A `Result` whose formula or spread has s() terms.
        level: Of the band.
        ax: One axes for each panel. The curves of one s(x, by=factor) share a panel, and each
            surface has its own.

    Returns:
        An array of the axes.
    """
    structure = _structure(fit)
    if not structure.smooths:
        raise ValueError("This fit has no smooth terms to plot; add one such as s(age).")
    X = fit._training_rows().X
    keys = list(dict.fromkeys(map(_panel_key, structure.smooths)))
    axes = _panels(len(keys), ax)
    for in_spread in (False, True):
        for number, smooth in enumerate(structure.smooths_of(in_spread)):
            draw = _draw_curve if len(smooth.part.names) == 1 else _draw_surface
            draw(fit, number, smooth, smooth.values(X), level, axes[keys.index(_panel_key(smooth))])
    return axes


def _panel_key(smooth: Any) -> Any:
    return id(smooth.part), smooth.name if len(smooth.part.names) > 1 else None


def _in_first_period(smooth: Any, x: np.ndarray) -> np.ndarray:
    pairs = zip(x.T, smooth.part.role.periods, strict=False)
    return np.array([own if p is None else own.min() + (own - own.min()) % p for own, p in pairs])


def _as_given(fit: FrameFit, smooth: Any, variable: int, values: np.ndarray) -> np.ndarray:
    """Values of one of the term's variables, as dates again if it is a column of them."""
    factor = smooth.part.factors[variable]
    return fit._encoding.with_dates(factor, values) if factor in smooth.part.aliases else values


def _quantity(fit: FrameFit, smooth: Any) -> str:
    scale = "log noise sd" if smooth.in_spread else f"g({fit._response_name})"
    if smooth.times:
        varying = "change in slope" if mean_slope(fit, smooth) is None else "slope"
        return f"{varying} of {smooth.times}"
    return "departure" if smooth.term.among else scale


def _draw_curve(
    fit: FrameFit, number: int, smooth: Any, x: np.ndarray, level: float, ax: Any
) -> None:
    (grid,), draws = on_grid(fit, number, smooth, x, GRID)
    rug = np.unique(_in_first_period(smooth, x))
    rug = rug[:: math.ceil(len(rug) / _MOST_TICKS)]
    grid, rug = (_as_given(fit, smooth, 0, each) for each in (grid, rug))
    title = smooth.whole if smooth.level else smooth.name
    (line,) = ax.plot(grid, draws.mean(axis=0), label=literal(smooth.level or title))
    draw_band(line, grid, draws, level, alpha=0.25)
    style = {"color": line.get_color(), "alpha": 0.5, "transform": ax.get_xaxis_transform()}
    ax.plot(rug, np.full(len(rug), _RUG_HEIGHT), "|", **style)
    ylabel = f"{_quantity(fit, smooth)}, with {level:.0%} band"
    ax.set(xlabel=literal(smooth.part.names[0]), ylabel=literal(ylabel), title=literal(title))
    if smooth.times or smooth.term.among:
        ax.axhline(0, color="0.6", lw=1, zorder=0)
    if grid.dtype.kind == "M":
        name_dates(ax)
    if smooth.level:
        draw_legend(ax)


def _draw_surface(
    fit: FrameFit, number: int, smooth: Any, x: np.ndarray, level: float, ax: Any
) -> None:
    sides, draws = on_grid(fit, number, smooth, x, _SURFACE_GRID)
    rows, size = np.unique(_in_first_period(smooth, x).T, axis=0), np.ptp(sides, axis=1)
    far = KDTree(rows / size).query(np.dstack(np.meshgrid(*sides)) / size)[0] > _TOO_FAR
    mean = np.ma.array(draws.mean(axis=0).T, mask=far)
    lower, upper = np.quantile(draws, checks.interval_ends(level), axis=0)
    sides = [_as_given(fit, smooth, *each) for each in enumerate(sides)]

    limit = np.abs(mean).max()
    filled = ax.contourf(*sides, mean, levels=12, cmap="RdBu_r", vmin=-limit, vmax=limit)
    # The product of the band's ends is negative just where it holds zero.
    ends = np.ma.array((lower * upper).T, mask=far)
    hatched = ax.contourf(*sides, ends, levels=[-np.inf, 0], colors="none", hatches=["///"])
    hatched.set(edgecolor="0.6", linewidth=0)
    rows = rows[:: math.ceil(len(rows) / _MOST_TICKS)]
    marks = (_as_given(fit, smooth, *each) for each in enumerate(rows.T))
    ax.plot(*marks, ".", color="0.2", markersize=1.5, alpha=0.5)
    label = f"{_quantity(fit, smooth)}\nhatched: {level:.0%} band holds 0"
    ax.figure.colorbar(filled, ax=ax, label=literal(label))
    first, second = map(literal, smooth.part.names)
    ax.set(xlabel=first, ylabel=second, title=literal(smooth.name))
    if sides[0].dtype.kind == "M":
        # The colour bar leaves no room for a name under every month.
        locator = require("matplotlib.dates", "plot").AutoDateLocator(minticks=2, maxticks=6)
        ax.xaxis.set_major_locator(locator)
        name_dates(ax)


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

"""The plot of a screen."""

from typing import Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.frames.plots.drawing import axes_of, draw_legend, literal
from sebr_jax.screening.table import Screen

_LABEL_WIDTH, _LABEL_HEIGHT = 0.14, 0.045
"""A label takes these shares of the axes' width and height, and is left out if it would overlap another."""


def volcano(screen: Any, *, fdr: float = 0.05, labels: int = 10, ax: Any = None) -> Any:
    """Each response's p-value against its slope. For a joint test, that is the slope with most evidence.

    Args:
        screen: What `screen` or `screen_frame` returned.
        fdr: Responses that are selected at this false discovery rate are coloured.
        labels: The most of those to name, from the top.
        ax: The axes to draw on.

    Returns:
        The axes.
    """
    found = getattr(screen, "_screen", screen)
    if not isinstance(found, Screen) or found.p_value.ndim != 1:
        raise ValueError("A volcano plot needs one result of screen or screen_frame.")
    chosen = np.asarray(found.fdr) < checks.as_scalar(fdr, "fdr", float, upper=1)
    height = -np.asarray(found.log_p_value) / np.log(10)
    estimate, sd = (np.reshape(each, (len(height), -1)) for each in (found.estimate, found.sd))
    slope = estimate[np.arange(len(height)), np.abs(np.nan_to_num(estimate / sd)).argmax(axis=1)]
    xlabel = getattr(screen, "_slope_label", "slope")
    ax = axes_of(ax, xlabel=xlabel, ylabel="−log₁₀ of the p-value")
    shown = np.isfinite(height)
    # So many points would make a vector file too large to open.
    style = {"marker": ".", "linestyle": "", "markersize": 3, "rasterized": True}
    others = shown & ~chosen
    ax.plot(slope[others], height[others], color="0.65", label=f"{others.sum():,} others", **style)
    label = f"{chosen.sum():,} with FDR < {fdr:g}"
    ax.plot(slope[chosen], height[chosen], color="C3", label=label, **style)
    if not shown.all():
        ax.plot([], [], linestyle="", label=f"{(~shown).sum():,} flagged, not shown")
    ax.margins(0.1, 0.08)
    draw_legend(ax)
    ax.get_legend().set(loc="lower center", bbox_to_anchor=(0.5, 1))
    top = np.argsort(-height)[: min(checks.as_count(labels, "labels", 0), chosen.sum())]
    names = getattr(screen, "_names", range(len(height)))
    _name_points(ax, [names[each] for each in top], np.column_stack([slope[top], height[top]]))
    return ax


def _name_points(ax: Any, names: list[Any], points: np.ndarray) -> None:
    room = np.ptp([ax.get_xlim(), ax.get_ylim()], axis=1) * (_LABEL_WIDTH, _LABEL_HEIGHT)
    placed: list[np.ndarray] = []
    for name, point in zip(names, points, strict=True):
        if all((np.abs(point - other) > room).any() for other in placed):
            placed.append(point)
            style = {"textcoords": "offset points", "ha": "center", "fontsize": "small"}
            ax.annotate(literal(name), tuple(point), (0, 3), **style)

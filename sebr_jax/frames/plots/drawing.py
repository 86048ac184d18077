"""What several plots draw alike, on plain Matplotlib axes."""

import math
from typing import Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.extras import require

GRID = 200
"""A curve is evaluated at this many points, which is enough for it to look smooth."""
_UNLABELLED = "_child", "_nolegend"
"""The labels that Matplotlib itself gives begin with one of these."""
_MOST_ACROSS = 3
_LONE_PANEL_WIDTH = 1.4
"""A figure of one panel is this many panels wide, since its labels would otherwise cramp it."""
_SERIES_HEIGHT = 0.6
"""The share of the space between two rows over which several series are spread."""


def axes_of(ax: Any, **labels: str) -> Any:
    """The given axes, or those of a new figure, with these labels."""
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    ax.set(**{name: literal(text) for name, text in labels.items()})
    return ax


def new_panels(count: int, width: float, height: float) -> np.ndarray:
    """The axes of a new figure of `count` panels, each of so many inches."""
    across = min(count, _MOST_ACROSS)
    down = math.ceil(count / across)
    size = width * max(across, _LONE_PANEL_WIDTH), height * down
    figure = require("matplotlib.pyplot", "plot").figure(figsize=size, layout="constrained")
    return np.array([figure.add_subplot(down, across, number + 1) for number in range(count)])


def literal(text: Any) -> str:
    """The text with its dollar signs escaped, which Matplotlib would take for mathematics."""
    return str(text).replace("$", r"\$")


def name_dates(ax: Any) -> None:
    dates = require("matplotlib.dates", "plot")
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))


def draw_legend(ax: Any, lines: list[Any] | None = None) -> None:
    """A legend of these lines, or of all that were given a label."""
    lines = lines or [each for each in ax.lines if not each.get_label().startswith(_UNLABELLED)]
    # Matplotlib would leave out a label that begins with an underscore, as a column's name may.
    legend = ax.legend(lines, ["?"] * len(lines), frameon=False)
    for text, line in zip(legend.get_texts(), lines, strict=True):
        text.set_text(line.get_label())


def draw_band(line: Any, x: np.ndarray, draws: np.ndarray, level: float, **style: Any) -> None:
    """The pointwise band of the draws, in the colour of their line."""
    lower, upper = np.quantile(draws, checks.interval_ends(level), axis=0)
    line.axes.fill_between(x, lower, upper, color=line.get_color(), lw=0, **style)


def draw_intervals(
    ax: Any, names: list[str], series: dict[str, Any], reference: float | None = 0
) -> None:
    """A forest plot, with a row for each name. Each series is (estimates, lower ends, upper ends)."""
    ends = np.append(list(series.values()), [] if reference is None else reference)
    finite = ends[np.isfinite(ends)]
    # An interval without an end runs off the axes.
    left, right = finite.min() - np.ptp(finite) / 4, finite.max() + np.ptp(finite) / 4
    for number, (label, (estimate, lower, upper)) in enumerate(series.items()):
        shift = _SERIES_HEIGHT * (number - (len(series) - 1) / 2) / len(series)
        rows = np.arange(len(names)) + shift
        (points,) = ax.plot(estimate, rows, "o", label=literal(label))
        lower, upper = (
            np.nan_to_num(each, nan=np.nan, neginf=left, posinf=right) for each in (lower, upper)
        )
        ax.hlines(rows, lower, upper, color=points.get_color())
    if reference is not None:
        ax.axvline(reference, color="0.6", lw=1, zorder=0)
    if np.isinf(ends).any():
        ax.set_xlim(left, right)
    ax.set_yticks(range(len(names)), [literal(name) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)
    if any(series):
        draw_legend(ax)
        # Inside the axes, a legend's points would pass for estimates.
        ax.get_legend().set(loc="upper left", bbox_to_anchor=(1, 1))

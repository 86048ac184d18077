"""What several plots draw alike, on plain Matplotlib axes."""

from typing import Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.extras import require

GRID = 200
"""Points along a curve; enough for it to look smooth."""
_SERIES_HEIGHT = 0.6
"""Of the space between two rows, the share over which several series are spread."""


def axes_of(ax: Any, **labels: str) -> Any:
    """The given axes, or those of a new figure, with these labels."""
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    ax.set(**{name: literal(text) for name, text in labels.items()})
    return ax


def new_figure(inches: Any) -> Any:
    return require("matplotlib.pyplot", "plot").figure(figsize=inches, layout="constrained")


def literal(text: Any) -> str:
    """Matplotlib would set what lies between two dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def name_dates(ax: Any) -> None:
    dates = require("matplotlib.dates", "plot")
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))


def draw_band(line: Any, x: np.ndarray, draws: np.ndarray, level: float, **style: Any) -> None:
    """The pointwise band of the draws, in the colour of their line."""
    lower, upper = np.quantile(draws, checks.interval_ends(level), axis=0)
    line.axes.fill_between(x, lower, upper, color=line.get_color(), lw=0, **style)


def side_by_side(num_rows: int, number: int, num_series: int) -> np.ndarray:
    """The height in each row of one of several series, so that their intervals do not overlap."""
    return np.arange(num_rows) + _SERIES_HEIGHT * (number - (num_series - 1) / 2) / num_series


def name_rows(ax: Any, names: list[str]) -> None:
    """From the top down."""
    ax.set_yticks(range(len(names)), [literal(name) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)

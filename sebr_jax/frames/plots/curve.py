"""The predictions along one column, with the others held typical."""

from typing import Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.typing import Data
from sebr_jax.frames.fitting.fitted import FrameFit
from sebr_jax.frames.plots.drawing import GRID, axes_of, draw_band, literal, name_dates
from sebr_jax.frames.plots.row_groups import by_stratum, groups_of
from sebr_jax.frames.plots.typical_rows import Table
from sebr_jax.frames.plots.view import Fit, View, view_of

_ROOM_FOR_NAMES = 0.07
"""This share of the axis is left beside the curves, for the names of the centiles."""
_NAME_HEIGHT = 0.035
"""The name of a centile takes this share of the height of the axes."""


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
    by: str | int | None = None,
    centiles: Data = None,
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
        by: Another covariate, each of whose values gets a curve. A number with many values is cut in
            thirds. By default, each stratum has a curve; to divide one, pass its rows as X.
        centiles: Percentages, such as (3, 10, 50, 90, 97), to draw as lines in place of the bands.

    Returns:
        The axes.
    """
    view = view_of(fit, X, y)
    table = (
        Table.of_frame(fit, view.rows)
        if isinstance(fit, FrameFit)
        else Table.of_matrix(fit, view.X)
    )
    name = table.numeric(column)
    groups, q = _groups(fit, view, table, by), _probabilities(levels, centiles)
    x = table.on_axis(name, table.data[name])
    ax = axes_of(ax, xlabel=table.label(name), ylabel=view.response)
    ends = []
    for number, (label, (rows, held)) in enumerate(groups.items()):
        color, own = f"C{number}", table.data[name][rows]
        grid = np.linspace(own.min(), own.max(), GRID)
        typical = table.matrix({**held, name: grid})
        grid, shown = table.on_axis(name, grid), rows[view.exact[rows]]
        ax.plot(x[shown], view.y[shown], ".", color=color if label else "0.35", ms=4, alpha=0.6)
        curves = view.call(view.posterior.quantile, typical, q)
        if centiles is None:
            _draw_bands(ax, grid, curves, levels, color, literal(label))
        else:
            lines = ax.plot(grid, curves.T, color=color, lw=1)
            lines[0].set_label(literal(label) or "centiles")
        if not label or centiles is not None:
            ends += [(grid[-1], y, each, color) for y, each in zip(curves[:, -1], q, strict=True)]
        if credible is not None:
            draws, text = (
                _centre_draws(view, typical, credible),
                f"{credible}, with {level:.0%} band",
            )
            style = {"color": color, "ls": "--"} if label else {"color": "C1"}
            (line,) = ax.plot(grid, draws.mean(axis=0), label=None if number else text, **style)
            draw_band(line, grid, draws, level, alpha=0.4)
    for number, (label, (rows, _)) in enumerate(groups.items()):
        earlier = set(ax.get_children())
        view._replace(X=None).of(rows).mark_censored(ax, x[rows])
        for mark in set(ax.get_children()) - earlier if label else ():
            mark.set_color(f"C{number}")
    view.scale_axes(ax, "y")
    _name_centiles(ax, ends)
    if x.dtype.kind == "M":
        name_dates(ax)
    # Each group has its own marks of censoring, which need only one entry.
    entries: dict[str, Any] = {}
    for handle, text in zip(*ax.get_legend_handles_labels(), strict=True):
        entries.setdefault(text, handle)
    # The data and their bands fill the axes, so the legend goes above them.
    above = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0}
    ax.legend(entries.values(), entries.keys(), frameon=False, ncols=2, **above)
    return ax


def _groups(
    fit: Fit, view: View, table: Table, by: Any
) -> dict[str, tuple[np.ndarray, dict[Any, Any]]]:
    """Under each curve's label, its rows and the values at which the columns are held."""
    every, strata = np.arange(len(view.y)), by_stratum(fit, view.X)

    def in_stratum(rows: np.ndarray) -> dict[Any, Any]:
        return table.typical(every) | {each: table.data[each][rows[0]] for each in table.strata}

    if by is None:
        own = {f"stratum {label}": (rows, in_stratum(rows)) for label, rows in strata.items()}
        return own or {"": (every, table.typical(every))}
    name = table.column(by)
    if len(strata) > 1 and table.strata != [name]:
        raise ValueError(
            "Each stratum has its own curve, so leave out by=, or pass one stratum's rows."
        )
    members = groups_of(table.data[name], table.label(name))
    return {
        label: (rows, table.typical(every) | {name: table.typical(rows)[name]})
        for label, rows in members.items()
    }


def _probabilities(levels: tuple[float, ...], centiles: Data) -> list[float]:
    if centiles is None:
        return [0.5, *(end for each in levels for end in checks.interval_ends(each))]
    given = checks.as_vector(centiles, "centiles")
    example = "such as (3, 50, 97)"
    if not len(given):
        raise ValueError(f"centiles is empty. Pass percentages, {example}, or None for bands.")
    fix = f"Pass percentages above 0 and below 100, {example}."
    checks.require((given > 0) & (given < 100), given, "centiles", fix)
    if (given < 1).all():
        raise ValueError(
            f"centiles are percentages, {example}, but all are below 1. Multiply them by 100."
        )
    return (given / 100).tolist()


def _draw_bands(
    ax: Any, grid: np.ndarray, curves: np.ndarray, levels: Any, color: str, label: str
) -> None:
    """The median and each interval. Several groups' bands overlap, so those are paler."""
    median, *ends = curves
    ax.plot(grid, median, color=color, label=label or "median")
    for share, lower, upper in zip(levels, ends[::2], ends[1::2], strict=True):
        alpha = (0.55 - 0.4 * share) * (0.5 if label else 1)  # a wider band is paler
        text = f"{share:.0%} interval" if color == "C0" else None
        ax.fill_between(grid, lower, upper, label=text, color=color, alpha=alpha, lw=0)


def _name_centiles(ax: Any, ends: list[tuple[Any, float, float, str]]) -> None:
    """At the end of each curve, from the top down. A name that would overlap the last is left out."""
    ax.margins(x=_ROOM_FOR_NAMES if ends else None)
    scaled, last = ax.yaxis.get_transform().transform, np.inf
    least_gap = _NAME_HEIGHT * np.ptp(scaled(np.array(ax.get_ylim())))
    for x, y, q, color in sorted(ends, key=lambda each: each[1:3], reverse=True):
        if (height := scaled(np.array([y]))[0]) < last - least_gap:
            style = {"textcoords": "offset points", "va": "center", "size": "small", "color": color}
            ax.annotate(f"{100 * q:g}%", (x, y), (3, 0), **style)
            last = height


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

"""Slopes along y, and an odds or hazard ratio along a column."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from sebr_jax.core import checks
from sebr_jax.frames.fitting.fitted import FrameFit
from sebr_jax.frames.plots.axis_scales import ratio_axis, scale_if_skewed
from sebr_jax.frames.plots.drawing import axes_of, draw_legend, literal, new_panels
from sebr_jax.frames.reports.slope_scale import scale_of

_PANEL_WIDTH, _PANEL_HEIGHT = 3.6, 2.8
_POINTS, _ENDS = 40, (0.01, 0.99)
"""A ratio's curve has this many points, each of which takes a pass over the rows.
It runs between these quantiles of the column, beyond which its band would fill the axes."""
_SKEWED = 4
"""The axis of y is logarithmic if the last cut exceeds this many times the median cut,
since it would squeeze the others on a straight axis."""
_LEVEL_LETTERS = 30
"""Labels of levels with more than this many letters in all are turned, so as not to run into each other."""


def slopes(
    fit: FrameFit, terms: str | Sequence[str] | None = None, *, level: float = 0.95, ax: Any = None
) -> Any:
    """Each slope, if it were free to change with y, beside the one slope that was fitted.

    The slope at a value of y is that of the chance of passing it. Under proportional hazards it is
    therefore of the hazard summed up to that time.

    Args:
        fit: A `Result` of `sblm`, or of `sbam` without groups or a spread.
        terms: One or more of the terms of `Result.proportionality`. By default, all.
        level: Of the pointwise bands.
        ax: The axes to draw on, one for each coefficient of those terms.

    Returns:
        The axes, or for several coefficients an array of them.
    """
    _require_result(fit, "slopes")
    from sebr_jax.frames.reports import joint_tests, proportionality

    found, known = proportionality.expansion(fit), joint_tests.terms_of(fit)
    chosen = [terms] if isinstance(terms, str) else list(terms or known)
    count = sum(len(known[checks.as_choice(each, "A term", list(known))]) for each in chosen)
    axes = new_panels(count, _PANEL_WIDTH, _PANEL_HEIGHT) if ax is None else np.ravel(ax)
    if len(axes) != count:
        raise ValueError(f"There are {count} coefficients to draw, but ax has {len(axes)} axes.")
    panels, z, y = iter(axes), ndtri(checks.interval_ends(level)[1]), fit._response_name
    unit = scale_of(fit.posterior).label.format(y="y")
    for columns in (known[term] for term in chosen):
        title = f"p = {found.test(columns).p_value:.2g}" + " for its term" * (len(columns) > 1)
        for column, slope, sd in zip(columns, *found.curves(columns), strict=True):
            name = fit.coefficient_names[column]
            each = axes_of(
                next(panels),
                xlabel=f"{y} greater than",
                ylabel=unit,
                title=f"{name}\n{title}",
            )
            (line,) = each.plot(found.y, slope, "o-" if fit._levels else "-")
            each.fill_between(
                found.y, slope - z * sd, slope + z * sd, color=line.get_color(), alpha=0.2, lw=0
            )
            each.axhline(fit.theta[:, column].mean(), color="black", lw=1, ls="--")
            each.title.set_fontsize("medium")
            _name_values(each, fit, found.y)
    return axes[0] if count == 1 else axes


def _name_values(ax: Any, fit: FrameFit, y: np.ndarray) -> None:
    if not fit._levels:
        is_skewed = y[0] > 0 and y[-1] > _SKEWED * np.median(y)
        return ratio_axis(ax, "x") if is_skewed else scale_if_skewed(ax, "x", y)
    labels = [literal(fit._levels.labels[int(code)]) for code in y]
    turned = {"rotation": 30, "ha": "right"} if len("".join(labels)) > _LEVEL_LETTERS else {}
    ax.set_xticks(y, labels, **turned)


def ratio(
    fit: FrameFit,
    column: str,
    reference: float | None = None,
    *,
    by: str | Sequence[str] | None = None,
    level: float = 0.95,
    robust: bool | None = None,
    ax: Any = None,
) -> Any:
    """The odds ratio or hazard ratio of each value of a number against one, through all its terms.

    Under the other laws of the noise, it is the difference on the latent scale.

    Args:
        fit: A `Result`.
        column: A numeric column of the formula.
        reference: The value that the others are compared with. By default, the median.
        by: One or more columns, each of whose values gets a curve.
        level: Of the pointwise band.
        robust: Whether to correct the band, as for `Result.effect`.
        ax: The axes to draw on.

    Returns:
        The axes.
    """
    _require_result(fit, "ratio")
    from sebr_jax.frames.reports.effects import alias_of, effect_table

    alias, of = alias_of(fit, column), scale_of(fit.posterior).ratio or "latent"
    if fit._encoding.kind(alias) != "number":
        raise ValueError(
            f"{column!r} is no number; for its ratios, call effect({column!r}, of={of!r})."
        )
    x = fit._data[alias].to_numpy()
    reference = (
        np.median(x)
        if reference is None
        else checks.as_scalar(reference, "reference", float, -np.inf)
    )
    low, high = np.quantile(x, _ENDS)
    grid = np.setdiff1d(np.linspace(low, high, _POINTS), reference)
    table = effect_table(
        fit, {column: [float(reference), *grid]}, of=of, by=by, level=level, robust=robust
    )
    name, none = ("latent difference", 0) if of == "latent" else (of.replace("_", " "), 1)
    ax = axes_of(ax, xlabel=column, ylabel=f"{name} against {reference:.4g}, with {level:.0%} band")
    at = np.searchsorted(grid, reference)
    curves = np.insert(table.to_numpy().reshape(len(grid), -1, 3), at, none, axis=0)
    grid = np.insert(grid, at, reference)
    for row, (estimate, lower, upper) in zip(table.index, curves.transpose(1, 2, 0), strict=False):
        label = ", ".join(f"{n} = {v}" for n, v in zip(table.index.names[2:], row[2:], strict=True))
        (line,) = ax.plot(grid, estimate, label=literal(label))
        ax.fill_between(grid, lower, upper, color=line.get_color(), alpha=0.2, lw=0)
    ax.axhline(none, color="0.6", lw=1, zorder=0)
    if none:
        ratio_axis(ax, "y")
    if by is not None:
        draw_legend(ax)
    return ax


def _require_result(fit: Any, kind: str) -> None:
    if not isinstance(fit, FrameFit):
        raise ValueError(
            f"The {kind} plot goes through a formula, so it needs a Result of sebr_jax.fit."
        )

"""Plots on the latent scale: g, and the coefficients."""

from typing import Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.typing import Data
from sebr_jax.frames.fitting.fitted import FrameFit
from sebr_jax.frames.plots.axis_scales import add_ratio_axis
from sebr_jax.frames.plots.drawing import GRID, axes_of, draw_band, draw_intervals, literal
from sebr_jax.frames.plots.row_groups import by_stratum
from sebr_jax.frames.plots.view import Fit, View, view_of
from sebr_jax.frames.reports.slope_scale import scale_of
from sebr_jax.models.additive.predictor import AdditivePredictor
from sebr_jax.models.user.posterior import NumPyroPosterior
from sebr_jax.posterior import scores
from sebr_jax.transform.response.time_grid import finite_ends

_BESIDE = 0.04
"""The thresholds of two strata are drawn this share of a level apart."""


def transformation(fit: Fit, y: Data = None, *, level: float = 0.95, ax: Any = None) -> Any:
    """The posterior mean of g, with a pointwise band, over the range of the values y.

    For a response with levels, the latent threshold between each and the next. With a date among
    the covariates, g is drawn for centred covariates. With strata, each has its own.

    Args:
        fit: A `Result` or a `Posterior`.
        y: Values of the response. A `Result` knows its own.
        level: Of the band.
        ax: The Matplotlib axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    view = view_of(fit, None, None if isinstance(fit, FrameFit) else y)
    if view.levels and y is not None:
        raise ValueError("A response with levels has thresholds, not a range; leave out y.")
    if not isinstance(fit, FrameFit) and hasattr(fit, "strata"):
        raise ValueError("Each stratum has its own g, so plot that of fit.stratum(label).")
    views = {"": view}
    if isinstance(fit, FrameFit) and (strata := by_stratum(fit, view.X)):
        laws = fit._by_stratum
        views = {
            f"stratum {k}": view.of(rows)._replace(posterior=laws[k]) for k, rows in strata.items()
        }
    if y is not None:
        y = fit._encoding.response_numbers(y) if isinstance(fit, FrameFit) else y
        views = {k: v._replace(y=checks.as_vector(y, "y"), upper=None) for k, v in views.items()}
    name = f"latent threshold, with {level:.0%} interval" if view.levels else f"g({view.response})"
    ax = axes_of(ax, xlabel=view.response, ylabel=name)
    for label, own in views.items():
        (_draw_thresholds if view.levels else _draw_g)(ax, own, literal(label), _origin(fit), level)
    (view if len(views) > 1 else own).scale_axes(ax, "x")
    if not view.levels or len(views) > 1:
        ax.legend(frameon=False)
    return ax


def _draw_g(ax: Any, view: View, label: str, origin: Any, level: float) -> None:
    y = finite_ends(view.y, view.upper)
    t = np.union1d(np.linspace(y.min(), y.max(), GRID), np.quantile(y, np.linspace(0, 1, GRID)))
    g = view.call(view.posterior.g, t) - origin
    # An interval may end on a bound of y, where g is infinite.
    inside = ~np.isinf(g).any(axis=0)
    t, g = t[inside], g[:, inside]
    (line,) = ax.plot(t, g.mean(axis=0), label=label or "posterior mean")
    draw_band(line, t, g, level, alpha=0.25, label=None if label else f"{level:.0%} band")


def _origin(fit: Fit) -> Any:
    """What to take from g: its offset if a covariate is a date, whose x = 0 is as far off as 1970."""
    if not isinstance(fit, FrameFit):
        return 0
    from sebr_jax.frames.columns.times import DATES

    kinds = map(fit._encoding.kind, fit._encoding.covariate_aliases.values())
    return fit.posterior._offset[:, None] if set(kinds).intersection(DATES) else 0


def _draw_thresholds(ax: Any, view: View, label: str, origin: Any, level: float) -> None:
    assert view.levels is not None
    seen = view.levels.seen
    g = view.call(view.posterior.g, seen[:-1]) - origin
    # A stratum may lack the outer levels, and each is drawn a little beside the last.
    finite, between = (
        np.isfinite(g).all(axis=0),
        (seen[:-1] + seen[1:]) / 2 + _BESIDE * len(ax.lines),
    )
    g, between = g[:, finite], between[finite]
    (points,) = ax.plot(between, g.mean(axis=0), "o", label=label)
    ax.vlines(
        between, *np.quantile(g, checks.interval_ends(level), axis=0), color=points.get_color()
    )


def coefficients(fit: Fit, *, level: float = 0.95, ax: Any = None) -> Any:
    """Each coefficient's posterior mean and HPD interval; one colour for each τ.

    Under logistic or "gumbel_min" noise, the upper axis reads them as odds or hazard ratios.

    Args:
        fit: A `Result` or a `Posterior`.
        level: Of the intervals.
        ax: The Matplotlib axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    fits = fit.posteriors if isinstance(fit, FrameFit) else (fit,)
    names = _coefficient_names(fit)
    scale = scale_of(fits[0])
    unit = scale.label.format(y=fit._response_name if isinstance(fit, FrameFit) else "y")
    ax = axes_of(ax, xlabel=f"{unit},\nwith {level:.0%} HPD interval")
    series = {}
    for each in fits:
        label = f"τ = {each.tau:g}" if len(fits) > 1 else ""
        series[label] = np.mean(each.theta, axis=0), *scores.hpd_interval(each.theta, level)
    draw_intervals(ax, names, series)
    if scale.ratio:
        add_ratio_axis(ax, scale.ratio.replace("_", " "), scale.sign)
    return ax


def _coefficient_names(fit: Fit) -> list[str]:
    count = fit.theta.shape[1]
    if not count:
        raise ValueError("This model has no linear coefficients to plot.")
    if isinstance(fit, FrameFit):
        given: Any = fit.coefficient_names
    elif isinstance(fit, NumPyroPosterior):
        given = fit._parameter_names
    else:
        given = fit._names or [None] * count
        if fit._names and isinstance(fit._predictor, AdditivePredictor):
            given = [fit._names[j] for j in fit._predictor.mean.linear]
    # A Gaussian process's names begin with those of its locations, which have no slopes.
    return [name or f"θ[{j}]" for j, name in enumerate(given[-count:])]

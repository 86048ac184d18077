"""Plots on the latent scale: g, and the coefficients."""

from typing import Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.typing import Data
from sebr_jax.frames.design.levels import Levels
from sebr_jax.frames.fitting.fitted import FrameFit
from sebr_jax.frames.plots.drawing import GRID, axes_of, draw_band, draw_intervals
from sebr_jax.frames.plots.view import Fit, View, view_of
from sebr_jax.frames.reports.slope_scale import scale_of
from sebr_jax.models.additive.predictor import AdditivePredictor
from sebr_jax.models.user.posterior import NumPyroPosterior
from sebr_jax.posterior import scores
from sebr_jax.transform.response.time_grid import finite_ends


def transformation(fit: Fit, y: Data = None, *, level: float = 0.95, ax: Any = None) -> Any:
    """The posterior mean of g, with a pointwise band, over the range of the values y.

    For a response with levels, the latent threshold between each and the next. With a date among
    the covariates, g is drawn for centred covariates.

    Args:
        fit: A `Result` or a `Posterior`.
        y: Values of the response. A `Result` knows its own.
        level: Of the band.
        ax: The Matplotlib axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    view = view_of(fit, None, None if isinstance(fit, FrameFit) else y)
    if view.levels:
        if y is not None:
            raise ValueError("A response with levels has thresholds, not a range; leave out y.")
        return _thresholds(view, view.levels, _origin(fit), level, ax)
    if y is not None:
        y = fit._encoding.response_numbers(y) if isinstance(fit, FrameFit) else y
        view = view._replace(y=checks.as_vector(y, "y"), upper=None)
    view = view._replace(y=finite_ends(view.y, view.upper))
    evenly = np.linspace(view.y.min(), view.y.max(), GRID)
    by_rank = np.quantile(view.y, np.linspace(0, 1, GRID))
    t = np.union1d(evenly, by_rank)
    g = view.call(view.posterior.g, t) - _origin(fit)
    # An interval may end on a bound of y, where g is infinite.
    inside = ~np.isinf(g).any(axis=0)
    t, g = t[inside], g[:, inside]
    ax = axes_of(ax, xlabel=view.response, ylabel=f"g({view.response})")
    (line,) = ax.plot(t, g.mean(axis=0), label="posterior mean")
    draw_band(line, t, g, level, alpha=0.25, label=f"{level:.0%} band")
    view.scale_axes(ax, "x")
    ax.legend(frameon=False)
    return ax


def _origin(fit: Fit) -> Any:
    """What to take from g: its offset if a covariate is a date, whose x = 0 is as far off as 1970."""
    if not isinstance(fit, FrameFit):
        return 0
    from sebr_jax.frames.columns.times import DATES

    kinds = map(fit._encoding.kind, fit._encoding.covariate_aliases.values())
    return fit.posterior._offset[:, None] if set(kinds).intersection(DATES) else 0


def _thresholds(view: View, levels: Levels, origin: Any, level: float, ax: Any) -> Any:
    g = view.call(view.posterior.g, levels.seen[:-1]) - origin
    between = (levels.seen[:-1] + levels.seen[1:]) / 2
    ax = axes_of(ax, xlabel=view.response, ylabel=f"latent threshold, with {level:.0%} interval")
    (points,) = ax.plot(between, g.mean(axis=0), "o")
    ax.vlines(
        between, *np.quantile(g, checks.interval_ends(level), axis=0), color=points.get_color()
    )
    view.name_levels(ax.xaxis)
    return ax


def coefficients(fit: Fit, *, level: float = 0.95, ax: Any = None) -> Any:
    """Each coefficient's posterior mean and HPD interval; one colour for each τ.

    Args:
        fit: A `Result` or a `Posterior`.
        level: Of the intervals.
        ax: The Matplotlib axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    fits = fit.posteriors if isinstance(fit, FrameFit) else (fit,)
    names = _coefficient_names(fit)
    scale = scale_of(fits[0]).label.format(
        y=fit._response_name if isinstance(fit, FrameFit) else "y"
    )
    ax = axes_of(ax, xlabel=f"{scale}, with {level:.0%} HPD interval")
    series = {}
    for each in fits:
        label = f"τ = {each.tau:g}" if len(fits) > 1 else ""
        series[label] = np.mean(each.theta, axis=0), *scores.hpd_interval(each.theta, level)
    draw_intervals(ax, names, series)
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

"""Plots that hold predictions against the observed response."""

from typing import Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.typing import Data, Seed
from sebr_jax.frames.plots.drawing import axes_of
from sebr_jax.frames.plots.survival import survival
from sebr_jax.frames.plots.view import Fit, view_of
from sebr_jax.posterior import scores
from sebr_jax.posterior.censored import share_inside
from sebr_jax.transform.response.time_grid import finite_ends


def predictions(
    fit: Fit, X: Data = None, y: Data = None, *, level: float = 0.9, ax: Any = None
) -> Any:
    """Predictive medians and intervals against the observed values.

    Args:
        fit: A `Result` or a `Posterior`.
        X: For a `Result`, a frame in place of the training rows; else the covariates.
        y: For a `Posterior`, the response.
        level: Of the intervals.
        ax: The Matplotlib axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    view = view_of(fit, X, y)
    median, lower, upper = view.call(
        view.posterior.quantile, view.X, [0.5, *checks.interval_ends(level)], **view.given
    )
    inside = (lower <= view.y) & (view.y <= upper)
    if view.upper is not None:
        below, up_to = view.call(
            scores.pit_range, view.posterior, view.X, view.y, view.upper, view.entry
        )
        inside = np.where(view.exact, inside, share_inside(below, up_to, level))
    covered = np.average(inside, weights=view.weights)
    title = f"{level:.0%} intervals cover {covered:.0%}"
    ax = axes_of(
        ax, xlabel=f"observed {view.response}", ylabel=f"predicted {view.response}", title=title
    )
    exact, ends = view.exact, finite_ends(view.y, view.upper)
    ax.vlines(view.y[exact], lower[exact], upper[exact], color="0.8", lw=0.8)
    ax.plot(view.y[exact], median[exact], ".")
    view.mark_censored(ax, median, horizontal=True)
    ax.plot(*[[ends.min(), ends.max()]] * 2, color="0.3", lw=1)
    view.scale_axes(ax, "xy")
    if not exact.all():
        ax.legend(frameon=False)
    return ax


def ecdf(
    fit: Fit,
    X: Data = None,
    y: Data = None,
    *,
    num_curves: int = 100,
    seed: Seed = 0,
    ax: Any = None,
) -> Any:
    """The empirical CDF of y, over those of data sets drawn from the fit at the same rows.

    Censored rows have no empirical CDF, and get the plot of `survival`.

    Args:
        fit: A `Result` or a `Posterior`.
        X: For a `Result`, a frame in place of the training rows; else the covariates.
        y: For a `Posterior`, the response.
        num_curves: How many data sets to draw.
        seed: For those draws.
        ax: The Matplotlib axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    view = view_of(fit, X, y)
    if view.upper is not None:
        return survival(fit, X, ax=ax)
    draws = view.call(view.posterior.predict, seed, view.X)
    chosen = np.unique(
        np.linspace(0, len(draws) - 1, checks.as_count(num_curves, "num_curves")).astype(int)
    )
    ax = axes_of(ax, xlabel=view.response, ylabel="empirical CDF")
    weights = view.row_weights

    def steps(values: np.ndarray, **style: Any) -> Any:
        heights = np.r_[0, weights[values.argsort()].cumsum()] / weights.sum()
        return ax.step(np.sort(np.r_[values, values.min()]), heights, where="post", **style)[0]

    simulated = [steps(each, color="0.75", lw=0.6) for each in draws[chosen]]
    ax.legend(
        [simulated[0], steps(view.y, color="black")],
        ["predictive draws", "observed"],
        frameon=False,
        loc="lower right",
    )
    view.scale_axes(ax, "x")
    return ax


def pit(
    fit: Fit, X: Data = None, y: Data = None, *, bins: int = 10, seed: Seed = 0, ax: Any = None
) -> Any:
    """A histogram of the probability integral transform; flat when predictions are calibrated.

    Args:
        fit: A `Result` or a `Posterior`.
        X: For a `Result`, a frame in place of the training rows; else the covariates.
        y: For a `Posterior`, the response.
        bins: How many bars.
        seed: For the draws within atoms.
        ax: The Matplotlib axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    view = view_of(fit, X, y)
    ax = axes_of(ax, xlabel="probability integral transform", ylabel="density")
    ax.hist(
        view.pit(seed), bins, range=(0, 1), density=True, weights=view.weights, edgecolor="white"
    )
    ax.axhline(1, color="0.3", lw=1)
    return ax

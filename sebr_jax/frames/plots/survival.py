"""A fit's survival curves, over the estimate that needs no model."""

import itertools
from typing import Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.typing import Data
from sebr_jax.frames.fitting.fitted import FrameFit
from sebr_jax.frames.plots.adjusted_survival import adjusted_survival
from sebr_jax.frames.plots.axis_scales import scale_if_skewed
from sebr_jax.frames.plots.drawing import axes_of, draw_band, draw_legend, literal
from sebr_jax.frames.plots.row_groups import by_stratum, groups_by
from sebr_jax.frames.plots.survival_label import is_time, survival_label
from sebr_jax.frames.plots.view import Fit, View, view_of
from sebr_jax.transform.response import turnbull
from sebr_jax.transform.response.time_grid import finite_ends

_GRID = 80
"""A survival curve has this many evenly spaced points. That is fewer than other curves have,
as each takes a pass over all draws and rows."""
_MOST_ROWS = 128
"""A group's curve is the mean of at most this many rows' curves, evenly spaced in chance of survival."""


def survival(
    fit: Fit,
    X: Data = None,
    y: Data = None,
    *,
    upper: Data = None,
    by: Any = None,
    level: float = 0.95,
    ax: Any = None,
    adjusted: bool = False,
    robust: bool | None = None,
    entry: Data = None,
    at_risk: bool = True,
) -> Any:
    """P(Y > y), averaged over the rows of each group, with a band, over Kaplan–Meier's estimate.

    With left or interval censoring that estimate is Turnbull's. Either assumes that, within a
    group, censoring does not depend on x; the fit does not. With delayed entry, both curves follow the
    rows that are at risk at each time.

    Args:
        fit: A `Result` or a `Posterior`.
        X: For a `Result`, a frame in place of the training rows; else the covariates.
        y: For a `Posterior`, the response or its lower ends.
        upper: For a `Posterior`, the upper ends.
        by: A column's name, or a label for each row. A number with many values is cut in thirds.
            By default, each stratum has a curve.
        level: Of the pointwise credible band.
        ax: The axes to draw on.
        adjusted: Set every fitted row to each value of the column `by`, so that the curves differ in
            that alone. They are the averages of `Result.effect`, and have no numbers at risk.
        robust: Whether to correct adjusted curves, as for `Result.effect`.
        entry: For a `Result`, a time from which to follow those who outlive it. For a `Posterior` with
            delayed entry, each row's.
        at_risk: Under the curves of a censored time, write the numbers at risk at each tick t: the
            rows with entry < t ≤ y. They sum `weights`, but not `sampling_weights`.

    Returns:
        The axes.
    """
    is_landmark = entry is not None and not np.ndim(entry) and isinstance(fit, FrameFit)
    view = view_of(fit, X, y, None if is_landmark else entry)
    if view.levels:
        raise ValueError("A response with levels has no survival curve; use plot('ecdf').")
    if checks.as_flag(adjusted, "adjusted"):
        if not isinstance(fit, FrameFit) or not isinstance(by, str) or X is not None or is_landmark:
            raise ValueError(
                "Adjusted curves need a Result, no other rows or entry, and by= one column of its formula."
            )
        return adjusted_survival(fit, by, level, robust, ax)
    if upper is not None:
        checks.warn_if_shuffled(upper, y, "upper")
        view = view._replace(upper=checks.as_vector(upper, "upper"))
    elif view.upper is None:
        view = view._replace(upper=view.y)
    members = {"fit": np.arange(len(view.y))}
    if by is not None:
        members = groups_by(fit, view, X, y, by)
    elif strata := by_stratum(fit, view.X):
        members = {f"stratum {label}": rows for label, rows in strata.items()}
    view = view if view.rows else view._replace(X=np.asarray(view.posterior._new_rows(view.X)))
    if isinstance(fit, FrameFit) and is_landmark:
        start = float(fit._encoding.response_numbers(entry))
        view = view._replace(
            entry=np.maximum(start, start + 0 * view.y if view.entry is None else view.entry)
        )
        members = {
            k: rows[view.y[rows] > start]
            for k, rows in members.items()
            if view.y[rows].max() > start
        }
        if not members:
            raise ValueError(f"No row outlives entry={entry!r}.")
    ax = axes_of(ax, xlabel=view.response, ylabel=survival_label(fit, view, level))
    finite = finite_ends(view.y, view.upper)
    least = finite.min() if view.entry is None else view.entry.min()
    least = least if np.isfinite(least) else finite.min()
    ax.set(
        xlim=(0 if 0 <= least < finite.max() / 2 and not is_landmark else least, finite.max()),
        ylim=(0, 1.02),
    )
    groups = [view.of(rows) for rows in members.values()]
    drawn = [
        _draw_group(ax, own, literal(label), level)
        for label, own in zip(members, groups, strict=True)
    ]
    # The limits stay, but are not fixed, since a logarithmic axis must be able to leave out zero.
    ax.update_datalim([(each, 0) for each in ax.get_xlim()])
    ax.set(xmargin=0, autoscalex_on=True)
    scale_if_skewed(ax, "x", finite)
    lines = [line for line, _ in drawn]
    draw_legend(ax, [*lines, drawn[0][1]])
    if len(members) > 1 and view.X.shape[1] > 1:
        ax.get_legend().set_title("Not adjusted: each group's own rows")
    if is_time(fit, view) and checks.as_flag(at_risk, "at_risk"):
        from sebr_jax.frames.plots.risk_table import draw_at_risk

        # A sampling weight has an arbitrary scale, and its row is still one observation.
        if isinstance(fit, FrameFit) and fit._weights and fit._weights.argument != "weights":
            groups = [each._replace(weights=None) for each in groups]
        draw_at_risk(ax, groups, lines)
    return ax


def _draw_group(ax: Any, view: View, label: str, level: float) -> tuple[Any, Any]:
    """Draw the fitted curve of these rows, and their nonparametric estimate."""
    assert view.upper is not None
    ends, (start, stop) = finite_ends(view.y, view.upper), ax.get_xlim()
    t = np.unique(
        np.r_[np.linspace(start, stop, _GRID), np.quantile(ends, np.linspace(0, 1, _GRID // 2))]
    )
    if view.entry is None:
        curves = _mean_survival(view, t)
    else:
        first = max(view.entry.min(), start)
        t = np.r_[first, t[t > first]]
        curves = _product_limit(view, t)
    (line,) = ax.plot(t, curves.mean(axis=0), label=label)
    draw_band(line, t, curves, level, alpha=0.2)

    plain = turnbull.survival(view.y, view.upper, view.row_weights, view.entry)
    x = np.stack([plain.start, plain.stop], axis=1).ravel()
    heights = np.stack([np.r_[1, plain.chance[:-1]], plain.chance], axis=1).ravel()
    if np.isfinite(x[0]):
        x, heights = np.r_[t[0], x], np.r_[1, heights]
    known, name = np.isfinite(x), "observed share" if view.exact.all() else plain.name
    (steps,) = ax.plot(
        x[known], heights[known], color=line.get_color(), lw=0.8, ls="--", label=name
    )
    return line, steps


def _mean_survival(view: View, t: np.ndarray, entry: float | None = None) -> np.ndarray:
    """Each draw's mean over the rows of P(Y > t), given Y > entry: (draws, len(t))."""
    X, share, law = view.X, view.row_weights / view.row_weights.sum(), view.posterior
    if len(X) > _MOST_ROWS:
        order = np.argsort(view.call(law._cdf, X, np.median(t), entry=entry))
        middles = (np.arange(_MOST_ROWS) + 0.5) / _MOST_ROWS
        X, share = (
            X[order[np.searchsorted(share[order].cumsum(), middles)]],
            0 * middles + 1 / _MOST_ROWS,
        )
    chances = (view.call(law._cdf, X, each, per_draw=True, entry=entry) for each in t)
    return np.stack([1 - each @ share for each in chances], axis=1)


def _product_limit(view: View, t: np.ndarray) -> np.ndarray:
    """What Kaplan and Meier's curve estimates: the product of the chances of the rows at risk."""
    factors = np.ones((view.posterior.num_draws, len(t)))
    for step, (start, stop) in enumerate(itertools.pairwise(t), 1):
        if (at_risk := (view.entry < (start + stop) / 2) & (view.y > start)).any():
            factors[:, step] = _mean_survival(view.of(at_risk), t[step : step + 1], start)[:, 0]
    return factors.cumprod(axis=1)

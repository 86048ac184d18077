"""One page of checks. If the model is right, the residuals are standard normal at every x."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.typing import Data, Seed
from sebr_jax.frames.fitting.fitted import FrameFit
from sebr_jax.frames.plots.axis_scales import scale_if_skewed
from sebr_jax.frames.plots.calibration import ecdf, pit
from sebr_jax.frames.plots.drawing import GRID, axes_of, literal, name_dates, new_panels
from sebr_jax.frames.plots.view import Fit, view_of
from sebr_jax.transform.response.time_grid import finite_ends

_PANEL_INCHES = 4.0, 3.0
_MOST_COVARIATES = 12
"""By default the page shows at most this many covariates; more would not fit."""
_MOST_BINS, _LEAST_IN_BIN = 10, 25
"""Residuals are averaged in at most this many bins, of at least about this many rows.
The mean of 25 residuals has an sd of 0.2, which is small enough to show a bend."""
_MOST_POINTS = 3000
"""A panel draws at most this many points, since more only blacken it. The lines use all rows."""
_MOST_LABELS = 12
"""An axis names at most this many levels; more names would overlap."""
_JITTER = 0.25
"""The jitter, as a share of the least gap between two values, so that their points stay apart."""
_LEAST_TAIL = 1e-6
"""A row beyond the fit's support is drawn at this tail chance, 4.75 sd out."""
_ROWS_BEYOND = 3
"""The worm plot ends where this many rows lie beyond it. Further out, its band would dwarf the rest."""


class _Covariate(NamedTuple):
    name: str
    values: np.ndarray
    labels: list[str] | None = None
    """The names of a category's levels; its values are then codes."""
    on_axis: Callable[[np.ndarray], np.ndarray] = np.asarray
    """Turns numbers of days back into dates, for a column of them."""


def check(fit: Fit, X: Data = None, y: Data = None, *, columns: Any = None, seed: Seed = 0) -> Any:
    """The PIT, the ECDF, normal residuals against the fit and each covariate, and a worm plot.

    A residual is Φ⁻¹ of a row's PIT, which is drawn at random within an atom or a censored row's
    interval. Lines join their mean, and one sd either side, over bins of rows. They should follow
    0 and ±1: a bend shows a missing curve, and a funnel unequal spread. The worm is their normal
    Q–Q plot less its diagonal. A U or an S that leaves its band shows a wrong law for the noise.

    Args:
        fit: A `Result` or a `Posterior`.
        X: For a `Result`, a frame in place of the training rows; else the covariates.
        y: For a `Posterior`, the response.
        columns: The names of the covariates to draw; by default the first twelve.
        seed: For the draws within atoms, and the predictive draws.

    Returns:
        A new figure.
    """
    from scipy.special import ndtri

    view = view_of(fit, X, y)
    chances = view.pit(seed)
    residuals = ndtri(np.clip(chances, _LEAST_TAIL, 1 - _LEAST_TAIL))
    weights = view.row_weights
    panels = [_fitted(view), *_chosen(_covariates(fit, view), columns)]

    first, second, *others, last = new_panels(3 + len(panels), *_PANEL_INCHES)
    pit(fit, X, y, seed=seed, ax=first)
    ecdf(fit, X, y, seed=seed, ax=second)
    for ax, covariate in zip(others, panels, strict=True):
        _draw(ax, covariate, residuals, weights)
    others[0].legend(frameon=False, ncols=2, loc="upper center")
    _draw_worm(last, residuals, weights)
    return first.figure


def _draw_worm(ax: Any, residuals: np.ndarray, weights: np.ndarray) -> None:
    """The residuals' quantiles less the normal's, in the pointwise band of independent normals."""
    from scipy.special import betaincinv, ndtr, ndtri

    # A row has one residual whatever its weight, so unequal weights count as fewer rows.
    n = weights.sum() ** 2 / (weights**2).sum()
    z = np.linspace(1, -1, GRID) * ndtri(_ROWS_BEYOND / (n + 2 * _ROWS_BEYOND))
    quantiles = np.quantile(residuals, ndtr(z), method="inverted_cdf", weights=weights)
    rank = n * ndtr(z) + 1 / 2
    band = ndtri(betaincinv(rank, n + 1 - rank, np.c_[[0.025, 0.975]])) - z
    axes_of(ax, xlabel="normal quantile", ylabel="residual quantile less normal")
    ax.fill_between(z, *band, color="0.88", lw=0, label="95% band")
    ax.axhline(0, color="0.3", lw=0.6)
    ax.plot(z, quantiles - z, label="worm")
    ax.legend(frameon=False, ncols=2, loc="upper center")


def _fitted(view: Any) -> _Covariate:
    """The percentile of each row's predicted mean, which spreads rows evenly however skewed y is."""
    if view.levels:
        mean = np.arange(len(view.levels.labels)) @ view.call(view.posterior.probabilities, view.X)
    elif view.upper is not None:  # the mean would rest on a tail that the data do not reach
        mean = -view.call(view.posterior._cdf, view.X, np.median(finite_ends(view.y, view.upper)))
    else:
        mean = view.call(view.posterior.mean, view.X)
    ordered = np.sort(mean)
    ranks = np.searchsorted(ordered, mean) + np.searchsorted(ordered, mean, side="right")
    return _Covariate(f"percentile of predicted {view.response}", 50 * ranks / len(mean))


def _covariates(fit: Fit, view: Any) -> list[_Covariate]:
    if not isinstance(fit, FrameFit):
        matrix = np.asarray(fit._new_rows(view.X), float)
        names = [
            *(fit._names or [None] * fit._predictor.num_inputs),
            *["stratum"] * hasattr(fit, "strata"),
        ]
        return [_Covariate(name or f"x[{j}]", matrix[:, j]) for j, name in enumerate(names)]

    def read(name: str, alias: str) -> _Covariate:
        column = view.rows.data[alias]
        if column.dtype != "category":
            on_axis = functools.partial(fit._encoding.with_dates, alias)
            return _Covariate(name, column.to_numpy(), on_axis=on_axis)
        labels = [literal(str(each)) for each in column.cat.categories]
        return _Covariate(name, column.cat.codes.to_numpy(float), labels)

    return [read(name, alias) for name, alias in fit._encoding.covariate_aliases.items()]


def _chosen(covariates: list[_Covariate], columns: Any) -> list[_Covariate]:
    if columns is None:
        if len(covariates) > _MOST_COVARIATES:
            checks.warn(
                f"The page shows the first {_MOST_COVARIATES} of {len(covariates):,} covariates; "
                "choose others with columns=."
            )
        return covariates[:_MOST_COVARIATES]
    known = {each.name: each for each in covariates}
    names = [columns] if isinstance(columns, str) else columns
    return [known[checks.as_choice(name, "Each of columns", list(known))] for name in names]


def _draw(ax: Any, covariate: _Covariate, residuals: np.ndarray, weights: np.ndarray) -> None:
    x, distinct = covariate.values, np.unique(covariate.values)
    is_discrete = covariate.labels is not None or len(distinct) <= _MOST_BINS
    bins = np.searchsorted(distinct, x) if is_discrete else _bins(x)

    def by_bin(values: np.ndarray) -> np.ndarray:
        return np.bincount(bins, weights * values) / np.bincount(bins, weights)

    at, mean = covariate.on_axis(by_bin(x)), by_bin(residuals)
    sd = np.sqrt(by_bin((residuals - mean[bins]) ** 2))
    rng = np.random.default_rng(0)  # only for where the points are drawn
    shown = rng.permutation(len(x))[:_MOST_POINTS]
    jitter = _JITTER * np.diff(distinct).min() if is_discrete and len(distinct) > 1 else 0
    places = covariate.on_axis(x[shown] + jitter * rng.uniform(-1, 1, len(shown)))

    axes_of(ax, xlabel=covariate.name, ylabel="normal residual")
    ax.plot(places, residuals[shown], ".", color="0.7", ms=3)
    for height in (-1, 0, 1):
        ax.axhline(height, color="0.3", lw=0.6, ls="--" if height else "-")
    line = "" if covariate.labels else "-"
    ax.plot(at, mean, f"o{line}", color="C0", ms=4, label="mean")
    ax.plot(at, mean - sd, f"s{line}", color="C1", ms=3, label="± sd")
    ax.plot(at, mean + sd, f"s{line}", color="C1", ms=3)
    ax.margins(y=0.15)
    if covariate.labels:
        every = math.ceil(len(covariate.labels) / _MOST_LABELS)
        ax.set_xticks(range(0, len(covariate.labels), every), covariate.labels[::every])
    elif places.dtype.kind == "M":
        name_dates(ax)
    elif is_discrete:
        ax.set_xticks(distinct)
    else:
        scale_if_skewed(ax, "x", x)


def _bins(x: np.ndarray) -> np.ndarray:
    """Each row's bin. The bins hold about equal numbers of rows, and none is empty."""
    count = int(np.clip(len(x) // _LEAST_IN_BIN, 2, _MOST_BINS))
    edges = np.quantile(x, np.arange(1, count) / count)
    return np.unique(np.searchsorted(edges, x), return_inverse=True)[1]

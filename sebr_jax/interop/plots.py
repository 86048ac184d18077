"""Plots of a fit. Each takes a `Result` with an optional frame, or a `Posterior` with X and y."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.tracing import in_float64
from sebr_jax.core.typing import Data, Seed
from sebr_jax.frames.fitted import FrameFit, Rows
from sebr_jax.frames.levels import Levels
from sebr_jax.interop import survival as curves
from sebr_jax.interop.additive_plots import groups, terms
from sebr_jax.interop.axis_scales import suit
from sebr_jax.interop.extras import require
from sebr_jax.posterior import scores
from sebr_jax.posterior.censored import share_inside
from sebr_jax.posterior.fit import Posterior

Fit = FrameFit | Posterior
_GRID = 200


class _View(NamedTuple):
    posterior: Any
    """A `Posterior`, or for a response with levels its law on their codes."""
    X: Any
    y: np.ndarray
    response: str
    call: Callable[..., Any]
    """Runs a member in the precision of the fit."""
    levels: Levels | None = None
    rows: Rows | None = None
    weights: np.ndarray | None = None
    """Of the training rows of a weighted fit; other rows count once each."""
    upper: np.ndarray | None = None
    """For a censored response, of which y holds the lower ends."""

    @property
    def exact(self) -> np.ndarray:
        return np.full(len(self.y), True) if self.upper is None else self.y == self.upper

    def mark_censored(self, ax: Any, at: np.ndarray, horizontal: bool = False) -> None:
        """An open row is an arrowhead at its limit, and a closed one a line from end to end."""
        if self.upper is None:
            return
        above, below = self.upper == np.inf, self.y == -np.inf
        markers = "><" if horizontal else "^v"
        for rows, end, marker in zip((above, below), (self.y, self.upper), markers, strict=True):
            points = (end[rows], at[rows]) if horizontal else (at[rows], end[rows])
            ax.plot(*points, marker, color="0.5", ms=4, mfc="none", mew=0.6)
        closed = ~(above | below | self.exact)
        lines = ax.hlines if horizontal else ax.vlines
        lines(at[closed], self.y[closed], self.upper[closed], color="0.5", lw=0.5)

    def pit(self, seed: Seed) -> np.ndarray:
        member = functools.partial(scores.pit, upper=self.upper)
        return self.call(member, seed, self.posterior, self.X, self.y)

    def suit_axes(self, ax: Any, axes: str) -> None:
        """Make the "x", "y" or "xy" axes suit the response."""
        if self.levels:
            self.name_levels(*(getattr(ax, f"{name}axis") for name in axes))
        else:
            suit(ax, axes, curves.finite_ends(self.y, self.upper))

    def name_levels(self, *axes: Any) -> None:
        """Put the labels in place of their codes on each of these x or y axes."""
        if self.levels:
            labels = [_literal(str(label)) for label in self.levels.labels]
            for axis in axes:
                axis.set_ticks(range(len(labels)), labels)


def _view(fit: Fit, X: Data, y: Data) -> _View:
    if isinstance(fit, FrameFit):
        if y is not None:
            raise ValueError("For a fit to a frame, pass one frame that holds the response too.")
        rows = fit._training_rows() if X is None else fit._new_rows(X, with_response=True)
        if not rows.complete.any():
            raise ValueError("The frame has no complete row to plot.")
        view = _View(fit._law(), rows.X, rows.y, fit._response_name, in_float64, fit._levels, rows)
        view = view._replace(upper=rows.upper)
        return view._replace(weights=fit._weights.values) if fit._weights and X is None else view
    if y is None:
        raise ValueError("A fit to arrays does not keep its data; pass them to the plot.")
    return _View(
        fit, X, checks.as_vector(y, "y"), "y", lambda member, *args: np.asarray(member(*args))
    )


def _axes(ax: Any, **labels: str) -> Any:
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    ax.set(**{name: _literal(text) for name, text in labels.items()})
    return ax


def _literal(text: str) -> str:
    return text.replace("$", r"\$")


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
    view = _view(fit, None, None if isinstance(fit, FrameFit) else y)
    if view.levels:
        if y is not None:
            raise ValueError("A response with levels has thresholds, not a range; leave out y.")
        return _thresholds(view, view.levels, _origin(fit), level, ax)
    if y is not None:
        view = view._replace(y=checks.as_vector(y, "y"), upper=None)
    view = view._replace(y=curves.finite_ends(view.y, view.upper))
    t = np.unique(
        np.r_[
            np.linspace(view.y.min(), view.y.max(), _GRID),
            np.quantile(view.y, np.linspace(0, 1, _GRID)),
        ]
    )
    g = view.call(view.posterior.g, t) - _origin(fit)
    ax = _axes(ax, xlabel=view.response, ylabel=f"g({view.response})")
    (line,) = ax.plot(t, g.mean(axis=0), label="posterior mean")
    ax.fill_between(
        t,
        *np.quantile(g, checks.interval_ends(level), axis=0),
        color=line.get_color(),
        alpha=0.25,
        lw=0,
        label=f"{level:.0%} band",
    )
    view.suit_axes(ax, "x")
    ax.legend(frameon=False)
    return ax


def _origin(fit: Fit) -> Any:
    """g is given at x = 0. For a date that is 1970, and the doubt about so far a level hides g's shape."""
    if not isinstance(fit, FrameFit):
        return 0
    from sebr_jax.frames.times import DATES

    encoding = fit._encoding
    kinds = {encoding.kind(alias) for part in encoding.covariates for alias in part.aliases}
    return fit.posterior._offset[:, None] if kinds.intersection(DATES) else 0


def _thresholds(view: _View, levels: Levels, origin: Any, level: float, ax: Any) -> Any:
    g = view.call(view.posterior.g, levels.seen[:-1]) - origin
    between = (levels.seen[:-1] + levels.seen[1:]) / 2
    ax = _axes(ax, xlabel=view.response, ylabel=f"latent threshold, with {level:.0%} interval")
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
    count = fits[0].theta.shape[1]
    if not count:
        raise ValueError("This model has no linear coefficients to plot.")
    given = fit.coefficient_names if isinstance(fit, FrameFit) else fit._names or [None] * count
    if hasattr(fits[0], "edf") and not isinstance(fit, FrameFit):
        given = [fit._names[j] if fit._names else None for j in fits[0]._predictor.mean.linear]
    names = [name or f"θ[{j}]" for j, name in enumerate(given[-count:])]
    ax = _axes(ax, xlabel=f"coefficient on the latent scale, with {level:.0%} HPD interval")
    for number, each in enumerate(fits):
        rows = np.arange(count) + 0.6 * (number - (len(fits) - 1) / 2) / len(fits)
        label = f"τ = {each.tau:g}" if len(fits) > 1 else None
        (points,) = ax.plot(np.mean(each.theta, axis=0), rows, "o", label=label)
        ax.hlines(
            rows, *np.asarray(scores.hpd_interval(each.theta, level)), color=points.get_color()
        )
    ax.axvline(0, color="0.6", lw=1, zorder=0)
    ax.set_yticks(range(count), [_literal(name) for name in names])
    ax.set_ylim(count - 0.5, -0.5)
    if len(fits) > 1:
        ax.legend(frameon=False)
    return ax


def _along_column(
    result: FrameFit, rows: Any, column: Any
) -> tuple[str, np.ndarray, np.ndarray, Any]:
    from sebr_jax.frames.reading import missing_column
    from sebr_jax.frames.times import for_axis

    encoding, parts = result._encoding, result._encoding.covariates
    used = {encoding.label(alias): alias for part in parts for alias in part.aliases}
    numeric = [name for name, alias in used.items() if result._data[alias].dtype != "category"]
    name = numeric[0] if column is None and numeric else column
    if name not in numeric:
        raise (
            missing_column(name, numeric)
            if name and name not in used
            else ValueError("curve needs a numeric column.")
        )
    data, along = rows.data, used[name]
    x = data[along].to_numpy()
    grid = np.linspace(x.min(), x.max(), _GRID)
    typical = data.iloc[np.zeros(_GRID, int)].reset_index(drop=True)
    for each, alias in used.items():
        value = data[alias].quantile(0.5, "nearest") if each in numeric else data[alias].mode()[0]
        typical.loc[:, alias] = value
    typical[along] = grid
    kind = encoding.kind(along)
    return (
        name,
        for_axis(x, kind),
        for_axis(grid, kind),
        encoding.matrix(parts, typical, typical.index),
    )


def _along_index(fit: Posterior, X: Data, column: Any) -> tuple[str, np.ndarray, np.ndarray, Any]:
    matrix, names = np.asarray(fit._new_rows(X), float), fit._names or ()
    index = (
        names.index(column)
        if column and column in names
        else checks.as_count(column or 0, "column", 0)
    )
    rows = np.tile(np.median(matrix, axis=0), (_GRID, 1))
    rows[:, index] = np.linspace(matrix[:, index].min(), matrix[:, index].max(), _GRID)
    return (names and names[index]) or "x", matrix[:, index], rows[:, index], rows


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

    Returns:
        The axes.
    """
    view = _view(fit, X, y)
    name, x, grid, rows = (
        _along_column(fit, view.rows, column)
        if isinstance(fit, FrameFit)
        else _along_index(fit, X, column)
    )
    median, *ends = view.call(
        view.posterior.quantile,
        rows,
        [0.5, *(end for each in levels for end in checks.interval_ends(each))],
    )
    draws = None if credible is None else _centre_draws(view, rows, credible)
    ax = _axes(ax, xlabel=name, ylabel=view.response)
    ax.plot(x[view.exact], view.y[view.exact], ".", color="0.35", ms=4)
    view.mark_censored(ax, x)
    (line,) = ax.plot(grid, median, label="median")
    for share, lower, upper in zip(levels, ends[::2], ends[1::2], strict=True):
        ax.fill_between(
            grid,
            lower,
            upper,
            color=line.get_color(),
            alpha=0.55 - 0.4 * share,
            lw=0,
            label=f"{share:.0%} interval",
        )
    if draws is not None:
        (line,) = ax.plot(grid, draws.mean(axis=0), label=f"{credible}, with {level:.0%} band")
        band = np.quantile(draws, checks.interval_ends(level), axis=0)
        ax.fill_between(grid, *band, color=line.get_color(), alpha=0.4, lw=0)
    view.suit_axes(ax, "y")
    if grid.dtype.kind == "M":
        _name_dates(ax)
    ax.legend(frameon=False)
    return ax


def _name_dates(ax: Any) -> None:
    dates = require("matplotlib.dates", "plot")
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))


def _centre_draws(view: _View, X: Any, name: str) -> np.ndarray:
    """Draws of the mean or median of y at each row."""
    law = view.posterior
    if checks.as_choice(name, "credible", ("mean", "median")) == "median":
        return view.call(functools.partial(law.quantile, per_draw=True), X, 0.5)[:, 0]
    if not view.levels:
        return view.call(functools.partial(law.mean, per_draw=True), X)
    if len(view.levels.labels) > 2:
        raise ValueError(f"An axis of the levels of {view.response} has no mean; use 'median'.")
    return view.call(law.expected, X, np.arange(2.0))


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
    view = _view(fit, X, y)
    median, lower, upper = view.call(
        view.posterior.quantile, view.X, [0.5, *checks.interval_ends(level)]
    )
    inside = (lower <= view.y) & (view.y <= upper)
    if view.upper is not None:
        below, up_to = view.call(scores.pit_range, view.posterior, view.X, view.y, view.upper)
        inside = np.where(view.exact, inside, share_inside(below, up_to, level))
    covered = np.average(inside, weights=view.weights)
    title = f"{level:.0%} intervals cover {covered:.0%}"
    ax = _axes(
        ax, xlabel=f"observed {view.response}", ylabel=f"predicted {view.response}", title=title
    )
    exact, ends = view.exact, curves.finite_ends(view.y, view.upper)
    ax.vlines(view.y[exact], lower[exact], upper[exact], color="0.8", lw=0.8)
    ax.plot(view.y[exact], median[exact], ".")
    view.mark_censored(ax, median, horizontal=True)
    ax.plot(*[[ends.min(), ends.max()]] * 2, color="0.3", lw=1)
    view.suit_axes(ax, "xy")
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
    view = _view(fit, X, y)
    if view.upper is not None:
        return survival(fit, X, ax=ax)
    draws = view.call(view.posterior.predict, seed, view.X)
    chosen = np.unique(
        np.linspace(0, len(draws) - 1, checks.as_count(num_curves, "num_curves")).astype(int)
    )
    ax = _axes(ax, xlabel=view.response, ylabel="empirical CDF")
    weights = np.ones(len(view.y)) if view.weights is None else view.weights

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
    view.suit_axes(ax, "x")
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
    view = _view(fit, X, y)
    ax = _axes(ax, xlabel="probability integral transform", ylabel="density")
    ax.hist(
        view.pit(seed),
        bins,
        range=(0, 1),
        density=True,
        weights=view.weights,
        edgecolor="white",
    )
    ax.axhline(1, color="0.3", lw=1)
    return ax


def survival(
    fit: Fit,
    X: Data = None,
    y: Data = None,
    *,
    upper: Data = None,
    by: Any = None,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """P(Y > y), averaged over the rows of each group, with a band, over Kaplan–Meier's estimate.

    With left or interval censoring that estimate is Turnbull's. Either assumes that, within a
    group, censoring does not depend on x; the fit does not.

    Args:
        fit: A `Result` or a `Posterior`.
        X: For a `Result`, a frame in place of the training rows; else the covariates.
        y: For a `Posterior`, the response or its lower ends.
        upper: For a `Posterior`, the upper ends.
        by: A column's name, or a label for each row. A number with many values is cut in thirds.
        level: Of the pointwise credible band.
        ax: The axes to draw on.

    Returns:
        The axes.
    """
    view = _view(fit, X, y)
    if view.levels:
        raise ValueError("A response with levels has no survival curve; use plot('ecdf').")
    if upper is not None:
        view = view._replace(upper=checks.as_vector(upper, "upper"))
    ends = view.y, view.y if view.upper is None else view.upper
    weights = np.ones(len(view.y)) if view.weights is None else view.weights
    matrix = view.X if view.rows else np.asarray(view.posterior._new_rows(view.X))
    members = {"fit": np.arange(len(view.y))} if by is None else _groups(fit, view, X, by)
    ax = _axes(ax, xlabel=view.response, ylabel=f"survival, with {level:.0%} band")
    finite = curves.finite_ends(*ends)
    from_zero = 0 <= finite.min() < finite.max() / 2
    ax.set(xlim=(0 if from_zero else finite.min(), finite.max()), ylim=(0, 1.02))

    def cdf(rows: np.ndarray, t: float, per_draw: bool) -> np.ndarray:
        return view.call(functools.partial(view.posterior.cdf, per_draw=per_draw), matrix[rows], t)

    drawn = [
        curves.draw_group(
            ax, cdf, (rows, *(each[rows] for each in (*ends, weights))), _literal(label), level
        )
        for label, rows in members.items()
    ]
    ax.legend(handles=[*(line for line, _ in drawn), drawn[0][1]], frameon=False)
    return ax


def _groups(fit: Fit, view: _View, frame: Any, by: Any) -> dict[str, np.ndarray]:
    if not isinstance(by, str):
        labels = np.asarray(by).ravel()
        if view.rows and len(labels) == len(view.rows.complete):
            labels = labels[view.rows.complete]
        checks.require_same_rows(labels, "by", view.y, "y")
        return curves.groups_of(labels, str(getattr(by, "name", None) or "group"))
    if not isinstance(fit, FrameFit) or view.rows is None:
        raise ValueError("For a fit to arrays, pass by= a label for each row.")
    from sebr_jax.frames import reading

    if frame is not None:
        column = reading.find_column(reading.as_frame(frame), by)
        return curves.groups_of(column[view.rows.complete], by)
    if by not in fit._encoding.columns:
        raise ValueError(
            f"The fit keeps only the columns of its formula, {fit._encoding.columns}. To draw "
            f"curves by {by!r}, pass the frame too, as in plot('survival', X=frame, by={by!r})."
        )
    return curves.groups_of(view.rows.data[f"_{fit._encoding.columns.index(by)}_"], by)


KINDS: dict[str, Callable[..., Any]] = {
    each.__name__: each
    for each in (
        coefficients,
        curve,
        ecdf,
        groups,
        pit,
        predictions,
        survival,
        terms,
        transformation,
    )
}

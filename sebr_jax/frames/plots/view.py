"""A fit with the rows to plot, alike for a `Result` and for a `Posterior`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.tracing import in_float64
from sebr_jax.core.typing import Data, Seed
from sebr_jax.frames.design.levels import Levels
from sebr_jax.frames.fitting.fitted import FrameFit, Rows
from sebr_jax.frames.fitting.weighting import weights_in
from sebr_jax.frames.plots.axis_scales import scale_if_skewed
from sebr_jax.frames.plots.drawing import literal
from sebr_jax.posterior import scores
from sebr_jax.posterior.fit import Posterior
from sebr_jax.transform.response.time_grid import finite_ends

Fit = FrameFit | Posterior


class View(NamedTuple):
    posterior: Any
    """A `Posterior`, or for a response with levels its law on their codes."""
    X: Any
    y: np.ndarray
    response: str
    call: Callable[..., Any]
    """Runs a method in the precision of the fit."""
    levels: Levels | None = None
    rows: Rows | None = None
    kept: np.ndarray | None = None
    """Which rows of the frame, or of the fit, are drawn: the complete ones of positive weight."""
    index: Any = None
    """The labels of all those rows."""
    weights: np.ndarray | None = None
    upper: np.ndarray | None = None
    """The upper ends of a censored response, of which y holds the lower."""
    entry: np.ndarray | None = None

    def of(self, chosen: np.ndarray) -> "View":
        """Some rows of the arrays."""
        own = {name: getattr(self, name) for name in ("X", "y", "weights", "upper", "entry")}
        taken: dict[str, Any] = {k: v if v is None else v[chosen] for k, v in own.items()}
        return self._replace(**taken)

    @property
    def given(self) -> dict[str, np.ndarray]:
        """The argument that conditions each row's prediction on its entry, if it has one."""
        return {} if self.entry is None else {"entry": self.entry}

    @property
    def exact(self) -> np.ndarray:
        return np.full(len(self.y), True) if self.upper is None else self.y == self.upper

    @property
    def row_weights(self) -> np.ndarray:
        return np.ones(len(self.y)) if self.weights is None else self.weights

    def mark_censored(self, ax: Any, at: np.ndarray, horizontal: bool = False) -> None:
        """Draw the censored rows: an arrowhead at an open row's limit, and a line along a closed one."""
        if self.upper is None:
            return
        above, below = self.upper == np.inf, self.y == -np.inf
        markers = "><" if horizontal else "^v"
        sides = zip((above, below), (self.y, self.upper), markers, ("greater", "less"), strict=True)
        for rows, end, marker, word in sides:
            points = (end[rows], at[rows]) if horizontal else (at[rows], end[rows])
            label = f"censored: {word} than this" if rows.any() else None
            ax.plot(*points, marker, color="0.5", ms=4, mfc="none", mew=0.6, label=label)
        closed = ~(above | below | self.exact)
        lines = ax.hlines if horizontal else ax.vlines
        lines(
            at[closed],
            self.y[closed],
            self.upper[closed],
            color="0.5",
            lw=0.5,
            label="censored: within this" if closed.any() else None,
        )

    def pit(self, seed: Seed) -> np.ndarray:
        return self.call(
            scores.pit, seed, self.posterior, self.X, self.y, upper=self.upper, **self.given
        )

    def scale_axes(self, ax: Any, axes: str) -> None:
        """Make the "x", "y" or "xy" axes suit the response."""
        if self.levels:
            self.name_levels(*(getattr(ax, f"{name}axis") for name in axes))
        else:
            scale_if_skewed(ax, axes, finite_ends(self.y, self.upper))

    def name_levels(self, *axes: Any) -> None:
        """Put the labels in place of their codes on each of these x or y axes."""
        if self.levels:
            labels = [literal(str(label)) for label in self.levels.labels]
            for axis in axes:
                axis.set_ticks(range(len(labels)), labels)


def view_of(fit: Fit, X: Data, y: Data, entry: Data = None) -> View:
    if isinstance(fit, FrameFit):
        if y is not None or entry is not None:
            raise ValueError("For a fit to a frame, pass one frame that holds the response too.")
        return _view_of_frame(fit, X)
    if y is None:
        raise ValueError("A fit to arrays does not keep its data; pass them to the plot.")
    if "earliest_entry" in fit._reports and X is not None and entry is None:
        raise ValueError(
            "The fit has delayed entry, so this plot needs each row's. Fit Surv(start, stop, event) "
            "by a formula, or pass entry= to plots.survival or scores.pit."
        )
    checks.warn_if_shuffled(X, y, "X")
    X = np.asarray(fit._new_rows(X)) if hasattr(fit, "strata") and X is not None else X
    entry = None if entry is None else checks.as_vector(entry, "entry")
    return View(fit, X, checks.as_vector(y, "y"), "y", _as_given, entry=entry)


def _view_of_frame(fit: FrameFit, frame: Any) -> View:
    from sebr_jax.frames.columns.reading import as_frame

    if frame is None:
        rows, weights, index = fit._training_rows(), fit._row_weights, fit._index
    else:
        frame = as_frame(frame)
        weights, index = weights_in(frame, fit), frame.index
        rows = fit._new_rows(frame[weights > 0], with_response=True)
    if not rows.complete.any():
        raise ValueError("The frame has no complete row to plot.")
    kept = weights > 0
    kept[kept] = rows.complete
    return View(
        posterior=fit._law(),
        X=rows.X,
        y=rows.y,
        response=fit._response_name,
        call=in_float64,
        levels=fit._levels,
        rows=rows,
        kept=kept,
        index=index,
        weights=weights[kept],
        upper=rows.upper,
        entry=rows.entry,
    )


def _as_given(method: Callable[..., Any], *args: Any, **options: Any) -> np.ndarray:
    return np.asarray(method(*args, **options))

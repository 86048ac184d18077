"""Fit a result's model again, with some of its weight taken away."""

import dataclasses
from typing import Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.frames.columns.messages import MOST_LISTED
from sebr_jax.frames.design.levels import support_of
from sebr_jax.frames.design.redundancy import dependent_columns
from sebr_jax.frames.fitting.fitted import FrameFit, Rows, RowWeights
from sebr_jax.frames.fitting.problem import Problem


def require_options(result: FrameFit) -> None:
    if result._options is None or result._seed is None:
        raise ValueError(
            "This result comes from a file of format 1, which kept neither its options nor its "
            "seed, so it cannot be refitted. Fit it again with sebr_jax.fit."
        )


def refit(result: FrameFit, rows: Rows, weights: np.ndarray) -> tuple[FrameFit, np.ndarray]:
    """The new fit, and X as it takes it. The encoding and the type of y stay those of all rows."""
    assert result._options is not None
    assert result._seed is not None
    options, y_type = dict(result._options), result.posterior._y_type
    if y_type is not None and not result._levels:
        options["y_type"] = y_type
    # A sampler takes a column of ones for the intercept that it already has, and ignores it.
    undetermined = _undetermined(result, rows.X, weights > 0)
    X = np.where(undetermined, 1, rows.X)
    if undetermined.any():
        names = np.array(result._encoding.names)[undetermined]
        checks.warn(
            f"The other rows do not determine {', '.join(names[:MOST_LISTED])}, as when they lack a level. "
            "The held-out rows are predicted from the remaining columns."
        )
    problem = Problem(
        encoding=result._encoding,
        data=result._data,
        rows=rows.index,
        matrices=result._encoding.by_part(X),
        y=rows.y,
        weights=RowWeights(
            weights, result._weights.argument if result._weights else "weights", None
        ),
        clusters=result._clusters,
        num_dropped=result.num_dropped,
        model=result.model,
        options=options,
        seed=result._seed,
    )
    posteriors = problem.solve()
    has_bounds = result._encoding.strata if y_type is None else y_type.name != "levels"
    if has_bounds and _excludes(posteriors[0], rows):
        # Without the only negative y, say, a fit would take zero for a bound.
        support = tuple(np.asarray(support_of(result.posterior)).tolist())
        posteriors = problem._replace(options=options | {"support": support}).solve()
    return dataclasses.replace(result, posteriors=posteriors), X


def _excludes(posterior: Any, rows: Rows) -> bool:
    """Whether a row lies outside the support of its g. A lower bound set by entry is ignored."""
    bounds = np.asarray(support_of(posterior))
    if hasattr(posterior, "strata"):
        has_curve = posterior._reports["num_values"][:, None] > 1
        bounds = np.where(has_curve, posterior._g.curve.support, np.nan)[
            rows.X[:, -1].astype(int)
        ].T
    ends = np.stack([rows.y, rows.y if rows.upper is None else rows.upper])
    is_below = (ends < bounds[0]) & (rows.entry is None)
    return bool((np.isfinite(ends) & (is_below | (ends > bounds[1]))).any())


def _undetermined(result: FrameFit, X: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The columns with a coefficient that all rows determine, and the present ones do not."""
    parts = result._encoding.covariates
    start = len(parts[0].names) if result._traits.locations else 0
    mean = start + np.arange(len(result.coefficient_names))
    spread = np.array(list(result._structure.spread.values()), int)
    lost = np.zeros(X.shape[1], bool)
    if result._encoding.strata:
        # Each column counts by its difference from that of its stratum's first present row.
        stratum = result._strata_of(X)
        first = np.zeros(stratum.max() + 1, int)
        first[stratum[present][::-1]] = np.flatnonzero(present)[::-1]
        X = X - X[first[stratum]]
    for columns in (mean, spread):
        lost[columns] = _lost_columns(X[:, columns], present)
    return lost


def _lost_columns(X: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Which columns the present rows make constant, or collinear where all rows do not."""
    constant = np.ptp(X[present], axis=0) == 0
    dependent = dependent_columns(X[present], np.flatnonzero(~constant))
    if dependent.any():
        dependent &= ~dependent_columns(X, np.flatnonzero(~constant))
    return constant | dependent

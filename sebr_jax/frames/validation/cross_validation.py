"""Cross-validation: refit without each fold in turn, and score the rows that it holds."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sebr_jax.core import checks
from sebr_jax.core.processes import in_order
from sebr_jax.core.tracing import in_float64
from sebr_jax.core.typing import Seed
from sebr_jax.frames.fitting.fitted import FrameFit, Rows
from sebr_jax.frames.fitting.problem import plain_seed
from sebr_jax.frames.validation import concordance, held_out
from sebr_jax.frames.validation.folds import Folds
from sebr_jax.frames.validation.refitting import refit, require_options
from sebr_jax.posterior.fit import Posterior
from sebr_jax.posterior.totals import total_of


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """What `Result.cross_validate` returns."""

    rows: pd.DataFrame
    """The `fold` and the held-out scores of each fitted row, in their order."""
    _folds: Folds

    def summary(self) -> pd.DataFrame:
        """The mean of each score, under the fit's weights.

        Returns:
            A frame with `estimate` and its standard error `se`, and a row for each score.
        """
        scores = self.rows.drop(columns="fold")
        means = [self._folds.mean_and_error(scores[name].to_numpy()) for name in scores]
        return pd.DataFrame(means, scores.columns, ["estimate", "se"])

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def cross_validate(
    result: FrameFit,
    folds: Folds,
    *,
    level: float,
    seed: Seed,
    step: float = 0,
    executor: Any = None,
) -> CrossValidation:
    """Each row's scores under the refit without it. For `step`, see `score_rows`."""
    require_options(result)
    folds.require_whole_clusters(result)
    checks.interval_ends(level)
    rows, options = (
        result._training_rows(),
        {"level": level, "step": step, "seed": plain_seed(seed)},
    )
    score_fold = functools.partial(_fold, result, rows, folds.weights, options)
    numbered = (each for each in enumerate(folds.held_out()) if each[1].any())
    totals: dict[str, np.ndarray] = {}
    messages: list[str] = []
    unscored = np.zeros(len(rows.y), bool)
    for fold in in_order(executor, score_fold, numbered):
        for name, values in fold.totals.items():
            totals.setdefault(name, np.zeros(len(rows.y)))[fold.scored] += values
        messages += fold.warnings
        unscored |= fold.unscored
    if messages:
        checks.warn(f"Warnings from {folds.num_folds} refits: {len(messages):,}. {messages[0]}")
    if not totals:
        raise ValueError(
            "No held-out row could be scored. Hold out groups that lie within the strata."
        )
    means = {name: total / folds.weights for name, total in totals.items()}
    pairs = means.pop("signed"), means.pop("comparable")
    means["concordance"] = concordance.pseudo_values(*pairs, folds.weights)
    means = {name: np.where(unscored, np.nan, each) for name, each in means.items()}
    return CrossValidation(pd.DataFrame({"fold": folds.fold} | means), folds)


class _Fold(NamedTuple):
    scored: np.ndarray
    unscored: np.ndarray
    """Both flag rows that were held out."""
    totals: dict[str, np.ndarray]
    """The scores, times the weight that was held out."""
    warnings: list[str]


def _fold(
    result: FrameFit,
    rows: Rows,
    weights: np.ndarray,
    options: dict[str, Any],
    fold: tuple[int, np.ndarray],
) -> _Fold:
    number, taken = fold
    with checks.gathering_warnings() as said:
        try:
            fit, X = refit(result, rows, weights - taken)
        except ValueError as error:
            raise ValueError(f"Cannot refit without fold {number}: {error}") from error
        if (beyond := (taken > 0) & _out_of_reach(fit, rows)).any():
            checks.warn(
                f"{beyond.sum():,} held-out rows are not scored: in their stratum, the other rows "
                "are none, have too few values of y, or all enter later."
            )
        held = (taken > 0) & ~beyond
        found = (
            _scores(fit, rows._replace(X=X), held, taken, weights - taken, options)
            if held.any()
            else {}
        )
    totals = {name: taken[held] * np.asarray(each) for name, each in found.items()}
    return _Fold(held, beyond, totals, [f"Without fold {number}: {text}" for text in said])


def _scores(
    fit: FrameFit,
    rows: Rows,
    held: np.ndarray,
    taken: np.ndarray,
    left: np.ndarray,
    options: dict[str, Any],
) -> dict[str, np.ndarray]:
    """Those of the held-out rows, with their sums over pairs for the concordance."""
    X, y, limits = rows.X[held], rows.y[held], rows.limits(held)
    found = held_out.score_rows(fit, X, y, **options, **limits)
    unseen = _unseen_levels(fit, rows, held, left > 0)
    found["log_score"] = np.where(unseen, np.nan, found["log_score"])
    score = np.asarray(in_float64(_mean_locations, fit.posterior, X))
    found["signed"], found["comparable"] = concordance.pair_sums(
        score, y, limits.get("upper", y), taken[held], limits.get("entry"), fit._strata_of(X)
    )
    return found


def _mean_locations(fit: Posterior, X: np.ndarray) -> np.ndarray:
    """Equal rows are computed once, or rounding would decide their order."""
    distinct, place = np.unique(X, axis=0, return_inverse=True)
    total = total_of(fit._locations, fit.num_draws)
    return total(distinct, np.zeros(len(distinct))).means[place.ravel()]


def _out_of_reach(fit: FrameFit, rows: Rows) -> np.ndarray:
    """The rows for which a refit has no law: it has no curve for their stratum, or none so early."""
    reports, stratum = fit.posterior._reports, fit._strata_of(rows.X)
    lacks_curve = np.atleast_1d(reports.get("num_values", 2))[stratum] < 2
    if rows.entry is None:
        return lacks_curve
    return lacks_curve | (rows.upper <= np.atleast_1d(reports["earliest_entry"])[stratum])


def _unseen_levels(fit: FrameFit, rows: Rows, held: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Which held-out rows have a level of y that the refit never saw, and so gives no chance."""
    y_type = fit.posterior._y_type
    has_levels = bool(fit._levels) or (y_type is not None and y_type.name == "levels")
    level = np.unique(rows.y, return_inverse=True)[1] + len(rows.y) * fit._strata_of(rows.X)
    unseen = ~np.isin(level[held], level[fitted]) & has_levels
    if unseen.any():
        checks.warn(
            f"{unseen.sum():,} held-out rows have a level of {fit._response_name} that no other "
            "fold has. Their log score is NaN, and is left out of the mean."
        )
    return unseen

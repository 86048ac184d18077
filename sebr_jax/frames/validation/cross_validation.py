"""Cross-validation: refit without each fold in turn, and score the rows that it holds."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sebr_jax.core import checks
from sebr_jax.core.tracing import in_float64
from sebr_jax.core.typing import Seed
from sebr_jax.frames.fitting.fitted import FrameFit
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
    result: FrameFit, folds: Folds, *, level: float, seed: Seed, step: float = 0
) -> CrossValidation:
    """Each row's scores under the refit without it. For `step`, see `score_rows`."""
    require_options(result)
    folds.require_whole_clusters(result)
    checks.interval_ends(level)
    rows = result._training_rows()
    totals: dict[str, np.ndarray] = {}
    messages: list[str] = []
    for number, taken in enumerate(folds.held_out()):
        held, left = taken > 0, folds.weights - taken
        if not held.any():
            continue
        with checks.gathering_warnings() as said:
            try:
                fit, X = refit(result, rows, left)
            except ValueError as error:
                raise ValueError(f"Cannot refit without fold {number}: {error}") from error
            upper = None if rows.upper is None else rows.upper[held]
            found = held_out.score_rows(
                fit, X[held], rows.y[held], level=level, step=step, seed=seed, upper=upper
            )
            unseen = _unseen_levels(result, rows.y[held], rows.y[left > 0])
            score = np.asarray(in_float64(_mean_locations, fit.posterior, X[held]))
        ends = rows.y[held], rows.y[held] if upper is None else upper
        found["signed"], found["comparable"] = concordance.pair_sums(score, *ends, taken[held])
        found["log_score"] = np.where(unseen, np.nan, found["log_score"])
        for name, values in found.items():
            totals.setdefault(name, np.zeros(len(held)))[held] += taken[held] * values
        messages += [f"Without fold {number}: {text}" for text in said]
    if messages:
        checks.warn(f"Warnings from {folds.num_folds} refits: {len(messages):,}. {messages[0]}")
    means = {name: total / folds.weights for name, total in totals.items()}
    pairs = means.pop("signed"), means.pop("comparable")
    means["concordance"] = concordance.pseudo_values(*pairs, folds.weights)
    return CrossValidation(pd.DataFrame({"fold": folds.fold} | means), folds)


def _mean_locations(fit: Posterior, X: np.ndarray) -> np.ndarray:
    """Equal rows are computed once, or rounding would decide their order."""
    distinct, place = np.unique(X, axis=0, return_inverse=True)
    total = total_of(fit._locations, fit.num_draws)
    return total(distinct, np.zeros(len(distinct))).means[place.ravel()]


def _unseen_levels(result: FrameFit, held: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Which held-out rows have a level of y that the refit never saw, and so gives no chance."""
    y_type = result.posterior._y_type
    has_levels = bool(result._levels) or (y_type is not None and y_type.name == "levels")
    unseen = ~np.isin(held, fitted) & has_levels
    if unseen.any():
        checks.warn(
            f"{unseen.sum():,} held-out rows have a level of {result._response_name} that no other "
            "fold has. Their log score is NaN, and is left out of the mean."
        )
    return unseen

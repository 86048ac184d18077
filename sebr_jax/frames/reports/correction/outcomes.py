"""What each fitted row shows of a quantity, and what the model expects it to show.

For a mean or a chance that is a function of y, with a stand-in where censoring or dropout hides it.
For a quantile, or where no stand-in exists, it is a score from the row's PIT, whose mean is zero
under the model. A score can test an effect but not correct it.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from sebr_jax.frames.fitting.fitted import FrameFit
from sebr_jax.frames.reports.correction import dropout
from sebr_jax.frames.reports.correction.censoring import Censored, hidden_rows
from sebr_jax.frames.reports.correction.sample import Sample, thinned_fit
from sebr_jax.frames.reports.quantities import Quantity, law_at
from sebr_jax.posterior.scores import pit_range
from sebr_jax.posterior.totals import Total, total_of
from sebr_jax.transform.response.time_grid import finite_ends

_CELLS = 4
"""The range of a censored y is cut into this many cells. Each costs a pass over the rows,
and a test needs no fine grid."""
_SURVIVAL_DRAWS = 40
"""What a censored row is expected to show is averaged over this many draws,
whose mean errs by a sixth of their sd."""


class Observed(NamedTuple):
    y: np.ndarray
    """The outcome, or its stand-in."""
    chance: np.ndarray
    """That a row like this one shows the outcome; 0 where none of its stratum could."""
    shown: np.ndarray
    """The outcome itself, or NaN where it is hidden."""
    imputed: np.ndarray | None = None
    """What multiplies the row's own mean in y; only where visits were missed."""


class Outcome(NamedTuple):
    sample: Sample
    shown: np.ndarray
    total: Total
    """Sums each draw's mean of the outcome."""
    is_score: bool = False
    censored: Censored | None = None
    own_total: Total | None = None
    own_means: np.ndarray | None = None
    """Both are given each row's own group effects, and only where visits were missed."""

    def within(self, strata: np.ndarray) -> Observed:
        """If rows are censored or missed by pure chance within each of these strata."""
        y, chance, panel = self.shown, np.ones(len(strata)), self.sample.panel
        if self.censored is not None:
            seen = slice(len(self.censored.time))
            y, strata_seen = y.copy(), np.unique(strata[seen], return_inverse=True)[1]
            y[seen], chance[seen] = self.censored.stand_in(
                y[seen], strata_seen, self.sample.weights[seen]
            )
        if panel is None or self.own_means is None:
            return Observed(y, chance, self.shown)
        share = dropout.chance_seen(panel, strata, self.sample.weights)
        seen_over_share = np.divide(1, share, np.zeros(len(y)), where=panel.seen)
        y = self.own_means + np.where(panel.seen, y - self.own_means, 0) * seen_over_share
        return Observed(y, chance * share, self.shown, 1 - seen_over_share)


def obstacle_to(result: FrameFit, quantity: Quantity) -> str | None:
    """What leaves this quantity without an outcome or a stand-in for it."""
    if quantity.outcome is None:
        return "a quantile"
    if result._encoding.is_late:
        return "delayed entry"
    upper = result._training_upper()
    if upper is None:
        return None
    hidden = hidden_rows(quantity.outcome, result._training_y(), upper)
    if hidden.any() and np.isinf(quantity.limit):
        return "the mean of a censored response"
    if np.isfinite(upper[hidden]).any():
        return "a response that is censored from the left, or in intervals, where it matters"
    return None


def outcome_of(sample: Sample, quantity: Quantity) -> Outcome:
    result = sample.result
    if quantity.outcome is None or obstacle_to(result, quantity):
        zero = total_of(lambda X: np.zeros((1, len(X))), 1)
        return Outcome(sample, _scores(sample, quantity), zero, is_score=True)
    y, upper = result._training_y(), result._training_upper()
    shown, censored = quantity.outcome(y if upper is None else upper), None
    if upper is not None and (hidden := hidden_rows(quantity.outcome, y, upper)).any():
        above = functools.partial(_chance_above, sample, thinned_fit(result, _SURVIVAL_DRAWS))
        censored = Censored.of(quantity.outcome, y, upper, quantity.limit, above)
        shown = np.where(hidden, np.nan, shown)
    outcome = Outcome(sample, shown, quantity.prepare(sample.fit), censored=censored)
    if sample.panel is None:
        return outcome
    total = quantity.prepare(thinned_fit(result))
    means = total(sample.X, np.zeros(len(sample.X))).means[sample.pattern]
    shown = np.pad(shown, (0, len(means) - len(shown)), constant_values=np.nan)
    return outcome._replace(shown=shown, own_total=total, own_means=means)


def _chance_above(sample: Sample, fit: FrameFit, time: Any) -> np.ndarray:
    """For each fitted row, given its own group effects."""
    return 1 - np.asarray(fit._law()._cdf(sample.X, time))[sample.pattern[: fit.num_rows]]


def _scores(sample: Sample, quantity: Quantity) -> np.ndarray:
    fit = sample.fit
    y, upper = fit._training_y(), fit._training_upper()
    law = law_at(fit, quantity.probability or 0.5)
    below, up_to = map(np.asarray, pit_range(law, sample.X[sample.pattern], y, upper))

    def score(chance: Any) -> np.ndarray:
        """The chance that the row's PIT is below this one, less what the model expects."""
        is_below = (below < chance).astype(float)
        share = np.divide(chance - below, up_to - below, out=is_below, where=up_to > below)
        return np.clip(share, 0, 1) - chance

    if quantity.outcome is None:
        return score(quantity.probability)
    # A mean is an integral of chances, here by the midpoint rule.
    edges = np.quantile(finite_ends(y, upper), np.linspace(0, 1, _CELLS + 1))
    cells = zip((edges[:-1] + edges[1:]) / 2, np.diff(quantity.outcome(edges)), strict=True)
    scores = np.zeros(len(y))
    for middle, rise in cells:
        if rise:
            scores += rise * score(np.asarray(law._cdf(sample.X, middle))[sample.pattern])
    return scores

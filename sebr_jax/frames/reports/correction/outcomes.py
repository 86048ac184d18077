"""What each fitted row shows of a quantity, and what the model expects it to show.

For a mean or a chance that is a function of y. For a quantile, or with censoring, it is a score
from the row's PIT, whose mean is zero under the model. A score can test an effect but not correct it.
"""

from typing import Any, NamedTuple

import numpy as np

from sebr_jax.frames.reports.correction.sample import Sample
from sebr_jax.frames.reports.quantities import Quantity, law_at
from sebr_jax.posterior.scores import pit_range
from sebr_jax.posterior.totals import Total, total_of
from sebr_jax.transform.response.time_grid import finite_ends

_CELLS = 4
"""Of the range of a censored y. Each costs a pass over the rows, and a test needs no fine grid."""


class Outcome(NamedTuple):
    y: np.ndarray
    total: Total
    """Sums each draw's mean of y."""
    is_score: bool


def outcome_of(sample: Sample, quantity: Quantity) -> Outcome:
    fit = sample.fit
    y, upper = fit._training_y(), fit._training_upper()
    if quantity.outcome and upper is None:
        return Outcome(quantity.outcome(y), quantity.prepare(fit), is_score=False)
    law = law_at(fit, quantity.probability or 0.5)
    below, up_to = map(np.asarray, pit_range(law, sample.X[sample.pattern], y, upper))

    def score(chance: Any) -> np.ndarray:
        """The chance that the row's PIT is below this one, less what the model expects."""
        is_below = (below < chance).astype(float)
        share = np.divide(chance - below, up_to - below, out=is_below, where=up_to > below)
        return np.clip(share, 0, 1) - chance

    if quantity.outcome is None:
        scores = score(quantity.probability)
    else:
        # A mean is an integral of chances, here by the midpoint rule.
        edges = np.quantile(finite_ends(y, upper), np.linspace(0, 1, _CELLS + 1))
        cells = zip((edges[:-1] + edges[1:]) / 2, np.diff(quantity.outcome(edges)), strict=True)
        scores = np.zeros(len(y))
        for middle, rise in cells:
            if rise:
                scores += rise * score(np.asarray(law.cdf(sample.X, middle))[sample.pattern])
    return Outcome(scores, total_of(lambda X: np.zeros((1, len(X))), 1), is_score=True)

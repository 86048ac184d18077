"""The chance that a row with one value of a column has a greater y than another row with another.

Ties count half, as in Mann and Whitney's test. With S₀ and S₁ the two averages of the chance of passing each
of some thresholds, it is bilinear in them. So to first order it errs as a difference of two averages does.
"""

import numpy as np
from scipy.special import expit, logit

from sebr_jax.frames.reports.correction.contrasts import OneStep, Parts
from sebr_jax.posterior.correction.contrast import Contrast


def _chance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """From each one's chance of passing each threshold, (thresholds, …)."""
    reference, other = map(_from_one_to_zero, (first, second))
    return (-np.diff(other, axis=0) * (1 - (reference[:-1] + reference[1:]) / 2)).sum(axis=0)


def _from_one_to_zero(passing: np.ndarray) -> np.ndarray:
    return np.concatenate([np.ones_like(passing[:1]), passing, np.zeros_like(passing[:1])])


def _as_contrast(estimate: np.ndarray, draws: np.ndarray, ratio: bool) -> Contrast:
    """The chance itself; as a ratio, its odds."""
    return Contrast(
        np.array([ratio * (1 - estimate), estimate]), np.stack([ratio * (1 - draws), draws]), True
    )


def model_based(by_threshold: list[Contrast], ratio: bool) -> Contrast:
    draws = _chance(*np.stack([each.draws for each in by_threshold], axis=1))
    return _as_contrast(draws.mean(), draws, ratio)


def corrected(steps: list[OneStep], value: int, group: int, ratio: bool) -> Contrast:
    parts = [each.parts(value, group) for each in steps]
    passing = np.array([[each.corrected.mean() for each in part.pair] for part in parts])
    # The slope in one average at a threshold is the other's mass in the two cells beside it.
    beside = _from_one_to_zero(passing)
    slopes = (beside[:-2] - beside[2:])[:, ::-1] / 2
    linear = steps[0].contrast(Parts.weighted_sum(parts, slopes), ratio=False)
    errors = linear.compared(ratio=False) - np.diff(linear.estimates)
    # Half a row keeps the log odds finite, and on those the interval stays within 0 and 1.
    least = 1 / 2 / parts[0].rows.copies.sum()
    estimate = np.clip(_chance(*passing.T), least, 1 - least)
    return _as_contrast(
        estimate, expit(logit(estimate) + errors / estimate / (1 - estimate)), ratio
    )

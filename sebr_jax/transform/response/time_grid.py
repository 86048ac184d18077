"""Find the grid of a censored response, such as visits every 3 months, in whatever unit.

`y_type` looks only for round steps, such as 1, 0.25 or 10. It would take visits at 3, 6, … for a
count, and give a chance to the months between them.
"""

from fractions import Fraction
from typing import Any

import numpy as np

from sebr_jax.core.tracing import in_numpy
from sebr_jax.transform.response.y_type import ROUNDED, YType

_MOST_PARTS = 10**6
"""A step is sought as a ratio with at most this denominator, so that its multiples are exact."""
_MOST_DIVISIONS = 100
"""The least gap between two values is divided into at most this many steps; it seldom holds more."""


def finite_ends(y: np.ndarray, upper: np.ndarray | None) -> np.ndarray:
    """The values of a response, or all finite ends of a censored one."""
    ends = y if upper is None else np.concatenate([y, upper])
    return ends[np.isfinite(ends)]


def time_grid(lower: np.ndarray, upper: np.ndarray) -> YType | None:
    """The coarsest grid through zero that holds all ends but the times of right-censoring.

    It is None where there is none, and for whole numbers in steps of 1, which `y_type` finds.
    """
    closed = upper < np.inf
    values: Any = np.unique(finite_ends(lower[closed], upper[closed]))
    # Round limits alone, such as the edges of brackets, do not make y itself round.
    if len(values) < 2 or not (lower == upper).any():
        return None
    largest, least_gap = np.abs(values).max(), np.diff(values).min()
    for divisions in range(1, _MOST_DIVISIONS + 1):
        # As in `y_type`, a grid counts only if it is coarse enough to tie some rows.
        if np.ptp(values) * divisions > least_gap * len(values) ** 2:
            break
        step = largest / np.rint(largest * divisions / least_gap)
        ratio = Fraction(step).limit_denominator(_MOST_PARTS)
        for units, per in ((ratio.numerator or step, ratio.denominator), (step, 1)):
            fields: Any = np.int32(ROUNDED), np.float64(units), np.float64(per), np.False_
            grid = YType(*fields)
            if not (in_numpy(grid.index, values) % 1).any():
                return None if ratio == 1 and not (finite_ends(lower, upper) % 1).any() else grid
    return None

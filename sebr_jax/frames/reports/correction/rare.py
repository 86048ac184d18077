"""Half a row more for an average that few of its rows lift from an end of the outcome's range.

An arm with no events has no residuals, so its bootstrap has no spread. For a chance in one arm, the
half row turns the bootstrap's Beta(k, n − k) into Jeffreys' Beta(k + ½, n − k).
"""

from typing import NamedTuple

import numpy as np

_FEW = 5
"""With more rows than this away from the end, half a row changes little."""
_HALF = 0.5


class HalfRow(NamedTuple):
    end: float
    """Of the outcome's range."""
    pull: float
    """What one more typical row away from that end would add to the average."""
    is_empty: bool
    """Whether no row at all is away from it."""

    @classmethod
    def of(
        cls, shown: np.ndarray, rows: np.ndarray, alpha: np.ndarray, copies: np.ndarray
    ) -> "HalfRow | None":
        """For the average with weights α on these rows, with all their copies.

        `shown` is NaN where a row is hidden.
        """
        values = shown[rows]
        alpha = np.where(np.isnan(values), 0, alpha)
        if not alpha.any():
            return None
        one_row = (alpha @ (alpha / copies)) / np.abs(alpha).sum()
        for end in np.nanmin(shown), np.nanmax(shown):
            count = alpha @ (values != end) / one_row
            if count < min(_FEW, alpha @ (values == end) / one_row):
                typical = np.nanmean(shown[shown != end])
                return cls(end, one_row * (typical - end), count < _HALF)
        return None

    def added_to(
        self, estimate: float, errors: np.ndarray, design_effect: float, rng: np.random.Generator
    ) -> tuple[float, np.ndarray]:
        """The estimate and the draws. With no row, the half row's own mean is the estimate."""
        half = design_effect * self.pull * rng.standard_gamma(_HALF, len(errors))
        if self.is_empty:
            return self.end + half.mean(), self.end + half
        within = np.maximum if self.pull > 0 else np.minimum
        return within(estimate, self.end), within(estimate + errors, self.end) + half

"""An average that few rows lift from an end of the outcome's range, such as a chance with few events.

An arm with no events has no residuals, so its bootstrap has no spread. Such an average gets the Gamma
law of a count and half a row more, which for a chance in one arm is Jeffreys' posterior.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

_FEW = 10
"""With more rows than this away from the end, the bootstrap keeps clear of it by itself."""
_HALF = 0.5
_ENDS, _SPAN = (0.025, 0.975), 3.92
"""These quantiles of a normal are so many sds apart. The errors may have no variance of their own."""
_GRID = np.linspace(-8, 8, 129)
"""Log odds, between which the Gamma's quantiles are interpolated."""


class Rare(NamedTuple):
    end: float
    pull: float
    """What one more typical row away from that end would add to the average."""
    events: float
    """How many such rows the estimate amounts to."""

    @classmethod
    def of(
        cls,
        estimate: float,
        shown: np.ndarray,
        rows: np.ndarray,
        shares: np.ndarray,
        one_row: float,
    ) -> "Rare | None":
        """`shown` is NaN where a row is hidden. The average rests on these rows, by these shares."""
        for end in np.nanmin(shown), np.nanmax(shown):
            if shares @ (shown[rows] == end) > _HALF:
                pull = one_row * (np.nanmean(shown[shown != end]) - end)
                count = max((estimate - end) / pull, 0)
                return cls(end, pull, count) if count < _FEW else None
        return None

    def reshaped(
        self, errors: np.ndarray, design_effect: float, rng: np.random.Generator
    ) -> tuple[float, np.ndarray]:
        """The estimate, and draws that keep the errors' order and at least their spread."""
        count, errors = self.events, errors / self.pull
        sd = np.ptp(np.quantile(errors, _ENDS)) / _SPAN
        # The Gamma's variance is scale·(count + scale/2).
        scale = max(np.sqrt(count**2 + 2 * sd**2) - count, design_effect)
        # The half row is noise of its own, which orders the draws where the errors have none.
        order = np.argsort(errors + scale * np.sqrt(_HALF) * rng.standard_normal(len(errors)))
        levels = (np.argsort(order) + _HALF) / len(errors)
        quantiles = gammaincinv(count / scale + _HALF, 1 / (1 + np.exp(-_GRID)))
        draws = scale * np.interp(np.log(levels / (1 - levels)), _GRID, quantiles)
        return self.end + self.pull * max(count, _HALF), self.end + self.pull * draws

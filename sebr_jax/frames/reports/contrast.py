"""Two averages in each draw, and the estimate and interval of their difference or ratio."""

from typing import Any, NamedTuple

import numpy as np


class Contrast(NamedTuple):
    estimates: np.ndarray
    """Of the reference, and of the other average."""
    draws: np.ndarray
    """The same in each draw, (2, draws)."""
    has_ratio: bool

    @classmethod
    def of(cls, reference: np.ndarray, other: np.ndarray) -> "Contrast":
        draws = np.stack([reference, other])
        return cls(draws.mean(axis=1), draws, has_ratio=not (reference <= 0).any())

    def summary(self, ratio: bool, ends: Any) -> list[float]:
        """The estimate, and the quantiles of the draws at `ends`."""
        (base, estimate), (reference, other) = self.estimates, self.draws
        if not ratio:
            return [estimate - base, *np.quantile(other - reference, ends)]
        if (reference > 0).all():
            return [estimate / base, *np.quantile(other / reference, ends)]
        # As in Fieller's interval, a reference that may be zero leaves the ratio without a bound.
        unbounded = np.copysign(np.inf, other)
        ratios = np.divide(other, reference, out=unbounded, where=reference > 0)
        return [estimate / base, *np.quantile(ratios, ends, method="nearest")]

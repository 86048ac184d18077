"""Two averages in each draw, and the estimate and interval of their difference or ratio."""

from typing import NamedTuple

import numpy as np

from sebr_jax.core.tracing import namespace
from sebr_jax.core.typing import Data


class Contrast(NamedTuple):
    estimates: Data
    """Of the reference, and of the other average."""
    draws: Data
    """The same in each draw, (2, draws)."""
    has_ratio: Data

    @classmethod
    def of(cls, reference: Data, other: Data) -> "Contrast":
        draws = namespace(reference, other).stack([reference, other])
        return cls(draws.mean(axis=1), draws, has_ratio=~(reference <= 0).any())

    def arm(self, number: int) -> "Contrast":
        """One of the two averages, as its difference from zero."""
        first = np.array([0.0, 1.0])
        return Contrast(first * self.estimates[number], first[:, None] * self.draws[number], False)

    def compared(self, ratio: bool) -> Data:
        """The difference or the ratio in each draw."""
        numpy, (reference, other) = namespace(self.draws), self.draws
        if not ratio:
            return other - reference
        # As in Fieller's interval, a reference that may be zero leaves the ratio without a bound.
        positive = reference > 0
        ratios = other / numpy.where(positive, reference, 1)
        return numpy.where(positive, ratios, numpy.copysign(np.inf, other))

    def summary(self, ratio: bool, ends: Data) -> list[Data]:
        """The estimate, and the quantiles of the draws at `ends`."""
        (base, estimate), draws = self.estimates, self.compared(ratio)
        numpy = namespace(draws, ends)
        if not ratio:
            return [estimate - base, *numpy.quantile(draws, ends)]
        bounded = numpy.isfinite(draws).all()
        between = numpy.quantile(numpy.where(bounded, draws, 0), ends)
        nearest = numpy.quantile(draws, ends, method="nearest")
        return [estimate / base, *numpy.where(bounded, between, nearest)]

"""An average that few rows lift from an end of the outcome's range, such as a chance with few events.

An arm with no events has no residuals, so its bootstrap has no spread. Such an average gets the Gamma
law of a count and half a row more, which for a chance in one arm is Jeffreys' posterior.
"""

from typing import NamedTuple

import numpy as np

from sebr_jax.core.tracing import namespace
from sebr_jax.core.typing import Data
from sebr_jax.posterior.correction import gamma
from sebr_jax.posterior.correction.gamma import Generator

_FEW = 10
"""An average is rare if fewer rows than this lie away from the end of the range.
With more, the bootstrap keeps clear of the end by itself."""
_HALF = 0.5
_ENDS, _SPAN = (0.025, 0.975), 3.92
"""The errors' sd is the distance between these quantiles over that of a standard normal's,
since the errors may have no variance of their own."""


class Rare(NamedTuple):
    applies: Data
    end: Data
    pull: Data
    """What one more typical row away from that end would add to the average."""
    events: Data
    """How many such rows the estimate amounts to."""

    @classmethod
    def of(cls, estimate: Data, shown: Data, own: Data, sizes: Data, copies: Data) -> "Rare":
        """Outcomes are NaN where hidden. The average rests on its `own`, in proportion to `sizes`."""
        numpy = namespace(estimate, shown, sizes)
        shares = sizes / numpy.where(sizes.any(), sizes.sum(), 1)
        least, most = numpy.nanmin(shown), numpy.nanmax(shown)
        end = numpy.where(shares @ (own == least) > _HALF, least, most)
        step = numpy.nanmean(numpy.where(shown == end, np.nan, shown)) - end
        pull = numpy.where(sizes.any(), shares @ (sizes / copies), 1) * step
        count = numpy.maximum((estimate - end) / pull, 0)
        return cls((shares @ (own == end) > _HALF) & (count < _FEW), end, pull, count)

    def reshaped(self, errors: Data, design_effect: Data, rng: Generator) -> tuple[Data, Data]:
        """The estimate, and draws that keep the errors' order and at least their spread."""
        numpy, count, errors = namespace(self, errors), self.events, errors / self.pull
        sd = numpy.ptp(numpy.quantile(errors, np.array(_ENDS))) / _SPAN
        # The Gamma's variance is scale·(count + scale/2).
        scale = numpy.maximum(numpy.sqrt(count**2 + 2 * sd**2) - count, design_effect)
        # The half row is noise of its own, which orders the draws where the errors have none.
        order = numpy.argsort(errors + scale * np.sqrt(_HALF) * rng.standard_normal(len(errors)))
        levels = (numpy.argsort(order) + _HALF) / len(errors)
        quantiles = gamma.quantiles(count / scale + _HALF)
        log_odds = numpy.log(levels / (1 - levels))
        draws = scale * numpy.interp(log_odds, gamma.GRID.astype(log_odds.dtype), quantiles)
        return self.end + self.pull * numpy.maximum(count, _HALF), self.end + self.pull * draws

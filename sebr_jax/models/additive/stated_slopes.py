"""A stated prior in the additive model: its straight columns are turned so that the prior is diagonal.

A t is normal given its scale, which each pass estimates. The draws then get back its true shape.
"""

from typing import NamedTuple

import numpy as np

from sebr_jax.core import linalg
from sebr_jax.core.tracing import on_host_if_concrete, xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.models.additive.curves import Curves
from sebr_jax.models.priors import SlopePrior
from sebr_jax.transform.pilot.stated import StatedPrior


class StatedSlopes(NamedTuple):
    prior: StatedPrior
    """Of the first turned coefficients."""
    turn: Float[Array, "straight straight"]
    """Takes the turned coefficients to the whitened ones. The later ones keep the default prior."""

    @property
    def num_stated(self) -> int:
        return len(self.prior.center)

    @property
    def first_sds(self) -> Float[Array, " straight"]:
        """They are wide, or a narrow t would hold a slope that the data put far away."""
        return xp.maximum(1 / xp.linalg.norm(self.turn, axis=0), 1)

    def next_sds(self, turned: Array, variances: Array, others: Array) -> Float[Array, " straight"]:
        """From the posterior of the turned coefficients, and the variance of the rest of z."""
        squares = (turned[: self.num_stated] - self.prior.center) ** 2 + variances[
            : self.num_stated
        ]
        whitened = self.turn @ turned
        default = xp.full_like(turned[self.num_stated :], xp.sqrt(others + whitened @ whitened))
        return xp.concatenate([self.prior.weights(squares) ** -0.5, default])


@on_host_if_concrete
def stated_slopes(prior: SlopePrior, mean: Curves, *, noise_sd: float) -> StatedSlopes:
    named, columns = np.array(prior.places), mean.columns
    assert columns is not None
    assert columns.whitening is not None
    rest = np.setdiff1d(range(mean.num_straight), named)
    # The slopes of the standardized columns are this triangle times the whitened coefficients.
    slopes = columns.whitening[0] * mean.unit
    inverse = linalg.invert_root(slopes.T).T
    parts = [inverse[:, named] * (columns.scale[named] / noise_sd) @ prior.root]
    if len(rest):
        parts.append(inverse[:, rest] @ linalg.cholesky(slopes[rest] @ slopes[rest].T))
    return StatedSlopes(prior.in_terms_of(prior.root), xp.hstack(parts))

"""One Gibbs sweep of the penalized spline, whose posterior precision is diagonal."""

from typing import NamedTuple

from sebr_jax.core import randomness
from sebr_jax.core.records import record, static
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.core.weighting import Weighting
from sebr_jax.engine.protocol import Draw
from sebr_jax.models.gaussian import PenalizedRss, Variates
from sebr_jax.transform.draws.z import LatentData

PENALTY_PRIOR = 0.01
"""The shape and rate of the Gamma prior on the penalty's precision, 1/ψ."""


class Solution(NamedTuple):
    level: Float[Array, "..."]
    """The mean of z."""
    mean: Float[Array, "... p"]
    variance: Float[Array, "... p"]
    """Of the coefficients, over σ²."""
    rss: Float[Array, "..."]


@record
class SplineStep:
    """A sweep in which the curved coefficients are N(0, ψσ²), and the straight line is not penalized."""

    basis: Float[Array, "n p"]
    """Each row times the root of its weight."""
    sizes: Float[Array, " p"]
    """The columns' sums of squares."""
    weighting: Weighting
    psi: Float[Array, ""]
    sample_psi: bool = static()

    @property
    def freedom(self) -> Array:
        return self.weighting.total - 2

    def start(self) -> Array:
        return self.psi

    def variates(self, key: Key) -> tuple[Variates, Array, Array]:
        scale_key, psi_key = randomness.split(key)
        p, dtype = len(self.sizes), self.basis.dtype
        numbers = Variates.of(scale_key, p, dtype)
        for_psi = randomness.gamma(psi_key, PENALTY_PRIOR + (p - 1) / 2, dtype)
        return numbers, numbers.gamma(self.freedom), for_psi

    def solve(self, psi: Array, z: Array) -> Solution:
        penalty = (xp.arange(len(self.sizes)) > 0) / psi[..., None]
        variance = 1 / (self.sizes + penalty)
        level, centered = self.weighting.center(z)
        mean = variance * (centered @ self.basis)
        residuals = centered - mean @ self.basis.T
        rss = (residuals * residuals).sum(axis=-1) + (penalty * mean * mean).sum(axis=-1)
        return Solution(level, mean, variance, rss)

    def penalized_rss(self, psi: Array) -> PenalizedRss:
        return lambda z: (self.solve(psi, z).rss, self.freedom)

    def __call__(
        self, variates: tuple[Variates, Array, Array], psi: Array, data: LatentData
    ) -> tuple[Array, Draw]:
        numbers, for_sigma, for_psi = variates
        level, mean, variance, rss = self.solve(psi, data.z)
        intercept, sigma = numbers.given_gamma(
            level, data.rss(rss), for_sigma, self.weighting.total
        )
        coefficients = mean + sigma[..., None] * xp.sqrt(variance) * numbers.normals
        if self.sample_psi:
            curved = coefficients[..., 1:] / sigma[..., None]
            psi = (PENALTY_PRIOR + (curved * curved).sum(axis=-1) / 2) / for_psi
        return psi, Draw(intercept, sigma, coefficients, psi)

"""One Gibbs sweep of the penalized spline, whose posterior precision is diagonal."""

import jax.numpy as jnp

from sebr_jax.core import randomness
from sebr_jax.core.records import record, static
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.models.gaussian import Misfit, draw_location_scale
from sebr_jax.models.sampling import Draw

PENALTY_PRIOR = 0.01
"""The shape and rate of the Gamma prior on the penalty's precision, 1/ψ."""


@record
class SplineStep:
    """The curved coefficients are N(0, ψσ²); the intercept and the slope are not penalized."""

    basis: Float[Array, "n p"]
    psi: Float[Array, ""]
    sample_psi: bool = static()

    def start(self) -> Array:
        return self.psi

    def penalty(self, psi: Array) -> Float[Array, " p"]:
        return (jnp.arange(self.basis.shape[1]) > 0) / psi

    def solve(self, psi: Array, z: Array) -> tuple[Array, Array, Array]:
        """The coefficients' posterior mean and variance over σ², and the misfit."""
        variance, centered = 1 / ((self.basis**2).sum(axis=0) + self.penalty(psi)), z - z.mean()
        mean = variance * (centered @ self.basis)
        return (
            mean,
            variance,
            jnp.sum((centered - self.basis @ mean) ** 2) + self.penalty(psi) @ mean**2,
        )

    def misfit(self, psi: Array) -> Misfit:
        return lambda z: (self.solve(psi, z)[2], len(z) - 2)

    def __call__(self, key: Key, psi: Array, z: Array) -> tuple[Array, Draw]:
        (n, p), (scale_key, psi_key) = self.basis.shape, randomness.split(key)
        mean, variance, misfit = self.solve(psi, z)
        intercept, sigma, normals = draw_location_scale(scale_key, z.mean(), misfit, n - 2, n, p)
        coefficients = mean + sigma * jnp.sqrt(variance) * normals
        if self.sample_psi:
            rate = PENALTY_PRIOR + jnp.sum((coefficients[1:] / sigma) ** 2) / 2
            psi = rate / randomness.gamma(psi_key, PENALTY_PRIOR + (p - 1) / 2, z.dtype)
        return psi, Draw(intercept, sigma, coefficients, psi)

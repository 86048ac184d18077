"""One Gibbs sweep under the horseshoe prior: θ_j ~ N(0, σ²τ²λ_j²), with half-Cauchy τ and λ_j."""

from typing import NamedTuple

import jax.numpy as jnp

from sebr_jax.core import randomness
from sebr_jax.core.records import record
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.models.gaussian import Misfit, draw_location_scale
from sebr_jax.models.sampling import Draw
from sebr_jax.models.sparse.ridge import ridge_noise, ridge_solver


class Scales(NamedTuple):
    local: Float[Array, " p"]
    """λ²."""
    overall: Float[Array, ""]
    """τ²."""


@record
class HorseshoeStep:
    """Half-Cauchy scales are inverse-gamma mixtures, so every update is a gamma draw."""

    basis: Float[Array, "n p"]
    """Centred, with unit variance."""

    def start(self) -> Scales:
        n, p = self.basis.shape
        return Scales(
            jnp.ones(p, self.basis.dtype), jnp.asarray(min(1, n / p) ** 2 / 10, self.basis.dtype)
        )

    def _variance(self, scales: Scales) -> Array:
        # The cap keeps the factorization stable, and is far above what ranks can tell apart.
        return jnp.minimum(
            scales.local * scales.overall, 1e3 if self.basis.dtype == jnp.float32 else 1e8
        )

    def misfit(self, scales: Scales) -> Misfit:
        solve = ridge_solver(self.basis, self._variance(scales))
        return lambda z: (solve(z - z.mean())[1], len(z) - 1)

    def __call__(self, key: Key, scales: Scales, z: Array) -> tuple[Scales, Draw]:
        (n, p), (scale_key, local_key, overall_key) = self.basis.shape, randomness.split(key, 3)
        variance = self._variance(scales)
        solve = ridge_solver(self.basis, variance)
        mean, misfit = solve(z - z.mean())
        intercept, sigma, normals = draw_location_scale(
            scale_key, z.mean(), misfit, n - 1, n, n + p
        )
        coefficients = mean + sigma * ridge_noise(self.basis, variance, solve, normals)

        energy = (coefficients / sigma) ** 2 / 2
        exponentials = -jnp.log(randomness.uniform(local_key, (2 * p + 1,), z.dtype))
        local_rate = exponentials[:p] / (1 + 1 / scales.local)
        local = jnp.clip((local_rate + energy / scales.overall) / exponentials[p:-1], 1e-12, 1e12)
        overall_rate = exponentials[-1] / (1 + 1 / scales.overall) + jnp.sum(energy / local)
        overall = overall_rate / randomness.gamma(overall_key, (p + 1) / 2, z.dtype)
        return Scales(local, jnp.clip(overall, 1e-12, 1e12)), Draw(intercept, sigma, coefficients)

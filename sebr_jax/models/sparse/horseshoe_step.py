"""One Gibbs sweep under the horseshoe prior: θ_j ~ N(0, σ²τ²λ_j²), with half-Cauchy τ and λ_j."""

from typing import NamedTuple

import jax.numpy as jnp

from sebr_jax.core import randomness
from sebr_jax.core.records import record
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.core.weighting import Weighting
from sebr_jax.models.gaussian import Misfit, Variates
from sebr_jax.models.protocol import Draw
from sebr_jax.models.sparse.ridge import ridge_noise, ridge_solver
from sebr_jax.transform.draws import LatentData

_GREATEST_VARIANCE = {"float32": 1e3, "float64": 1e8}
"""The cap keeps the factorization stable, and is far above what ranks can tell apart."""
_SCALE_LIMITS = 1e-12, 1e12
"""The product of two scales stays inside float32."""
_FIRST_VARIANCE = 0.1
"""Chains start with a weak signal, from which they climb sooner than they would fall."""


class Scales(NamedTuple):
    local: Float[Array, " p"]
    """λ²."""
    overall: Float[Array, ""]
    """τ²."""


@record
class HorseshoeStep:
    """Half-Cauchy scales are inverse-gamma mixtures, so every update is a gamma draw."""

    basis: Float[Array, "n p"]
    """Centred, with unit variance, and with each row times the root of its weight."""
    weighting: Weighting

    def start(self) -> Scales:
        p = self.basis.shape[1]
        overall = _FIRST_VARIANCE * jnp.minimum(1, self.weighting.total / p) ** 2
        return Scales(jnp.ones(p, self.basis.dtype), overall)

    def variates(self, key: Key) -> tuple[Variates, Array, Array]:
        n, p = self.basis.shape
        scale_key, local_key, overall_key = randomness.split(key, 3)
        return (
            Variates.of(scale_key, n + p, self.basis.dtype),
            -jnp.log(randomness.uniform(local_key, (2 * p + 1,), self.basis.dtype)),
            randomness.gamma(overall_key, (p + 1) / 2, self.basis.dtype),
        )

    def _variance(self, scales: Scales) -> Array:
        return jnp.minimum(scales.local * scales.overall, _GREATEST_VARIANCE[self.basis.dtype.name])

    def misfit(self, scales: Scales) -> Misfit:
        solve = ridge_solver(self.basis, self._variance(scales))
        return lambda z: (solve(self.weighting.center(z)[1])[1], self.weighting.total - 1)

    def __call__(
        self, variates: tuple[Variates, Array, Array], scales: Scales, data: LatentData
    ) -> tuple[Scales, Draw]:
        numbers, exponentials, gamma = variates
        n, p = self.weighting.total, self.basis.shape[1]
        variance = self._variance(scales)
        solve = ridge_solver(self.basis, variance)
        level, centered = self.weighting.center(data.z)
        mean, misfit = solve(centered)
        intercept, sigma = numbers.location_scale(level, data.misfit(misfit), n - 1, n)
        coefficients = mean + sigma * ridge_noise(self.basis, variance, solve, numbers.normals)

        energy = (coefficients / sigma) ** 2 / 2
        local_rate = exponentials[:p] / (1 + 1 / scales.local)
        local = jnp.clip(
            (local_rate + energy / scales.overall) / exponentials[p:-1], *_SCALE_LIMITS
        )
        overall_rate = exponentials[-1] / (1 + 1 / scales.overall) + jnp.sum(energy / local)
        overall = jnp.clip(overall_rate / gamma, *_SCALE_LIMITS)
        return Scales(local, overall), Draw(intercept, sigma, coefficients)

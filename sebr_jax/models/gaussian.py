"""What the regression steps with normal errors share: the draw of the intercept and σ."""

from collections.abc import Callable
from typing import Any, NamedTuple

from sebr_jax.core import randomness
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float, Key

Misfit = Callable[[Array], tuple[Array, Array]]
"""z ↦ (S, d), such that the marginal likelihood of z is proportional to S^(−d/2)."""

PRECISION_PRIOR = 0.001
"""The shape and rate of the Gamma prior on 1/σ²."""
LEAST_FREEDOM = 2
"""The gamma sampler needs a shape of at least 1."""


class Variates(NamedTuple):
    for_intercept: Float[Array, "..."]
    for_sigma: Float[Array, "... uniforms"]
    normals: Float[Array, "... p"]
    """Standard normals, for the coefficients."""

    @classmethod
    def of(cls, key: Key, size: int, dtype: Any) -> "Variates":
        # One call of the generator: a split here would be computed again for every number.
        u = randomness.uniform(key, (size + 1 + randomness.GAMMA_UNIFORMS,), dtype)
        normals = randomness.to_normal(u[..., : size + 1])
        return cls(normals[..., 0], u[..., size + 1 :], normals[..., 1:])

    @classmethod
    def in_bulk(cls, key: Key, ids: Array, size: int, dtype: Any) -> "Variates":
        """For each id, from the quicker stream."""
        for_normals, for_sigma = randomness.split(key)
        normals = randomness.bulk_normal(for_normals, ids, size + 1, dtype)
        u = randomness.bulk_uniform(for_sigma, ids, randomness.GAMMA_UNIFORMS, dtype)
        return cls(normals[0], u.T, normals[1:].T)

    def gamma(self, freedom: Array) -> Array:
        """The Gamma(a + freedom/2, 1) behind σ. A chain can make it ahead of its steps."""
        shape = PRECISION_PRIOR + freedom / 2
        return randomness.to_gamma(xp.moveaxis(self.for_sigma, -1, 0), shape)

    def location_scale(
        self, mean: Array, misfit: Array, freedom: Array, n: Array
    ) -> tuple[Array, Array]:
        """1/σ² ~ Gamma(a + freedom/2, b + misfit/2), and under a flat prior, N(mean, σ²/n)."""
        return self.given_gamma(mean, misfit, self.gamma(freedom), n)

    def given_gamma(
        self, mean: Array, misfit: Array, gamma: Array, n: Array
    ) -> tuple[Array, Array]:
        sigma = xp.sqrt((PRECISION_PRIOR + misfit / 2) / gamma)
        return mean + sigma * self.for_intercept / xp.sqrt(n), sigma

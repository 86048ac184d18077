"""What the regression steps with normal errors share: the draw of the intercept and σ."""

from collections.abc import Callable
from typing import Any, NamedTuple

from sebr_jax.core import randomness, special
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float, Key

PenalizedRss = Callable[[Array], tuple[Array, Array]]
"""A function from z to (S, d), such that the marginal likelihood of z is proportional to S^(−d/2)."""

PRECISION_PRIOR = 0.001
"""The shape and rate of the Gamma prior on 1/σ²."""
LEAST_FREEDOM = 2
"""The degrees of freedom of σ² are at least this, since the gamma sampler needs a shape of at least 1."""


class Variates(NamedTuple):
    for_intercept: Float[Array, "..."]
    for_sigma: tuple[Float[Array, "... proposals"], Float[Array, "... proposals"]]
    """Normals and uniforms."""
    normals: Float[Array, "... p"]
    """Standard normals, for the coefficients."""

    @classmethod
    def of(cls, key: Key, size: int, dtype: Any) -> "Variates":
        # One call of the generator: a split here would be computed again for every number.
        count = 1 + size + randomness.GAMMA_PROPOSALS
        u = randomness.uniform(key, (count + randomness.GAMMA_PROPOSALS,), dtype)
        normals = special.ndtri(u[..., :count])
        for_sigma = normals[..., 1 + size :], u[..., count:]
        return cls(normals[..., 0], for_sigma, normals[..., 1 : 1 + size])

    def gamma(self, freedom: Array) -> Array:
        """The Gamma(a + freedom/2, 1) behind σ. A chain can make it ahead of its steps."""
        shape = PRECISION_PRIOR + freedom / 2
        normals, u = (xp.moveaxis(each, -1, 0) for each in self.for_sigma)
        return randomness.to_gamma(normals, u, shape)

    def location_scale(
        self, mean: Array, rss: Array, freedom: Array, n: Array
    ) -> tuple[Array, Array]:
        """The intercept ~ N(mean, σ²/n), and σ with 1/σ² ~ Gamma(a + freedom/2, b + rss/2)."""
        return self.given_gamma(mean, rss, self.gamma(freedom), n)

    def given_gamma(self, mean: Array, rss: Array, gamma: Array, n: Array) -> tuple[Array, Array]:
        sigma = xp.sqrt((PRECISION_PRIOR + rss / 2) / gamma)
        return mean + sigma * self.for_intercept / xp.sqrt(n), sigma

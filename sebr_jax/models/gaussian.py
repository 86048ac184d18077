"""What the regression steps with normal errors share: the draw of the intercept and σ."""

from collections.abc import Callable

import jax.numpy as jnp

from sebr_jax.core import randomness
from sebr_jax.core.typing import Array, Float, Key

Misfit = Callable[[Array], tuple[Array, int]]
"""z ↦ (S, d), such that the marginal likelihood of z is proportional to S^(−d/2)."""

PRECISION_PRIOR = 0.001
"""The shape and rate of the Gamma prior on 1/σ²."""


def draw_location_scale(
    key: Key, mean: Array, misfit: Array, freedom: Array | float, n: Array | int, p: int
) -> tuple[Array, Array, Float[Array, " p"]]:
    """The intercept under a flat prior, σ, and p standard normals for the coefficients.

    1/σ² ~ Gamma(a + freedom/2, b + misfit/2), and intercept ~ N(mean, σ²/n).
    """
    # One call of the generator: a split here would be computed again for every number.
    u = randomness.uniform(key, (p + 1 + randomness.GAMMA_UNIFORMS,), mean.dtype)
    normals, gamma = (
        randomness.to_normal(u[: p + 1]),
        randomness.to_gamma(u[p + 1 :], PRECISION_PRIOR + freedom / 2),
    )
    sigma = jnp.sqrt((PRECISION_PRIOR + misfit / 2) / gamma)
    return mean + sigma * normals[0] / n**0.5, sigma, normals[1:]

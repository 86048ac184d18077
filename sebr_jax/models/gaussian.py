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
    scale_key, normal_key = randomness.split(key)
    shape = PRECISION_PRIOR + freedom / 2
    sigma = jnp.sqrt(
        (PRECISION_PRIOR + misfit / 2) / randomness.gamma(scale_key, shape, mean.dtype)
    )
    normals = randomness.normal(normal_key, (p + 1,), mean.dtype)
    return mean + sigma * normals[0] / n**0.5, sigma, normals[1:]

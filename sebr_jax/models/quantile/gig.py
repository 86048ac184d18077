"""The generalized inverse Gaussian law of order 1/2, for a > 0 and b ≥ 0:

p(x) = √(a / 2πx) · exp(−(√(a·x) − √(b / x))² / 2).
"""

from typing import Any

import jax.numpy as jnp

from sebr_jax.core import randomness, special
from sebr_jax.core.typing import Array, Key


def variates(key: Key, size: int, dtype: Any) -> tuple[Array, Array]:
    """The size of a standard normal, and a uniform. Neither depends on a or b."""
    u = randomness.uniform(key, (2, size), dtype)
    return jnp.abs(special.ndtri(u[0])), u[1]


def from_variates(a: Array, b: Array, size: Array, u: Array) -> Array:
    """One draw. The exponent is χ²₁ / 2, so it solves for x and chooses one of the two roots.

    The larger root is a sum of positive terms and the smaller is found by division, so
    nothing cancels, however small or large b is.
    """
    w = jnp.sqrt(a * b)
    larger = (size + jnp.sqrt(size**2 + 4 * w)) ** 2 / 4
    return jnp.where(u * (larger + w) < larger, larger, w * (w / larger)) / a

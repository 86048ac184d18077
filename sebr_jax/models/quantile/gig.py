"""The generalized inverse Gaussian law of order 1/2, as a NumPyro distribution.

This file imports NumPyro, which is slow to load, so import it only where it is used.
"""

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike, DTypeLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import promote_shapes, validate_sample

from sebr_jax.core import randomness, special
from sebr_jax.core.typing import Array, Key, Seed


class HalfOrderGIG(Distribution):
    """p(x) = √(a / 2πx) · exp(−(√(a·x) − √(b / x))² / 2), for a > 0 and b ≥ 0.

    A draw has two halves, so that a chain can make its random numbers before it knows a and b.
    """

    arg_constraints = {"a": constraints.positive, "b": constraints.nonnegative}  # noqa: RUF012
    support = constraints.positive

    def __init__(self, a: ArrayLike, b: ArrayLike, *, validate_args: bool | None = None) -> None:
        self.a, self.b = promote_shapes(a, b)
        shape = lax.broadcast_shapes(jnp.shape(a), jnp.shape(b))
        super().__init__(batch_shape=shape, validate_args=validate_args)

    def sample(self, key: Seed, sample_shape: tuple[int, ...] = ()) -> Array:
        shape, dtype = self.shape(sample_shape), jnp.result_type(self.a, self.b, float)
        return self.from_variates(*self.variates(randomness.as_key(key), shape, dtype))

    @staticmethod
    def variates(key: Key, shape: tuple[int, ...], dtype: DTypeLike) -> tuple[Array, Array]:
        """The size of a standard normal, and a uniform. Neither depends on a or b."""
        u = randomness.uniform(key, (2, *shape), dtype)
        return jnp.abs(special.ndtri(u[0])), u[1]

    def from_variates(self, size: Array, u: Array) -> Array:
        """One draw. The exponent is χ²₁ / 2, so it solves for x and chooses one of the two roots.

        The larger root is a sum of positive terms and the smaller is found by division, so
        nothing cancels, however small or large b is.
        """
        w = jnp.sqrt(self.a * self.b)
        larger = (size + jnp.sqrt(size**2 + 4 * w)) ** 2 / 4
        return jnp.where(u * (larger + w) < larger, larger, w * (w / larger)) / self.a

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        gap = jnp.sqrt(self.a * value) - jnp.sqrt(self.b / value)
        return (jnp.log(self.a / (2 * jnp.pi * value)) - gap**2) / 2

    @property
    def mean(self) -> Array:
        return (1 + jnp.sqrt(self.a * self.b)) / self.a

"""The generalized inverse Gaussian distribution of order 1/2."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import promote_shapes, validate_sample

from sebr_jax.core.randomness import to_normal
from sebr_jax.core.typing import Array


class GIGHalf(Distribution):
    """p(x) = √(a / 2πx) · exp(−(√(a·x) − √(b / x))² / 2), for a > 0 and b ≥ 0."""

    arg_constraints: ClassVar[dict[str, Any]] = {
        "a": constraints.positive,
        "b": constraints.nonnegative,
    }
    support = constraints.positive

    def __init__(self, a: Any, b: Any, *, validate_args: bool | None = None) -> None:
        self.a, self.b = promote_shapes(a, b)
        shape = jax.lax.broadcast_shapes(jnp.shape(a), jnp.shape(b))
        super().__init__(batch_shape=shape, validate_args=validate_args)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        dtype = jnp.result_type(self.a, self.b, float)
        return self.from_variates(*self.variates(key, sample_shape + self.batch_shape, dtype))

    @staticmethod
    def variates(key: Any, shape: tuple[int, ...], dtype: Any) -> tuple[Array, Array]:
        """The size of a standard normal, and a uniform. Neither depends on a or b."""
        u = jax.random.uniform(key, (2, *shape), dtype)
        return jnp.abs(to_normal(u[0] + jnp.finfo(dtype).eps / 2)), u[1]

    def from_variates(self, size: Array, u: Array) -> Array:
        """The exponent is χ²₁ / 2: solve for x, and choose one of the two roots.

        The larger root is a sum of positive terms and the smaller is found by division, so
        nothing cancels, however small or large b is.
        """
        w = jnp.sqrt(self.a * self.b)
        larger = (size + jnp.sqrt(size**2 + 4 * w)) ** 2 / 4
        return jnp.where(u * (larger + w) < larger, larger, w * (w / larger)) / self.a

    @validate_sample
    def log_prob(self, value: Any) -> Array:
        gap = jnp.sqrt(self.a * value) - jnp.sqrt(self.b / value)
        return 0.5 * jnp.log(self.a / (2 * jnp.pi * value)) - 0.5 * gap**2

    @property
    def mean(self) -> Array:
        return (1 + jnp.sqrt(self.a * self.b)) / self.a

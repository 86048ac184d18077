"""The exact solver: one n × n Cholesky factorization."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from sebr_jax.core import linalg, randomness
from sebr_jax.core.records import record
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.models.gp.kernels import Kernel, least_nugget
from sebr_jax.models.gp.solver import least_squares, profile_log_likelihood

_NUGGET_DIVISOR = 20
"""f keeps a twentieth of the noise, since a smooth kernel cannot interpolate it stably."""


@record
class DenseFactor:
    inverse_root: Float[Array, "n n"]
    function_root: Float[Array, "n n"]
    removed_nugget: Float[Array, ""]

    @property
    def log_variances(self) -> Array:
        return -2 * jnp.log(jnp.diagonal(self.inverse_root))

    def whiten(self, values: Array) -> Array:
        return self.inverse_root @ values

    def draw_function(self, key: Key, residual: Array, sd: Array) -> Array:
        """Matheron's rule: simulate f and noise from the prior, then correct them by the data."""
        first, second = sd * randomness.normal(key, (2, len(residual)), residual.dtype)
        noise = jnp.sqrt(self.removed_nugget) * second
        surprise = self.whiten(residual - self.function_root @ first - noise) @ self.inverse_root
        return residual - noise - self.removed_nugget * surprise


@record
class DenseSolver:
    locs: Float[Array, "n d"]

    def log_likelihood(self, kernel: Kernel, z: Array, mean: Array) -> Array:
        present = mean[:, 0]
        covariance = kernel.covariance(self.locs, kernel.nugget * present)
        root = linalg.cholesky(lax.stop_gradient(covariance))
        inverse_root = linalg.invert_root(root)
        residual = z - mean @ least_squares(inverse_root @ mean, inverse_root @ z)[0]
        squares = jnp.sum((inverse_root @ residual) ** 2)
        variance = squares / present.sum()
        value = profile_log_likelihood(
            squares, 2 * jnp.log(jnp.diagonal(root)).sum(), present.sum()
        )
        # The gradient in the covariance has a closed form, far cheaper than a pass back through
        # the factorization. The mean and variance are at their optimum, so they add nothing to it.
        precision = inverse_root.T @ inverse_root
        score = precision @ residual
        change = jnp.sum((jnp.outer(score, score) / variance - precision) * covariance) / 2
        return value + (change - lax.stop_gradient(change))

    def remaining_nugget(self, kernel: Kernel) -> Array:
        return jnp.maximum(kernel.nugget / _NUGGET_DIVISOR, least_nugget(self.locs.dtype))

    def factor(self, kernel: Kernel) -> DenseFactor:
        remaining = self.remaining_nugget(kernel)
        return DenseFactor(
            linalg.invert_root(linalg.cholesky(kernel.covariance(self.locs))),
            linalg.cholesky(kernel.covariance(self.locs, remaining)),
            kernel.nugget - remaining,
        )

    def leave_one_out(self, kernel: Kernel, residual: Array) -> tuple[Array, Array]:
        root = linalg.cholesky(kernel.covariance(self.locs))
        variance = 1 / (linalg.invert_root(root) ** 2).sum(axis=0)
        return residual - variance * linalg.solve_with_root(root, residual), variance

    def neighbors(self, new: Array) -> Array:
        return np.zeros((len(new), 0), np.int32)  # type: ignore[return-value]

    def krige(
        self, kernel: Kernel, nugget: Array, values: Array, new: Array, near: Array
    ) -> tuple[Array, Array]:
        inverse_root = linalg.invert_root(linalg.cholesky(kernel.covariance(self.locs, nugget)))
        cross = inverse_root @ kernel(self.locs, new)
        return (values @ inverse_root.T) @ cross, jnp.maximum(1 - (cross**2).sum(axis=0), 0)

"""The exact solver: one n × n Cholesky factorization."""

import math

import jax
import jax.numpy as jnp

from sebr_jax.core import linalg
from sebr_jax.core.records import record
from sebr_jax.core.tracing import namespace
from sebr_jax.core.typing import Array, Float
from sebr_jax.core.workarounds import one_at_a_time
from sebr_jax.models.gp.kernels import Kernel
from sebr_jax.models.gp.solver import least_squares

_ABSENT_SD = (2 * math.pi) ** -0.5
"""A normal with this sd has density 1 at zero, so an absent row adds nothing to the likelihood."""


@one_at_a_time
def _log_density(root: Float[Array, "n n"], residual: Float[Array, " n"]) -> Array:
    from numpyro.distributions import MultivariateNormal

    law = MultivariateNormal(jnp.zeros_like(residual), scale_tril=root, validate_args=False)
    return law.log_prob(residual)


def _profile(covariance: Array, z: Array, mean: Array) -> tuple[Array, Array, Array, Array]:
    """The log likelihood at the best mean and variance, and its gradient in each argument."""
    present, root = mean[:, 0], linalg.cholesky(covariance)
    inverse_root = linalg.invert_root(root)
    coefficients = least_squares(inverse_root @ mean, inverse_root @ z)[0]
    residual = z - mean @ coefficients
    white = inverse_root @ residual
    variance = white @ white / present.sum()
    sd = jnp.where(present > 0, jnp.sqrt(variance), _ABSENT_SD)
    # The mean and the variance are at their optimum, so they add nothing to the gradient.
    score = white @ inverse_root / variance
    by_covariance = (variance * jnp.outer(score, score) - inverse_root.T @ inverse_root) / 2
    value = _log_density(sd[:, None] * root, residual)
    return value, by_covariance, -score, jnp.outer(score, coefficients)


@jax.custom_jvp
def _log_likelihood(covariance: Array, z: Array, mean: Array) -> Array:
    return _profile(covariance, z, mean)[0]


@_log_likelihood.defjvp
def _log_likelihood_jvp(
    primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    # The closed form is far cheaper than a pass back through the factorization.
    value, *gradients = _profile(*primals)
    by_covariance, by_z, by_mean = map(jnp.sum, map(jnp.multiply, gradients, tangents))
    return value, by_covariance + by_z + by_mean


@record
class DenseFactor:
    inverse_root: Float[Array, "n n"]

    @property
    def log_variances(self) -> Array:
        return -2 * jnp.log(jnp.diagonal(self.inverse_root))

    def whiten(self, values: Array) -> Array:
        return self.inverse_root @ values


@record
class DenseSolver:
    locs: Float[Array, "n d"]

    def log_likelihood(self, kernel: Kernel, z: Array, mean: Array) -> Array:
        return _log_likelihood(kernel.covariance(self.locs, kernel.nugget * mean[:, 0]), z, mean)

    def factor(self, kernel: Kernel) -> DenseFactor:
        return DenseFactor(linalg.invert_root(linalg.cholesky(kernel.covariance(self.locs))))

    def leave_one_out(self, kernel: Kernel, residual: Array) -> tuple[Array, Array]:
        root = linalg.cholesky(kernel.covariance(self.locs))
        variance = 1 / (linalg.invert_root(root) ** 2).sum(axis=0)
        return residual - variance * linalg.solve_with_root(root, residual), variance

    def neighbors(self, new: Array) -> Array:
        return namespace(new).zeros((new.shape[0], 0), jnp.int32)

    def krige(self, kernel: Kernel, values: Array, new: Array, near: Array) -> tuple[Array, Array]:
        inverse_root = self.factor(kernel).inverse_root
        cross = inverse_root @ kernel(self.locs, new)
        variance = jnp.maximum(1 - (cross**2).sum(axis=0), 0)
        if values.ndim == 1:
            return (values @ inverse_root.T) @ cross, variance
        # A block has fewer rows than there are draws, so its kriging weights come first.
        return values @ (inverse_root.T @ cross), variance

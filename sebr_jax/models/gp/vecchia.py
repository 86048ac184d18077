"""The scalable solver: each value is conditioned on a few neighbours (Vecchia, 1988)."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from sebr_jax.core import flow, linalg
from sebr_jax.core.batching import map_rows
from sebr_jax.core.records import record
from sebr_jax.core.typing import Array, Float, Int
from sebr_jax.models.gp import neighbors
from sebr_jax.models.gp.kernels import Kernel
from sebr_jax.models.gp.solver import least_squares

_BLOCK_ELEMENTS = 2**19
_KRIGING_FACTOR = 3
"""Kriging uses this many times as many neighbours as the likelihood.
It can afford them, as it is done a few times, not at every step of the search."""


_solve = jax.vmap(linalg.solve_positive)


def _block_size(near: Array) -> int:
    return max(_BLOCK_ELEMENTS // near.shape[1] ** 2, 1)


def _weighted_sum(weights: Float[Array, "m k"], near: Int[Array, "m k"], values: Array) -> Array:
    """Σₖ weights[:, k] · values[near[:, k]], without an array of all the terms."""

    def add(total: Array, column: tuple[Array, Array]) -> tuple[Array, None]:
        return total + column[0] * values[..., column[1]], None

    zeros = jnp.zeros((*values.shape[:-1], near.shape[0]), values.dtype)
    return flow.scan(add, zeros, (weights.T, near.T))[0]


@record
class VecchiaFactor:
    earlier: Int[Array, "n k"]
    weights: Float[Array, "n k"]
    variance: Float[Array, " n"]

    @property
    def log_variances(self) -> Array:
        return jnp.log(self.variance)

    def whiten(self, values: Array) -> Array:
        error = values - _weighted_sum(self.weights, self.earlier, values)
        return error / jnp.sqrt(self.variance)


@record
class VecchiaSolver:
    locs: Float[Array, "n d"]
    earlier: Int[Array, "n k"]
    others: Int[Array, "n wider"]

    @classmethod
    def build(cls, locs: Float[Array, "n d"], count: int) -> "VecchiaSolver":
        most = len(locs) - 1
        earlier = neighbors.nearest_earlier(locs, min(count, most))
        return cls(
            locs, earlier, neighbors.nearest_others(locs, min(_KRIGING_FACTOR * count, most))
        )

    def _system(self, kernel: Kernel, new: Array, near: Array) -> tuple[Array, Array]:
        """The covariance among each row's neighbours, and with the row. An absent one is inert."""
        points, present = self.locs[near], near >= 0
        identity = jnp.eye(near.shape[1], dtype=new.dtype)
        among = jnp.where(
            present[:, :, None] & present[:, None], kernel.covariance(points), identity
        )
        return among, kernel(new[:, None], points)[:, 0] * present

    def _weights(self, kernel: Kernel, new: Array, near: Array) -> tuple[Array, Array]:
        """Kriging weights, and the variance of f that they leave."""

        def block(new: Array, near: Array) -> tuple[Array, Array]:
            among, cross = self._system(kernel, new, near)
            weights = _solve(among, cross[..., None])[..., 0]
            return weights, jnp.maximum(1 - (weights * cross).sum(axis=1), 0)

        return map_rows(block, (new, near), _block_size(near))

    def log_likelihood(self, kernel: Kernel, z: Array, mean: Array) -> Array:
        from numpyro.distributions import Normal

        data = jnp.column_stack([z, mean])

        def block(new: Array, near: Array, own: Array) -> tuple[Array, ...]:
            def system(kernel: Kernel) -> tuple[Array, Array]:
                return self._system(kernel, new, near)

            (among, cross), linear = jax.linearize(system, fixed)
            theirs = data[near] * (near >= 0)[..., None]
            solved = _solve(among, jnp.concatenate([cross[..., None], theirs], axis=2))
            weights, solved_data = solved[..., 0], solved[..., 1:]

            def derivatives(direction: Kernel) -> tuple[Array, Array]:
                """The slopes of the conditional variance and the errors, with no second factorization."""
                among, cross = linear(direction)
                imbalance = cross - (among * weights[:, None]).sum(axis=2)
                variance = direction.nugget - (weights * (cross + imbalance)).sum(axis=1)
                return variance, -(imbalance[..., None] * solved_data).sum(axis=1)

            changes = [derivatives(unravel(unit)) for unit in jnp.eye(len(flat), dtype=z.dtype)]
            variance = fixed.nugget + jnp.maximum(1 - (weights * cross).sum(axis=1), 0)
            errors = own - (weights[..., None] * theirs).sum(axis=1)
            slopes = (jnp.stack(each, axis=-1) for each in zip(*changes, strict=True))
            return variance, errors, *slopes

        # Each block returns its own derivatives, so no covariance outlives its block.
        fixed, (flat, unravel) = lax.stop_gradient(kernel), ravel_pytree(kernel)
        variance, errors, by_variance, by_errors = map_rows(
            block, (self.locs, self.earlier, data), _block_size(self.earlier)
        )
        change = jnp.where(jnp.isfinite(flat), flat - lax.stop_gradient(flat), 0)
        sd, errors = jnp.sqrt(variance + by_variance @ change), errors + by_errors @ change
        white = lax.stop_gradient(errors / sd[:, None])
        residual = errors[:, 0] - errors[:, 1:] @ least_squares(white[:, 1:], white[:, 0])[0]
        present = mean[:, 0]
        # The mean and the variance are at their optimum, so they add nothing to the gradient.
        signal_sd = lax.stop_gradient(jnp.sqrt(jnp.sum((residual / sd) ** 2) / present.sum()))
        return present @ Normal(0, signal_sd * sd, validate_args=False).log_prob(residual)

    def factor(self, kernel: Kernel) -> VecchiaFactor:
        weights, variance = self._weights(kernel, self.locs, self.earlier)
        return VecchiaFactor(self.earlier, weights, variance + kernel.nugget)

    def leave_one_out(self, kernel: Kernel, residual: Array) -> tuple[Array, Array]:
        mean, variance = self.krige(kernel, residual, self.locs, self.others)
        return mean, variance + kernel.nugget

    def neighbors(self, new: Array) -> Array:
        return neighbors.nearest(self.locs, new, self.others.shape[1] + 1)

    def krige(self, kernel: Kernel, values: Array, new: Array, near: Array) -> tuple[Array, Array]:
        weights, variance = self._weights(kernel, new, near)
        return _weighted_sum(weights, near, values), variance

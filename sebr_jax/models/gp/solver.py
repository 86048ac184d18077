"""The interface that the dense and the Vecchia solver share, in units of the signal variance."""

from typing import Protocol

import jax.numpy as jnp

from sebr_jax.core import linalg
from sebr_jax.core.typing import Array, Float, Int
from sebr_jax.models.gp.kernels import Kernel


class CovarianceFactor(Protocol):
    """A factorization of the covariance of z under one kernel."""

    @property
    def log_variances(self) -> Float[Array, " n"]:
        """The log variance of each value given the earlier ones. They sum to the log determinant."""

    def whiten(self, values: Float[Array, " n"]) -> Float[Array, " n"]:
        """A linear map under which z has unit covariance."""


class Solver(Protocol):
    @property
    def locs(self) -> Float[Array, "n d"]: ...

    def log_likelihood(
        self, kernel: Kernel, z: Float[Array, " n"], mean: Float[Array, "n p"]
    ) -> Array:
        """The marginal likelihood at the best variance and coefficients of the `mean` columns.

        The first of those is 1 in the rows that are present. In the others, it and z are 0.
        """

    def factor(self, kernel: Kernel) -> CovarianceFactor: ...

    def leave_one_out(self, kernel: Kernel, residual: Float[Array, " n"]) -> tuple[Array, Array]:
        """The mean and variance of each residual, given the others."""

    def neighbors(self, new: Float[Array, "m d"]) -> Int[Array, "m k"]:
        """The training rows that `krige` needs, where it does not use all."""

    def krige(
        self, kernel: Kernel, values: Float[Array, "sets n"], new: Array, near: Array
    ) -> tuple[Float[Array, "sets m"], Float[Array, " m"]]:
        """The mean and variance of f at new locations, given values of f plus noise."""


def least_squares(columns: Float[Array, "n p"], z: Float[Array, " n"]) -> tuple[Array, Array]:
    """The coefficients, and a square root of their covariance. A zero column gets zero."""
    gram = columns.T @ columns
    root = linalg.inverse_root(gram + jnp.diag(jnp.diagonal(gram) == 0))
    return root @ ((z @ columns) @ root), root

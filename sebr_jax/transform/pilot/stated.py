"""A prior that the user stated for some of the slopes, in the coordinates of a pilot."""

from typing import NamedTuple

from sebr_jax.core import linalg
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float

_CONFLICT = 3.0
"""The data conflict with the prior beyond this normal score, as data that come from the prior
do three times in a thousand."""
_FINER = 3
"""Stated priors for all slopes add this many times the usual number of cells,
since a usual cell takes three rows."""
_LEAST_LEARNED = 1e-4
"""Data that remove less than this share of the prior's variance cannot contradict it."""


class StatedPrior(NamedTuple):
    """The standardized slopes, matrix·θ − center, are independent Student's t."""

    matrix: Float[Array, "q size"]
    center: Float[Array, " q"]
    df: Float[Array, " q"]
    """Very large for a normal law."""

    def standardized(self, theta: Float[Array, "... size"]) -> Float[Array, "... q"]:
        return theta @ self.matrix.T - self.center

    def log_density(self, standardized: Float[Array, "... q"]) -> Float[Array, "..."]:
        """Up to a constant."""
        return -xp.log1p(standardized**2 / self.df) @ (self.df + 1) / 2

    def weights(self, squares: Float[Array, " q"]) -> Float[Array, " q"]:
        """The precision of the normal law that has the t's gradient where the slopes have these squares."""
        return (self.df + 1) / (self.df + squares)

    def local_precision(self, theta: Array) -> Float[Array, "size size"]:
        return (self.matrix.T * self.weights(self.standardized(theta) ** 2)) @ self.matrix

    def pull(self, theta: Array) -> Float[Array, " size"]:
        """The gradient of the log density is this, less the local precision times θ."""
        return (self.weights(self.standardized(theta) ** 2) * self.center) @ self.matrix

    def conflicts(self, mean: Array, variance: Array, weights: Array) -> Bool[Array, " q"]:
        """Whether the data lie far from the prior, given the posterior of the standardized slopes.

        Under a normal prior, the posterior has then moved far for the little variance that it lost.
        A t gives way instead, and the posterior lies in its tail.
        """
        moved = mean**2 * weights / xp.maximum(1 - variance * weights, _LEAST_LEARNED)
        beyond = xp.maximum(xp.abs(mean) - 2 * xp.sqrt(variance), 0)
        as_normal = (self.df - 1 / 2) * xp.log1p(xp.maximum(moved, beyond**2) / self.df)
        return as_normal > _CONFLICT**2


def fineness(stated: StatedPrior, num_slopes: int) -> float:
    """How many times the usual number of cells y gets.

    Coarse cells move a slope on two dozen rows by a third of its sd, and a stated prior keeps fine ones
    from overfitting. With one for every slope, each row may have a cell.
    """
    return 1 + _FINER * len(stated.center) / num_slopes


def nearest_orthonormal(rows: Float[Array, "q size"]) -> Float[Array, "q size"]:
    """The orthonormal rows that are nearest to the directions of these (Löwdin's)."""
    left, _, right = linalg.svd(rows / xp.linalg.norm(rows, axis=1, keepdims=True))
    return left @ right

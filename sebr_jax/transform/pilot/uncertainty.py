"""The pilot's own posterior. A *deviation* is a draw from it, less its mode, in posterior sd."""

from collections.abc import Callable
from typing import Protocol

from sebr_jax.core.batching import by_rows
from sebr_jax.core.records import record
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.core.weighting import Weighting


class Jacobian(Protocol):
    """How a deviation moves each row's law. Every leaf has a row for each row of the data."""

    def at_nodes(self, nearness: Array, nodes: Array) -> Float[Array, "nodes size"]:
        """The mean change of a z at each node, given P(the row | Z = the node)."""

    def chain(self, by_means: Array, by_log_scales: Callable[[], Array]) -> Float[Array, "m size"]:
        """The gradients of m sums in the deviation, from those in each row's mean and log sd."""


@record
class LinearJacobian:
    """The means move by a matrix times the deviation, and the noise stays as it is."""

    matrix: Float[Array, "n size"]

    def at_nodes(self, nearness: Array, nodes: Array) -> Array:
        return nearness @ self.matrix

    def chain(self, by_means: Array, by_log_scales: Callable[[], Array]) -> Array:
        return by_means @ self.matrix


@record
class LeastSquares:
    """The regression on a constant and on centred columns that are orthonormal under the weights."""

    basis: Float[Array, "n p"]
    weighting: Weighting

    @property
    def num_free(self) -> Array:
        """The degrees of freedom that it takes from σ."""
        leverage = by_rows(
            lambda Q: xp.einsum("ij,ij->i", Q, Q), (self.basis,), self.basis.shape[1]
        )
        return 1 + self.weighting.weight @ leverage

    def fitted(self, columns: Float[Array, "m n"]) -> Float[Array, "m p+1"]:
        """F with F·Fᵀ = columns·H·columnsᵀ, for the hat matrix H."""
        constant = xp.full_like(self.weighting.weight, 1) / xp.sqrt(self.weighting.total)
        return columns @ self.weighting.scale_rows(xp.column_stack([constant, self.basis]))


class DeviationLaw(Protocol):
    @property
    def num_normals(self) -> int: ...

    def from_normals(self, normals: Float[Array, "normals draws"]) -> Float[Array, "size draws"]:
        """The deviations that these independent normals stand for."""

"""The pilot's own uncertainty. Each draw moves the pilot by one shock from its posterior."""

from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import numpy as np

from sebr_jax.core import flow
from sebr_jax.core.records import record
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.core.workarounds import product
from sebr_jax.transform.search import pick

SCORES = np.linspace(-4, 4, 33)
"""The normal scores at which a law that is not normal is tabulated."""


@record
class WeakAxes:
    """Directions in which the data say so little that the posterior may be far from normal."""

    axes: Float[Array, "shocks weak"]
    """Orthonormal, or zero where not in use."""
    quantiles: Float[Array, "weak scores"]

    def reshape(self, normals: Float[Array, "shocks draws"]) -> Float[Array, "shocks draws"]:
        def along_axes(normals: Array) -> Array:
            scores = product(self.axes.T, normals)
            place = (scores - float(SCORES[0])) / float(SCORES[1] - SCORES[0])
            cell = xp.clip(place, 0, len(SCORES) - 2).astype(np.int32)
            low, high = pick(self.quantiles.T, cell.T, 0).T, pick(self.quantiles.T, cell.T + 1, 0).T
            moved = low + (place - cell.astype(place.dtype)) * (high - low)
            return normals + product(self.axes, moved - scores)

        return flow.if_any(self.axes != 0, along_axes, normals)


class Reshaping(Protocol):
    def reshape(self, normals: Float[Array, "shocks draws"]) -> Float[Array, "shocks draws"]:
        """The shocks that these independent normals stand for."""


@runtime_checkable
class Moves(Protocol):
    """For shocks too many for a matrix, or that move the noise. Every leaf has a row per row."""

    def means(self, shocks: Float[Array, "shocks draws"]) -> Float[Array, "n draws"]: ...

    def stretches(self, shocks: Float[Array, "shocks draws"]) -> Float[Array, "n draws"] | None:
        """The factor of each row's noise sd."""

    def at_nodes(self, nearness: Array, nodes: Array) -> Float[Array, "nodes shocks"]:
        """The mean move of a z at each node, given P(the row | Z = the node)."""

    def of_sums(self, by_means: Array, by_log_scales: Array) -> Float[Array, "m shocks"]:
        """The slopes in the shocks of m sums, from those in each row's mean and log noise sd."""


@runtime_checkable
class Smoother(Protocol):
    """A penalized regression on z, whose rows are weighted by the precision of their noise."""

    @property
    def num_free(self) -> Float[Array, ""]:
        """Its coefficients that have no penalty."""

    def fitted(self, columns: Float[Array, "m n"]) -> Float[Array, "m size"]:
        """Its product with its own transpose is what a fit takes from that of weighted columns."""


def moved_means(loc: Array | Moves, shocks: Array) -> Float[Array, "n draws"]:
    return loc.means(shocks) if isinstance(loc, Moves) else product(loc, shocks)


def moved_sums(loc: Any, by_means: Array, by_log_scales: Callable[[], Array]) -> Array:
    return (
        loc.of_sums(by_means, by_log_scales()) if isinstance(loc, Moves) else product(by_means, loc)
    )


def moved_nodes(loc: Array | Moves, nearness: Array, nodes: Array) -> Float[Array, "nodes shocks"]:
    return loc.at_nodes(nearness, nodes) if isinstance(loc, Moves) else product(nearness, loc)


@record
class Shocks:
    loc: Float[Array, "n shocks"] | Moves
    """How each shock moves each row's mean. The shocks are independent and standard normal."""
    absorbed: Float[Array, "n p"] | Smoother
    """Centred columns, orthonormal under the weights, that the regression on z is free to fit."""
    weak: Reshaping | None = None
    influence: Float[Array, "n shocks"] | None = None
    """For a survey: the shocks are these times the change in each row's weight."""

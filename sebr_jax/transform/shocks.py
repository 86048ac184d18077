"""The pilot's own uncertainty. Each draw moves the pilot by one shock from its posterior."""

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


@record
class Shocks:
    loc: Float[Array, "n shocks"]
    """How each shock moves each row's mean. The shocks are independent and standard normal."""
    absorbed: Float[Array, "n p"]
    """Centred columns, orthonormal under the weights, that the regression on z is free to fit."""
    weak: WeakAxes | None = None
    influence: Float[Array, "n shocks"] | None = None
    """For a survey: the shocks are these times the change in each row's weight."""

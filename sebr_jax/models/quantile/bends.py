"""Let the quantile of z be a broken line in xᵀθ, and straighten it by bending g.

The bootstrap's g makes the middle of z linear in x. If the spread changes with x, another
quantile is linear under a slightly different g, which is the one that the model asks for.
"""

from typing import NamedTuple

import numpy as np

from sebr_jax.core.sums import weighted_quantiles
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float

_CORNERS = np.array([0, 0.25, 0.5, 0.75, 1])
"""The broken line has its corners at these quantiles of xᵀθ. Three bends can follow a curve,
and each piece still has a quarter of the data."""
NUM_BENDS = len(_CORNERS) - 2
_LEAST_SLOPE = 0.1
"""The broken line has at least this slope, which keeps g increasing,
and its slope within ten times that of the bootstrap's g."""


class Bends(NamedTuple):
    corners: Float[Array, " corners"]
    at_corners: Float[Array, "corners bends"]

    @classmethod
    def of(cls, index: Array, weight: Array, share: Array, noise: Array) -> tuple["Bends", Array]:
        """The bends, and their values at each row, whose coefficients have a standard normal prior.

        They are hinges less their own straight lines, and fade out when the index explains little.
        """
        corners = weighted_quantiles(index, weight, _CORNERS.astype(index.dtype))
        mean = share @ index
        variance = xp.maximum(share @ (index - mean) ** 2, np.finfo(index.dtype).eps)
        hinges = xp.maximum(index[:, None] - corners[1:-1], 0)
        level, tilt = share @ hinges, (share * (index - mean)) @ hinges / variance
        size = xp.sqrt(variance / (variance + noise**2))

        def at(t: Array) -> Array:
            line = level + (t - mean)[:, None] * tilt
            return size * (xp.maximum(t[:, None] - corners[1:-1], 0) - line)

        return cls(corners, at(corners)), at(index)

    def images(self, coefficients: Float[Array, "bends draws"]) -> Float[Array, "corners draws"]:
        """Where each draw's broken line takes the corners."""
        images = self.corners[:, None] + self.at_corners @ coefficients
        rises = xp.maximum(xp.diff(images, axis=0), _LEAST_SLOPE * xp.diff(self.corners)[:, None])
        lifted = xp.concatenate([xp.zeros_like(rises[:1]), xp.cumsum(rises, axis=0)])
        middle = len(self.corners) // 2
        return lifted + (images[middle] - lifted[middle])

    def undo(self, z: Float[Array, "n draws"], images: Array) -> Float[Array, "n draws"]:
        """The inverse of that line, which has slope 1 beyond the corners."""
        runs, rises = xp.diff(self.corners)[:, None], xp.diff(images, axis=0)
        extras = xp.where(rises > 0, runs / rises - 1, 0)
        result = z + (self.corners[0] - images[0])
        for j in range(len(runs)):
            result = result + extras[j] * xp.minimum(xp.maximum(z - images[j], 0), rises[j])
        return result

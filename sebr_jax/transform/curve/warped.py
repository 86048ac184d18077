"""Draws of g that share one curve: g_s(y) = h_s(t(y)), where each h_s is a broken line.

The curve holds every atom and the fine shape, once. A draw holds only its values at a few nodes,
so a fit's size and the cost of its methods do not grow with n.
"""

import numpy as np

from sebr_jax.core.records import per_draw, record
from sebr_jax.core.scans import lookup
from sebr_jax.core.special import safe_ratio
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.core.workarounds import materialize
from sebr_jax.transform.curve.curve import Curve
from sebr_jax.transform.curve.transformation import Image, Path, Transformation
from sebr_jax.transform.numerics.interpolation import Interpolation
from sebr_jax.transform.numerics.search import find_cell, pick
from sebr_jax.transform.response.y_type import YType


@record
class WarpedTransformation:
    """The first and last nodes lie beyond the data, and each h goes on straight from there."""

    curve: Curve
    nodes: Float[Array, " nodes"]
    z: Float[Array, "draws nodes"] = per_draw()

    @classmethod
    def through(
        cls, curve: Curve, nodes: Array, z: Array, tail_slopes: Float[Array, "draws 2"]
    ) -> "WarpedTransformation":
        outer_nodes = [nodes[:1] - 1, nodes, nodes[-1:] + 1]
        outer_z = [z[:, :1] - tail_slopes[:, :1], z, z[:, -1:] + tail_slopes[:, 1:]]
        return cls(curve, xp.concatenate(outer_nodes), xp.concatenate(outer_z, axis=1))

    @property
    def support(self) -> Float[Array, " 2"]:
        return self.curve.support

    def typical_y(self) -> np.ndarray:
        return np.unique(self.curve.y)

    def warp(self, t: Float[Array, " m"]) -> Float[Array, "draws m"]:
        return Interpolation.of(t, self.nodes).read(self.z.T).T

    def typical_t(self, z: Float[Array, " m"]) -> Float[Array, " m"]:
        """Where the mean of the draws' h has these values."""
        return Interpolation.of(z, self.z.mean(axis=0)).read(self.nodes[:, None])[:, 0]

    def forward(self, y: Array) -> Image:
        image = self.curve.to_t(y)
        cell = Interpolation.of(image.value, self.nodes).cell
        slopes = safe_ratio(xp.diff(self.z, axis=1), xp.diff(self.nodes))
        return Image(
            value=self.warp(image.value),
            lower=self.warp(image.lower),
            upper=self.warp(image.upper),
            log_slope=image.log_slope + lookup(xp.log(slopes.T), cell).T,
            narrow=image.narrow,
        )

    def inverse(self, z: Array) -> Array:
        cell = find_cell(self.z, z, axis=1)
        low, high = pick(self.z, cell, 1), pick(self.z, cell + 1, 1)
        start, stop = lookup(self.nodes, cell), lookup(self.nodes, cell + 1)
        return self.curve.to_y(materialize(start + (stop - start) * ((z - low) / (high - low))))

    def path(self) -> Path:
        z = materialize(self.z.T.copy())  # each row reads two nodes of all draws
        mean = z.mean(axis=1)

        def y(v: Array) -> Array:
            return self.curve.to_y(Interpolation.of(v, mean).read(self.nodes[:, None])[:, 0])

        return Path(y, lambda v: materialize(Interpolation.of(v, mean)).read(z))


def y_type_of(transformation: Transformation) -> YType | None:
    """None for the paper's method, the baselines and files of format 1, which have no such type."""
    return transformation.curve.y_type if isinstance(transformation, WarpedTransformation) else None

"""The inverse of g as a staircase, whose integrals are sums. It is exact where y is discrete.

The heights are shared by all draws, and each draw has its own places for the rises. A rule on the
latent scale would put each jump of y in the wrong place, by a part of its own step.
"""

from typing import NamedTuple

import numpy as np

from sebr_jax.core import flow
from sebr_jax.core.scans import lookup, running_sum
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.posterior.law import Block
from sebr_jax.transform.curve.warped import WarpedTransformation
from sebr_jax.transform.numerics.search import find_cell, pick

_INNER_STAIRS, _TAIL_STAIRS = 256, 64
"""This many stairs lie evenly across the data, and this many in each tail, where they widen outward."""
_TAIL_LENGTH = 34.0
"""The stairs reach this many noise sd into each tail. A draw's tail may be four times as steep as the mean,
and 8.5 sd of it are used."""


class Stairs(NamedTuple):
    heights: Float[Array, " stairs"]
    """y less the typical value, which keeps the digits of a y far from zero."""
    rises_at: Float[Array, "stairs-1 draws"]
    typical: Float[Array, ""]

    @classmethod
    def of(
        cls,
        transformation: WarpedTransformation,
        low: Array,
        high: Array,
        limit: Array,
        fineness: int = 1,
    ) -> "Stairs":
        """Of min(y, limit): even between two values of the mean of g, and wider beyond them."""
        tail = _TAIL_LENGTH * np.linspace(0, 1, _TAIL_STAIRS + 1, dtype=low.dtype)[1:] ** 2
        inner = low + (high - low) * np.linspace(0, 1, fineness * _INNER_STAIRS, dtype=low.dtype)
        t = transformation.typical_t(xp.concatenate([low - tail[::-1], inner, high + tail]))
        y = xp.minimum(transformation.curve.to_y(t), limit)
        halfway = transformation.curve.to_t(y[:-1] / 2 + y[1:] / 2)
        lower, upper = (xp.clip(each, t[:-1], t[1:]) for each in (halfway.lower, halfway.upper))
        typical = y[len(y) // 2]
        return cls(y - typical, transformation.warp((lower + upper) / 2).T, typical)

    def averages(self, edges: Float[Array, "edges draws"]) -> Float[Array, "edges-1 draws"]:
        """The mean height between each two successive values of z."""
        strips = self.heights[1:-1, None] * xp.diff(self.rises_at, axis=0)
        none = xp.zeros_like(strips[:1])
        # Summed from the middle outward, so that a huge tail does not swamp the rest.
        above = running_sum(xp.concatenate([none, xp.maximum(strips, 0)]))
        below = running_sum(xp.concatenate([none, xp.maximum(-strips, 0)[::-1]]))[::-1]
        cell = find_cell(self.rises_at, edges, axis=0)
        past = edges - pick(self.rises_at, cell, 0)
        area = pick(above + below, cell, 0) + lookup(self.heights, cell + (past > 0)) * past
        return xp.diff(area, axis=0) / xp.diff(edges, axis=0)

    def expected_height(self, block: Block) -> Float[Array, "m draws"]:
        """Each rise times the chance of passing it, on the way out from the middle."""
        upward = np.arange(1, len(self.heights)) > len(self.heights) // 2
        rises = xp.diff(self.heights)

        def term(stair: tuple[Array, Array, Array]) -> Array:
            rise, z, upper = stair
            return rise * block.noise.tail((z - block.loc) / block.scale, upper)

        stairs = xp.where(upward, rises, -rises), self.rises_at, upward
        return flow.sum_over(term, xp.zeros_like(block.loc), stairs)

"""The pilot's estimate of g, and the functions that draws at its nodes make of it."""

import numpy as np

from sebr_jax.core.batching import pad_rows
from sebr_jax.core.records import record
from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array, Float, Int
from sebr_jax.transform.curve import Curve
from sebr_jax.transform.knots import KnotTransformation
from sebr_jax.transform.nodes import Places, num_nodes, spread_knots
from sebr_jax.transform.response import Response
from sebr_jax.transform.support import Secants, secants
from sebr_jax.transform.table import Mixture
from sebr_jax.transform.tails import steadied
from sebr_jax.transform.warped import WarpedTransformation

_SINGLE_KNOTS = 1024
"""Of the values seen once, the curve passes through about this many."""
_LEAST_CURVE = 256
"""Curves are padded to a power of two from here, so that few sizes are ever compiled."""


@record
class Estimate:
    g: Float[Array, " knots"]
    chosen: Int[Array, " nodes"]
    """The knots that are nodes."""
    secants: Secants

    @classmethod
    def of(cls, response: Response, mixture: Mixture) -> "Estimate":
        g = mixture.quantiles(response.marginal.log_odds)
        size = num_nodes(len(response.order), response.refined)
        return cls(g, spread_knots(response.marginal, size), secants(response, g, mixture))

    @property
    def nodes(self) -> Float[Array, " nodes"]:
        return self.g[self.chosen]

    def transformation(
        self, response: Response, z: Float[Array, "draws nodes"]
    ) -> KnotTransformation | WarpedTransformation:
        inner, length, support = self.secants
        at_inner = Places.of(self.g[inner], self.nodes).read(z.T).T
        rise = steadied(xp.abs(at_inner - xp.stack([z[:, 0], z[:, -1]], axis=1)))
        mean = rise.mean(axis=0)
        if not response.refined:
            return KnotTransformation(
                y=response.knots[self.chosen],
                z=z,
                support=support,
                tail_slope=length / mean,
                tail_stretch=rise / mean,
            )
        kept = _curve_knots(response)
        curve = Curve(response.knots[kept], self.g[kept], support, tail_slope=length / mean)
        return WarpedTransformation.through(curve, self.nodes, z, rise / mean)


def _curve_knots(response: Response) -> Int[Array, " kept"]:
    """Both edges of every tie, however small, and enough of the other knots."""
    y, marginal = response.knots, response.marginal
    number = xp.arange(len(y), dtype=np.int32)
    if len(y) > _SINGLE_KNOTS:
        anchors = spread_knots(marginal, _SINGLE_KNOTS)
        is_anchor = anchors[xp.searchsorted(anchors[:-1], number)] == number
        in_tie = (y == xp.roll(y, 1)) | (y == xp.roll(y, -1))
        count = xp.cumsum((is_anchor | in_tie) & (number < marginal.count))
        wanted = number[: count[-1]] if on_host() else xp.minimum(number, count[-1] - 1)
        number = xp.searchsorted(count, wanted + 1)
    if on_host():
        return pad_rows(number, max(2 ** (len(number) - 1).bit_length(), _LEAST_CURVE))
    return number

"""The pilot's estimate of g, and the functions that draws at its nodes make of it."""

import numpy as np

from sebr_jax.core.records import record
from sebr_jax.core.special import safe_ratio
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float, Int
from sebr_jax.transform.curve import Curve
from sebr_jax.transform.knots import KnotTransformation
from sebr_jax.transform.latent import Latent, NormalLatent
from sebr_jax.transform.nodes import Places, num_nodes, spread_knots
from sebr_jax.transform.response import Response
from sebr_jax.transform.smoothing import curve_knots
from sebr_jax.transform.support import Secants, secants
from sebr_jax.transform.table import Mixture
from sebr_jax.transform.tails import steadied
from sebr_jax.transform.warped import WarpedTransformation

_WIDTH_POINTS = 32
"""Of the grid of F_Z. The components cover them evenly, and their width is needed only roughly."""


@record
class Estimate:
    g: Float[Array, " knots"]
    chosen: Int[Array, " nodes"]
    """The knots that are nodes."""
    secants: Secants
    mixture: Mixture
    noise_sd: Float[Array, ""]

    @classmethod
    def of(cls, response: Response, mixture: Mixture, latent: Latent) -> "Estimate":
        g = mixture.quantiles(response.marginal.log_odds)
        size = num_nodes(len(response.order), response.refined)
        chosen = spread_knots(response.marginal, size)
        return cls(g, chosen, secants(response, g, mixture), mixture, _noise_sd(latent, mixture))

    @property
    def nodes(self) -> Float[Array, " nodes"]:
        return self.g[self.chosen]

    def transformation(
        self, response: Response, z: Float[Array, "draws nodes"]
    ) -> KnotTransformation | WarpedTransformation:
        inner, length, support, bend = self.secants
        at_inner = Places.of(self.g[inner], self.nodes).read(z.T).T
        rise = steadied(xp.abs(at_inner - xp.stack([z[:, 0], z[:, -1]], axis=1)))
        mean = rise.mean(axis=0)
        if response.y_type is None:
            return KnotTransformation(
                y=response.knots[self.chosen],
                z=z,
                support=support,
                tail_slope=length / mean,
                tail_stretch=rise / mean,
            )
        y, t = curve_knots(response, response.y_type, self.g, self.mixture, self.noise_sd, support)
        steeper = safe_ratio(bend, -xp.expm1(-bend), default=1)  # at its end than on average
        curve = Curve(
            y=y,
            t=t,
            support=support,
            tail_slope=length / mean * steeper,
            tail_bend=bend / mean,
            y_type=response.y_type,
        )
        return WarpedTransformation.through(curve, self.nodes, z, rise / mean)


def _noise_sd(latent: Latent, mixture: Mixture) -> Float[Array, ""]:
    """Of a typical component. For a normal it is √π times the integral of F(1 − F)."""
    if isinstance(latent, NormalLatent):
        return latent.resolution()
    grid = mixture.grid[:: len(mixture.grid) // _WIDTH_POINTS]
    below = latent.tail(grid[:, None], xp.zeros((len(grid), 1), bool))
    spread = (below * (1 - below)).mean(axis=1)
    return np.pi**0.5 * xp.diff(grid) @ (spread[1:] + spread[:-1]) / 2

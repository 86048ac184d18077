"""The pilot's estimate of g: ĝ = F_Z⁻¹ ∘ F_Y under the rows' own weights."""

import numpy as np

from sebr_jax.core.batching import by_rows, reduce_rows
from sebr_jax.core.records import record
from sebr_jax.core.scans import lookup
from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array, Float, Int
from sebr_jax.transform.mixture.latent import Latent, LocationScale, UnitScale
from sebr_jax.transform.mixture.lattice import unit_mixture
from sebr_jax.transform.mixture.table import Mixture, Table, place_grid, to_log_odds
from sebr_jax.transform.numerics.interpolation import Interpolation
from sebr_jax.transform.response import thinning
from sebr_jax.transform.response.response import Response

_WIDTH_POINTS = 32
"""The noise sd is integrated over about this many points of the grid of F_Z.
The components cover them evenly, and their width is needed only roughly."""


def mixture_of(latent: Latent, weight: Float[Array, " n"]) -> Mixture:
    """F_Z under these weights."""
    if isinstance(latent, UnitScale):
        return unit_mixture(latent, weight)
    if on_host() and isinstance(latent, LocationScale) and len(weight) > thinning.LARGE:
        return _block_by_block(latent, weight)
    return Table.of(latent, weight).mix(weight[:, None])


def _block_by_block(latent: LocationScale, weight: Array) -> Mixture:
    """The same without the table, which would hold every row at every point."""
    grid, total = place_grid(latent), weight.sum()
    upper = grid > latent.loc @ weight / total

    def mass(latent: LocationScale, weight: Array) -> Array:
        return latent.tail(grid[:, None], upper[:, None]) @ weight[:, None] / total

    return Mixture(grid, to_log_odds(reduce_rows(mass, (latent, weight), len(grid)), upper))


def point_estimate(response: Response, latent: Latent) -> Float[Array, " knots"]:
    """ĝ at the knots."""
    return mixture_of(latent, response.weighting.weight).quantiles(response.marginal.log_odds)


@record
class Estimate:
    """ĝ, with what it was found from."""

    response: Response
    mixture: Mixture
    g: Float[Array, " knots"]
    chosen: Int[Array, " nodes"]
    """The knots that are nodes."""
    noise_sd: Float[Array, ""]

    @classmethod
    def of(cls, response: Response, latent: Latent, chosen: Int[Array, " nodes"]) -> "Estimate":
        mixture = mixture_of(latent, response.weighting.weight)
        g = mixture.quantiles(response.marginal.log_odds)
        return cls(response, mixture, g, chosen, _noise_sd(latent, mixture))

    @property
    def nodes(self) -> Float[Array, " nodes"]:
        """ĝ at the nodes."""
        return lookup(self.g, self.chosen)

    @property
    def log_odds(self) -> Float[Array, " nodes"]:
        """F_Y at the nodes."""
        return lookup(self.response.marginal.log_odds, self.chosen)

    @property
    def borders(self) -> Int[Array, " 2*nodes"]:
        """The positions, in the order of y, on both sides of the row at each node."""
        position = lookup(self.response.marginal.position, self.chosen)
        return xp.concatenate([position, position + 1])

    def places(self, knots: Int[Array, " m"]) -> Interpolation:
        """Where these knots lie among the nodes."""
        nodes = self.nodes
        return by_rows(lambda own: Interpolation.of(lookup(self.g, own), nodes), (knots,))


def _noise_sd(latent: Latent, mixture: Mixture) -> Float[Array, ""]:
    """The sd of a typical component. For a normal it is √π times the integral of F(1 − F)."""
    if isinstance(latent, LocationScale):
        return latent.resolution()
    grid = mixture.grid[:: len(mixture.grid) // _WIDTH_POINTS]
    below = latent.tail(grid[:, None], xp.zeros((len(grid), 1), bool))
    spread = (below * (1 - below)).mean(axis=1)
    return np.pi**0.5 * xp.diff(grid) @ (spread[1:] + spread[:-1]) / 2

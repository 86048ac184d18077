"""Draws of g and z under a pilot that has no posterior: F_Z is inverted in each draw."""

import dataclasses
from typing import Protocol

from sebr_jax.core import flow
from sebr_jax.core.options import Options
from sebr_jax.core.records import record, static
from sebr_jax.core.scans import lookup, running_max
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float, Int, Key
from sebr_jax.core.weighting import Weighting
from sebr_jax.transform.draws.g import exact_shares
from sebr_jax.transform.draws.redistribution import Redistribution
from sebr_jax.transform.draws.weights import bootstrap_weights
from sebr_jax.transform.draws.z import DrawsOfZ, LatentData, RowLimits
from sebr_jax.transform.mixture.estimate import Estimate
from sebr_jax.transform.mixture.latent import Latent, LocationScale
from sebr_jax.transform.mixture.table import Table, to_log_odds
from sebr_jax.transform.pilot.cells import Cuts
from sebr_jax.transform.pilot.kinds import Pilot
from sebr_jax.transform.response.thinning import every_row


class DrawsOfG(Protocol):
    def __call__(self, weights: Float[Array, "n draws"]) -> Float[Array, "nodes draws"]:
        """g at the nodes, from each column of weights."""


@record
class HeldG:
    """g is its estimate in every draw."""

    nodes: Float[Array, " nodes"]

    def __call__(self, weights: Array) -> Array:
        return xp.broadcast_to(self.nodes[:, None], (len(self.nodes), weights.shape[1]))


@record
class InvertedG:
    """g = F_Z⁻¹ ∘ F_Y under the same weights, with F_Z from a table."""

    table: Table
    smaller: Float[Array, "nodes n"]
    """Each row's share of the side of each node that holds less of the weight."""
    upper: Bool[Array, " nodes"]
    x_weights: Float[Array, "n 1"] | None
    """Only where x is fixed."""

    @classmethod
    def of(cls, estimate: Estimate, latent: Latent, fixed_x: bool) -> "InvertedG":
        weight, upper = estimate.response.weighting.weight, estimate.log_odds > 0
        below = exact_shares(estimate, every_row(estimate.response)).below
        smaller = xp.where(upper[:, None], 1 - below, below)
        return cls(Table.of(latent, weight), smaller, upper, weight[:, None] if fixed_x else None)

    def __call__(self, weights: Array) -> Array:
        log_odds = to_log_odds(self.smaller @ weights / weights.sum(axis=0), self.upper)
        mixture = self.table.mix(weights if self.x_weights is None else self.x_weights)
        return running_max(mixture.invert(log_odds))


@record
class RedistributedG:
    """The same for censored rows, whose weights each draw spreads anew, as in (R12)."""

    table: Table
    estimate: Estimate
    law: LocationScale
    start: Cuts
    fixed_x: bool = static()

    def __call__(self, weights: Array) -> Array:
        response = self.estimate.response

        def log_odds(weight: Array) -> Array:
            drawn = dataclasses.replace(response, weighting=Weighting(weight, binary=False))
            censoring = Redistribution.of(drawn, Pilot(self.law, None, cuts=self.start))
            return lookup(censoring.settled(drawn).marginal.log_odds, self.estimate.chosen)

        mixture = self.table.mix(response.weighting.weight[:, None] if self.fixed_x else weights)
        return running_max(mixture.invert(flow.for_each(log_odds, weights.T).T))


@record
class PointDraws:
    """Equations (R3) and (R7), with g between them."""

    keys: tuple[Key, ...]
    """For the weights first, and for the ties last."""
    weighting: Weighting
    g: DrawsOfG
    z: DrawsOfZ

    @classmethod
    def of(
        cls,
        keys: tuple[Key, ...],
        estimate: Estimate,
        pilot: Pilot[object],
        censoring: Redistribution | None,
        options: Options,
    ) -> "PointDraws":
        weighting, no_inflation = estimate.response.weighting, xp.ones_like(estimate.noise_sd)
        g: DrawsOfG
        if options.fixed_g:
            g = HeldG(estimate.nodes)
        elif censoring is None:
            g = InvertedG.of(estimate, pilot.latent, options.fixed_x)
        else:
            table, start = (
                Table.of(pilot.latent, weighting.weight),
                Cuts(censoring.cells, censoring.mode.cuts),
            )
            g = RedistributedG(table, estimate, censoring.law, start, options.fixed_x)
        z = DrawsOfZ(RowLimits.of(estimate, pilot), weighting, no_inflation, pilot.pool)
        return cls(keys, weighting, g, z)

    def __call__(self, ids: Int[Array, " draws"]) -> tuple[Float[Array, "draws nodes"], LatentData]:
        weights = bootstrap_weights(self.keys[0], ids, self.weighting)
        g = self.g(weights)
        return g.T, self.z(self.keys[-1], ids, g, None, weights)

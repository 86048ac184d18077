"""Draws of g and the deviation for sampled units, from the normal law that the sandwich gives them.

Their cost does not grow with the rows or the units. A t's tails would leave a long-tailed y without a
predictive mean, so the sandwich is widened to a t's 95% interval instead.
"""

import numpy as np

from sebr_jax.core import randomness, special
from sebr_jax.core.records import record
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float, Int, Key
from sebr_jax.core.weighting import Weighting
from sebr_jax.transform.draws.g import LinearizedG
from sebr_jax.transform.mixture.estimate import Estimate
from sebr_jax.transform.numerics import normal
from sebr_jax.transform.pilot.kinds import FinalPilot
from sebr_jax.transform.pilot.uncertainty import DeviationLaw
from sebr_jax.transform.response.nodes import MANY_NODES


@record
class SandwichDraws:
    key: Key
    weighting: Weighting
    nodes: Float[Array, "nodes 1"]
    root: Float[Array, "cuts+p normals"]
    law: DeviationLaw
    slopes: Float[Array, "nodes cuts+p+nodes"]
    """Of g, in the cuts' move, in the deviation and in a normal for each node."""

    @classmethod
    def of(
        cls,
        key: Key,
        estimate: Estimate,
        pilot: FinalPilot[object],
        g: LinearizedG,
        weighting: Weighting,
        fixed_g: bool,
    ) -> "SandwichDraws":
        assert pilot.cuts and pilot.sandwich and pilot.deviations
        nodes = estimate.nodes[:, None]
        by_cuts = pilot.cuts.reading(normal.roughly_from_log_odds(estimate.log_odds))
        slopes = xp.hstack([by_cuts, g.by_deviation, g.by_normals])
        if fixed_g:
            slopes = _without_shape(slopes, nodes, estimate.log_odds)
        return cls(key, weighting, nodes, pilot.sandwich.root, pilot.deviations, slopes)

    def __call__(self, ids: Int[Array, " draws"]) -> tuple[Float[Array, "draws nodes"], Array]:
        # The host drops the cuts that a trace leaves unused, and both must give the same draws.
        size = len(self.root) - self.law.num_normals
        ends = np.cumsum([len(self.nodes), MANY_NODES, 1 + self.law.num_normals])
        u = randomness.bulk_uniform(self.key, ids, int(ends[-1]), self.nodes.dtype)
        at_nodes, for_cuts, others = xp.split(special.ndtri(u), ends[:-1])
        moves = self.root @ xp.concatenate([for_cuts[:size], others])
        deviation = self.law.from_normals(moves[size:])
        g = self.nodes + self.slopes @ xp.concatenate([moves[:size], deviation, at_nodes])
        return g.T, deviation.T


def _without_shape(slopes: Array, nodes: Float[Array, "nodes 1"], log_odds: Array) -> Array:
    """The part of each move of g that is a shift and a stretch, fitted where the rows are."""
    share = special.softmax(-xp.abs(log_odds))
    centered = nodes[:, 0] - share @ nodes[:, 0]
    along = share * centered
    return share @ slopes + xp.outer(centered, special.safe_ratio(along @ slopes, along @ centered))

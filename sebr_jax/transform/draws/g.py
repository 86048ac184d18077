"""The refined method's draws of g at its nodes, from each draw's bootstrap weights.

When x and y share their weights, g = F_Z⁻¹ ∘ F_Y stays so close to its estimate that it is all but linear
in the weights, and in the pilot's deviation too.
"""

from typing import NamedTuple, Self

import numpy as np

from sebr_jax.core import linalg, randomness, special
from sebr_jax.core.records import record, static
from sebr_jax.core.scans import lookup, padded, search_sorted
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float, Key
from sebr_jax.core.weighting import Weighting
from sebr_jax.transform.mixture.estimate import Estimate
from sebr_jax.transform.mixture.latent import LocationScale
from sebr_jax.transform.mixture.table import without_dust
from sebr_jax.transform.pilot.kinds import PosteriorPilot
from sebr_jax.transform.pilot.uncertainty import DeviationLaw
from sebr_jax.transform.response.thinning import Thinned

_SHORTEST_RUN = 0.01
"""Nodes closer than this in z move as one; a greater penalty would only cost float32 its digits."""
_LEAST_GROWTH = -0.95
"""A tail's relative change of mass is held above this. The weights move F_Z too,
so to first order they can take more from a tail than it holds."""


class Shares(NamedTuple):
    """F_Y at the nodes: the share of each row's weight that lies below each."""

    below: Float[Array, "nodes n"]
    by_weights: Float[Array, "nodes n"] | float = 0.0
    by_deviation: Float[Array, "nodes size"] | float = 0.0
    """The gradients of the weight below each node through the shares, which censoring lets move."""


def exact_shares(estimate: Estimate, rows: Thinned) -> Shares:
    """The shares of rows that are not censored, each of which lies on one side of a node or at it."""
    marginal = estimate.response.marginal
    share_above = lookup(marginal.share_above, estimate.chosen)[:, None]
    ahead = rows.position - lookup(marginal.position, estimate.chosen)[:, None]
    return Shares(1 - xp.clip(ahead.astype(share_above.dtype) + share_above, 0, 1))


@record
class LinearizedG:
    """g = ĝ + A·(w − w̄) + B·deviation + C·normals, equation (R5).

    In a tail, g follows the log of the weight that lies beyond, so the second term is bent to match.
    """

    start: Float[Array, "nodes 1"]
    tail_scale: Float[Array, "nodes 1"]
    """How far g moves when the weight beyond a node grows e-fold; negative in the upper half."""
    at_equal_weights: Float[Array, "nodes 1"]
    """A·w̄."""
    by_weights: Float[Array, "nodes n"]
    by_deviation: Float[Array, "nodes size"]
    by_normals: Float[Array, "nodes nodes"]

    @classmethod
    def of(
        cls,
        estimate: Estimate,
        rows: Thinned,
        pilot: PosteriorPilot[object],
        shares: Shares,
        fixed_x: bool,
    ) -> Self:
        law, jacobian = rows.take((pilot.latent, pilot.jacobian))
        nodes, log_odds, weight = estimate.nodes, estimate.log_odds, rows.weighting.weight
        distance = law.standardize(nodes[:, None])
        nearness, per_row = _nearness(law, distance, weight)

        # A row's weight moves F_Y by its share and F_Z by its CDF, and g makes up the difference.
        cdf = special.expit(log_odds)[:, None] if fixed_x else law.noise.cdf(distance)
        by_weights = (shares.below + shares.by_weights - cdf) * per_row

        # Moving each row's mean by δᵢ moves g at t by E[δ | Z = t].
        by_deviation = jacobian.at_nodes(nearness, nodes) + shares.by_deviation * per_row
        if pilot.smooth_change:
            by_deviation = smoothed(by_deviation, nodes, shares.below @ weight)

        # The bootstrap holds a row at the middle of its own jump, where in truth it lies anywhere
        # within it. Far from other rows, that is all of its noise.
        by_normals = _first_at_level(log_odds) * (law.noise.peak * law.noise.sd * per_row)

        beyond = rows.weighting.total * special.expit(-xp.abs(log_odds))[:, None]
        scale = xp.where(log_odds[:, None] > 0, -beyond, beyond) * per_row
        # The log's concavity would move the mean of the draws by half of their relative variance.
        variance = xp.minimum((by_weights / scale) ** 2 @ weight[:, None], 1)
        start = nodes[:, None] + scale * variance / 2
        return cls(start, scale, by_weights @ weight[:, None], by_weights, by_deviation, by_normals)

    def __call__(self, weights: Array, deviation: Array, normals: Array) -> Array:
        noise = xp.hstack([self.by_deviation, self.by_normals]) @ xp.vstack([deviation, normals])
        growth = (self.by_weights @ weights - self.at_equal_weights) / self.tail_scale
        return self.start + self.tail_scale * xp.log1p(xp.maximum(growth, _LEAST_GROWTH)) + noise


def _nearness(
    law: LocationScale, distance: Float[Array, "nodes n"], weight: Array
) -> tuple[Float[Array, "nodes n"], Float[Array, "nodes 1"]]:
    """P(the row | Z = the node), and 1 / (n times the density of Z there, or that of one row)."""
    log_terms = xp.log(weight / law.scale) + law.noise.log_pdf(distance)
    largest = log_terms.max(axis=1, keepdims=True)
    terms = without_dust(xp.exp(log_terms - largest))
    total = terms.sum(axis=1, keepdims=True)
    nearness = terms / total
    own_noise = (nearness * law.scale).sum(axis=1, keepdims=True)
    return nearness, xp.minimum(xp.exp(-largest) / total, own_noise * (1 / law.noise.peak))


def _first_at_level(log_odds: Float[Array, " nodes"]) -> Bool[Array, "nodes nodes"]:
    """Marks for each node the first one of its level, since adjacent ties share an edge."""
    return search_sorted(log_odds, log_odds)[:, None] == xp.arange(len(log_odds))


def smoothed(
    change: Float[Array, "nodes size"], nodes: Array, rows_below: Float[Array, " nodes"]
) -> Float[Array, "nodes size"]:
    """The Δ that minimizes Σ (Δ − change)² + Δ′² over the rows, equation (R6).

    `change` keeps every residual as it was. But the likelihood also has the factor g′(y), which
    penalizes a change of slope. Without that, a slope that one far row pins is a tenth too certain.
    """
    rows, run = xp.diff(rows_below), xp.diff(nodes)
    # The rows of a tie several sd wide are far from one edge or the other, and do not link them.
    penalty = xp.maximum(rows, 1) / xp.maximum(run, _SHORTEST_RUN) ** 2 * xp.exp(-run * run / 4)
    beside = padded(rows, 1, 1, fill=1)
    mass = (beside[:-1] + beside[1:]) / 2
    below, above, eye = (
        padded(penalty, 1, 0),
        padded(penalty, 0, 1),
        np.eye(len(nodes), dtype=bool),
    )
    links = xp.where(np.roll(eye, 1, 0), above, xp.where(np.roll(eye, -1, 0), below, 0))
    system = xp.where(eye, mass + below + above, -links)
    return linalg.solve_positive(system, mass[:, None] * change)


@record
class Deviations:
    """Draws from the pilot's posterior, less its mode."""

    law: DeviationLaw | None
    influence: Float[Array, "n size"] | None
    num_nodes: int = static()
    size: int = static()

    @classmethod
    def of(cls, pilot: PosteriorPilot[object], g: LinearizedG) -> Self:
        (nodes, size), law = g.by_deviation.shape, pilot.deviations
        influence = None if pilot.sandwich is None else pilot.sandwich.scores[:, 1:]
        return cls(law, influence, nodes, size if law is None else law.num_normals)

    def __call__(
        self, key: Key, ids: Array, weights: Float[Array, "n draws"], weighting: Weighting
    ) -> tuple[Float[Array, "size draws"], Float[Array, "nodes draws"]]:
        """Equation (R4), and from the same call of the generator a normal for each node."""
        u = randomness.bulk_uniform(key, ids, self.num_nodes + self.size, weights.dtype)
        normals = special.ndtri(u)
        at_nodes, deviation = normals[: self.num_nodes], normals[self.num_nodes :]
        if self.influence is not None:
            deviation = self.influence.T @ (weights - weighting.weight[:, None])
        elif self.law is not None:
            deviation = self.law.from_normals(deviation)
        return deviation, at_nodes

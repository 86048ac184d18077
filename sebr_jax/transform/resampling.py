"""g at the nodes under each draw's bootstrap weights: g = F_Z⁻¹ ∘ F_Y.

In general F_Z is inverted on a table. When x and y share their weights, g stays so close to its
estimate that one Newton step from there finds it, with no table and no search.
"""

from typing import NamedTuple

import numpy as np

from sebr_jax.core import special
from sebr_jax.core.records import record
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float, Int
from sebr_jax.transform import normal
from sebr_jax.transform.latent import NormalLatent
from sebr_jax.transform.ranks import cumulative_log_odds
from sebr_jax.transform.response import Response
from sebr_jax.transform.shocks import Moves, moved_nodes
from sebr_jax.transform.table import Table, to_log_odds, without_dust

_OWN_DENSITY = normal.PEAK
"""What one row adds to the density of z at its own mean, and so the least that a node can have."""


@record
class Shares:
    """A CDF at a few nodes, as a product: each row's share of the smaller side of each node."""

    shares: Float[Array, "nodes n"]
    upper: Bool[Array, " nodes"]

    @classmethod
    def of_y(cls, response: Response, chosen: Int[Array, " nodes"], position: Array) -> "Shares":
        """For the rows at these positions in the order of y."""
        marginal = response.marginal
        share_above = marginal.share_above[chosen, None]
        ahead = (position - marginal.position[chosen, None]).astype(share_above.dtype)
        above = xp.clip(ahead + share_above, 0, 1)
        return cls.from_above(above, marginal.log_odds[chosen] > 0)

    @classmethod
    def from_above(cls, above: Float[Array, "nodes n"], upper: Bool[Array, " nodes"]) -> "Shares":
        return cls(xp.where(upper[:, None], above, 1 - above), upper)

    def log_odds(self, weights: Float[Array, "n draws"]) -> Float[Array, "nodes draws"]:
        return to_log_odds(self.shares @ weights / weights.sum(axis=0), self.upper)


@record
class PublishedCdf:
    """n / (n + 1) · F_Y at many nodes, as a running sum over the sorted rows."""

    order: Int[Array, " n"]
    position: Int[Array, " nodes"]
    n: Float[Array, ""]

    def log_odds(self, weights: Float[Array, "n draws"]) -> Float[Array, "nodes draws"]:
        nothing = xp.zeros(len(self.position), weights.dtype)
        return cumulative_log_odds(weights[self.order], self.position, nothing, False, self.n)


@record
class Inversion:
    table: Table
    cdf: Shares | PublishedCdf

    def __call__(self, y_weights: Array, x_weights: Array) -> Float[Array, "nodes draws"]:
        return self.table.mix(x_weights).invert(self.cdf.log_odds(y_weights))


class Neighborhood(NamedTuple):
    """The components of F_Z, seen from the nodes."""

    tails: Float[Array, "nodes n"]
    """Each one's mass on the smaller side of each node."""
    nearness: Float[Array, "nodes n"]
    """P(the row | Z = the node)."""
    density: Float[Array, " nodes"]
    """n times that of Z, and at least that of one row."""

    @classmethod
    def of(cls, law: NormalLatent, weight: Array, nodes: Array, upper: Array) -> "Neighborhood":
        distance = (nodes[:, None] - law.loc) / law.scale
        log_terms = xp.log(weight / law.scale) + normal.log_pdf(distance)
        largest = log_terms.max(axis=1, keepdims=True)
        terms = xp.exp(log_terms - largest)
        total = terms.sum(axis=1, keepdims=True)
        nearness = terms / total
        density = xp.maximum((total * xp.exp(largest))[:, 0], _OWN_DENSITY / (nearness @ law.scale))
        return cls(without_dust(normal.tail(distance, upper[:, None])), nearness, density)


@record
class NewtonStep:
    """The step is taken in log odds, in which the tails of F_Z are nearly straight."""

    both: Shares
    """F_Y at the nodes, and then F_Z."""
    start: Float[Array, " nodes"]
    reach: Float[Array, " nodes"]
    """The change of g per unit of log odds."""

    @classmethod
    def of(cls, cdf: Shares, near: Neighborhood, weight: Array, nodes: Array) -> "NewtonStep":
        both = Shares(xp.concatenate([cdf.shares, near.tails]), xp.tile(cdf.upper, 2))
        smaller = cdf.shares @ weight
        reach = smaller * (1 - smaller / weight.sum()) / near.density
        at_rest = cls(both, xp.zeros_like(nodes), reach)(weight[:, None])[:, 0]
        return cls(both, nodes - at_rest, reach)

    def __call__(self, weights: Array, _: Array | None = None) -> Float[Array, "nodes draws"]:
        log_odds, size = self.both.log_odds(weights), len(self.start)
        return self.start[:, None] + self.reach[:, None] * (log_odds[:size] - log_odds[size:])


@record
class Sensitivity:
    """What a draw adds to the bootstrap's g.

    Moving each row's mean by δᵢ moves g at t by E[δ | Z = t], to first order. And the bootstrap
    holds a row at the middle of its own jump, where in truth it lies anywhere within it: far from
    other rows, that is all of its noise.
    """

    to_shocks: Float[Array, "nodes shocks"]
    own_sd: Float[Array, " nodes"]

    @classmethod
    def of(cls, near: Neighborhood, shocks: Array | Moves, nodes: Array) -> "Sensitivity":
        return cls(moved_nodes(shocks, near.nearness, nodes), _OWN_DENSITY / near.density)

    def __call__(self, shocks: Array, normals: Float[Array, "nodes draws"]) -> Array:
        return self.to_shocks @ shocks + self.own_sd[:, None] * normals


def covariance_of_g(
    cdf: Shares, near: Neighborhood, weight: Array, by_shares: Array | None = None
) -> Float[Array, "nodes nodes"]:
    """Over the bootstrap's draws, to first order."""
    sign = special.sign_of(~cdf.upper, weight.dtype)
    influence = (cdf.shares - near.tails) * (sign / near.density)[:, None]
    if by_shares is not None:
        influence = influence + by_shares
    return (influence * weight) @ influence.T


def made_increasing(g: Float[Array, "nodes draws"], upper: Bool[Array, " nodes"]) -> Array:
    """Outward from the median, so that neither tail is favoured."""
    middle = g[xp.minimum(xp.sum(~upper), len(g) - 1)]
    rising = special.running_max(xp.where(upper[:, None], g, -np.inf))
    falling = -special.running_max(xp.where(upper[::-1, None], -np.inf, -g[::-1]))[::-1]
    return xp.where(upper[:, None], rising, xp.minimum(falling, middle))

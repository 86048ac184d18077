"""Draw g = F_Z⁻¹ ∘ F_Y, and the latent data z = g(y), for any batch of draws."""

from typing import Any, NamedTuple

from sebr_jax.core import flow, randomness
from sebr_jax.core.options import Options
from sebr_jax.core.records import record, static
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float, Int, Key
from sebr_jax.core.weighting import Weighting
from sebr_jax.core.workarounds import materialize, product, running_sum
from sebr_jax.transform.estimate import Estimate
from sebr_jax.transform.latent import Truncatable
from sebr_jax.transform.nodes import Places
from sebr_jax.transform.pilot import Pilot
from sebr_jax.transform.ranks import RowBounds, cumulative_log_odds
from sebr_jax.transform.response import Response
from sebr_jax.transform.sensitivity import Sensitivity
from sebr_jax.transform.table import Table, to_log_odds
from sebr_jax.transform.weights import bootstrap_weights


class LatentData(NamedTuple):
    """What a regression step is given of each draw of g."""

    z: Float[Array, "*draws n"]
    hidden: Float[Array, "*draws"]
    """The sum of squares of z among the copies of rows that count more than once."""
    resampled: Float[Array, "*draws n"] | None = None
    """The draw's bootstrap weights, for a step that uses them too."""


@record
class _Shares:
    """F_Y at a few nodes, as a product: each row's share of the smaller side of each node."""

    shares: Float[Array, "nodes n"]
    upper: Bool[Array, " nodes"]

    @classmethod
    def of(cls, response: Response, chosen: Int[Array, " nodes"]) -> "_Shares":
        marginal = response.marginal
        share_above = marginal.share_above[chosen, None]
        ahead = (response.position - marginal.position[chosen, None]).astype(share_above.dtype)
        above = xp.clip(ahead + share_above, 0, 1)
        upper = marginal.log_odds[chosen] > 0
        return cls(xp.where(upper[:, None], above, 1 - above), upper)

    def log_odds(self, weights: Float[Array, "n draws"]) -> Float[Array, "nodes draws"]:
        return to_log_odds(product(self.shares, weights) / weights.sum(axis=0), self.upper)


@record
class _PublishedCdf:
    """n / (n + 1) · F_Y at many nodes, as a running sum over the sorted rows."""

    order: Int[Array, " n"]
    position: Int[Array, " nodes"]
    n: Float[Array, ""]

    def log_odds(self, weights: Float[Array, "n draws"]) -> Float[Array, "nodes draws"]:
        nothing = xp.zeros(len(self.position), weights.dtype)
        return cumulative_log_odds(weights[self.order], self.position, nothing, False, self.n)


@record
class _Intervals:
    """The rows, for those of them whose z is only known to lie between two values of g."""

    bounds: RowBounds
    lower: Places
    upper: Places
    law: Truncatable


class Keys(NamedTuple):
    y: Key
    x: Key | None
    """None where the weights of x are those of y, or are not drawn."""
    shock: Key
    tie: Key


@record
class Bootstrap:
    """The draws of one fit. Draw number i is the same in whichever batch it is asked for."""

    keys: Keys
    weighting: Weighting
    table: Table
    cdf: _Shares | _PublishedCdf
    estimate: Float[Array, " nodes"]
    """The pilot's g."""
    rises: Bool[Array, " nodes-1"]
    places: Places
    intervals: _Intervals | None
    sensitivity: Sensitivity | None
    options: Options = static()

    @classmethod
    def of(
        cls,
        key: Key,
        response: Response,
        pilot: Pilot,
        table: Table,
        estimate: Estimate,
        options: Options,
    ) -> "Bootstrap":
        weighting, bounds = response.weighting, response.bounds
        knots, chosen, nodes = estimate.g, estimate.chosen, estimate.nodes
        y_key, x_key, shock_key, tie_key = randomness.split(key, 4)
        cdf: _Shares | _PublishedCdf
        if options.refined:
            cdf = _Shares.of(response, chosen)
        else:
            position = response.marginal.position[chosen]
            cdf = _PublishedCdf(order=response.order, position=position, n=weighting.total)
        intervals = sensitivity = None
        if options.refined and pilot.ties is not None:
            lower, upper = (Places.of(knots[edge], nodes) for edge in (bounds.lower, bounds.upper))
            intervals = _Intervals(bounds, lower, upper, pilot.ties)
        if pilot.shocks is not None and not options.fixed_g:
            sensitivity = Sensitivity.of(pilot.latent, pilot.shocks, weighting.weight, nodes)  # type: ignore[arg-type]
        return cls(
            # The data are pairs, so the refined method gives x_i and y_i one weight.
            keys=Keys(y_key, None if options.refined else x_key, shock_key, tie_key),
            weighting=weighting,
            table=table,
            cdf=cdf,
            estimate=nodes,
            rises=xp.diff(response.marginal.log_odds[chosen]) > 0,
            places=Places.of(bounds.middle(knots), nodes),
            intervals=intervals,
            sensitivity=sensitivity,
            options=options,
        )

    @property
    def x_key(self) -> Key | None:
        """Gives the weights of x again; None where they are not drawn."""
        if self.options.fixed_x or self.options.fixed_g:
            return None
        return self.keys.y if self.keys.x is None else self.keys.x

    def __call__(self, ids: Int[Array, " draws"]) -> tuple[Float[Array, "draws nodes"], LatentData]:
        """g at the nodes, and z."""
        weights = self.weights(self.keys.y, ids)
        shocks = self.shocks(ids)
        nodes = self.moved(self.resampled_g(ids, weights), shocks)
        z = self.places.read(nodes)
        hidden = xp.zeros_like(z[0])
        if self.intervals is not None:
            z, hidden = self._draw_intervals(self.intervals, ids, nodes, shocks, (z, hidden))
        return nodes.T, LatentData(z.T, hidden, weights.T)

    def weights(self, key: Key, ids: Array) -> Float[Array, "n draws"]:
        return bootstrap_weights(key, ids, self.weighting, packed=self.options.refined)

    def shocks(self, ids: Array) -> Float[Array, "shocks draws"] | None:
        if self.sensitivity is None:
            return None
        size = len(self.sensitivity.first_node)
        return randomness.to_normal(self._uniform(self.keys.shock, ids, size))

    def resampled_g(self, ids: Array, weights: Array) -> Float[Array, "nodes draws"]:
        if self.options.fixed_g:
            return xp.broadcast_to(self.estimate[:, None], (len(self.estimate), len(ids)))
        x_weights = weights if self.keys.x is None else self.weights(self.keys.x, ids)
        if self.options.fixed_x:
            x_weights = self.weighting.weight[:, None]
        return self.table.mix(x_weights).invert(self.cdf.log_odds(weights))

    def moved(self, nodes: Array, shocks: Array | None) -> Float[Array, "nodes draws"]:
        """g built again from its increments: it cannot fall by rounding, or rise between ties."""
        first, steps = nodes[:1], xp.maximum(xp.diff(nodes, axis=0), 0) * self.rises[:, None]
        if self.sensitivity is not None and shocks is not None:
            first = first + self.sensitivity.first_node @ shocks
            steps = steps * self.sensitivity.factors(shocks)
        return materialize(running_sum(xp.concatenate([first, steps])))

    def _draw_intervals(
        self,
        intervals: _Intervals,
        ids: Array,
        nodes: Array,
        shocks: Any,
        exact: tuple[Array, Array],
    ) -> tuple[Array, Array]:
        chosen = intervals.bounds.is_interval
        loc_shocks = None if self.sensitivity is None else self.sensitivity.loc

        def limits(rows: _Intervals, loc_shocks: Any) -> tuple[Any, Array, Array]:
            """The shock to each row's mean, and its limits without that shock, as (draws, rows)."""
            moved = 0 if loc_shocks is None else product(loc_shocks, shocks).T
            lower, upper = rows.bounds.opened(rows.lower.read(nodes).T, rows.upper.read(nodes).T)
            return moved, lower - moved, upper - moved

        def one_copy(rows: _Intervals, loc_shocks: Any, u: Array) -> Array:
            moved, lower, upper = limits(rows, loc_shocks)
            return (rows.law.truncated_quantile(u.T, lower, upper) + moved).T

        def all_copies(drawn: tuple[Array, Array]) -> tuple[Array, Array]:
            moved, lower, upper = limits(intervals, loc_shocks)
            mean, variance = intervals.law.truncated_moments(lower, upper)  # type: ignore[attr-defined]
            return _pool_copies(
                drawn[0], (mean + moved).T, variance.T, self.weighting.weight, counted
            )

        def draw(exact: tuple[Array, Array]) -> tuple[Array, Array]:
            u = self._uniform(self.keys.tie, ids, len(chosen))
            return flow.replace_rows(exact[0], chosen, one_copy, intervals, loc_shocks, u), exact[1]

        drawn = flow.if_any(chosen, draw, exact)
        if self.weighting.binary or self.weighting.survey:
            return drawn
        counted = chosen & (self.weighting.weight != 1)
        return flow.if_any(counted, all_copies, drawn)

    def _uniform(self, key: Key, ids: Array, size: int) -> Float[Array, "size draws"]:
        keys = randomness.keys_for(key, ids)
        return randomness.uniform_columns(keys, size, self.estimate.dtype, packed=True)


def _pool_copies(
    z: Array, mean: Array, variance: Array, weight: Array, counted: Bool[Array, " n"]
) -> tuple[Array, Array]:
    """The mean z of a row's w copies, and their sum of squares about it, from the draw of one.

    With d = z − mean, the copies' sums of d and d² are taken as √w·d and w·v + √w·(d² − v),
    which have the means, variances and covariance of sums of w independent draws.
    """
    w, d = weight[:, None], z - mean
    root = xp.sqrt(w)
    within = (w - 1) * variance + (root - 1) * (d * d - variance)
    counted = counted[:, None]
    return xp.where(counted, mean + d / root, z), xp.where(counted, within, 0).sum(axis=0)

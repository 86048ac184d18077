"""Draw g, and the latent data z = g(y), for any batch of draws."""

from typing import NamedTuple

import numpy as np

from sebr_jax.core import flow, randomness, special
from sebr_jax.core.options import Options
from sebr_jax.core.records import record, static
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float, Int, Key
from sebr_jax.core.weighting import Weighting
from sebr_jax.core.workarounds import materialize
from sebr_jax.transform.intervals import Imputed, Intervals
from sebr_jax.transform.nodes import Places
from sebr_jax.transform.resampling import Inversion, NewtonStep, Sensitivity, made_increasing
from sebr_jax.transform.search import lookup
from sebr_jax.transform.shocks import Reshaping
from sebr_jax.transform.weights import bootstrap_weights

_LEAST_SLOPE = 0.1
"""Against the estimate. Noise can cross two nodes, and a flat g between them would have no density."""


class LatentData(NamedTuple):
    """What a regression step is given of each draw of g."""

    z: Float[Array, "*draws n"]
    hidden: Float[Array, "*draws"]
    """The sum of squares that z leaves out: among the copies of rows that count more than once."""
    inflation: Float[Array, "*draws"] | float = 1.0
    """The factor by which the noise in the draws of g is expected to inflate the residuals."""
    resampled: Float[Array, "*draws n"] | None = None
    g: Float[Array, "*draws nodes"] | None = None
    """The draw's bootstrap weights and its g, for a step that uses them too."""
    shocks: Float[Array, "*draws shocks"] | None = None
    """The draw's shock to the pilot, for a step that keeps a part of it."""

    def misfit(self, residual_squares: Array) -> Array:
        """The sum of squares that tells of σ."""
        return (residual_squares + self.hidden) / self.inflation


class Keys(NamedTuple):
    y: Key
    x: Key | None
    """None where the weights of x are those of y."""
    shock: Key
    tie: Key


class Resampled(NamedTuple):
    g: Float[Array, "nodes draws"]
    weights: Float[Array, "n draws"]
    shocks: Float[Array, "shocks draws"] | None


@record
class Resampler:
    """The draws of g at the nodes. Draw number i is the same in whichever batch it is asked for."""

    keys: Keys
    weighting: Weighting
    solve: Inversion | NewtonStep | None
    """None where g is held at its estimate."""
    estimate: Float[Array, " nodes"]
    log_odds: Float[Array, " nodes"]
    sensitivity: Sensitivity | None
    weak: Reshaping | None
    influence: Float[Array, "n shocks"] | None
    options: Options = static()
    by_shares: Float[Array, "nodes n"] | None = None
    """The slopes of g in the weights, through the shares of censored rows."""

    @property
    def x_key(self) -> Key | None:
        """Gives the weights of x again; None where they are not drawn."""
        if self.options.fixed_x or self.options.fixed_g:
            return None
        return self.keys.y if self.keys.x is None else self.keys.x

    def __call__(self, ids: Int[Array, " draws"]) -> Resampled:
        weights = self._weights(self.keys.y, ids)
        if self.solve is None:
            g = xp.broadcast_to(self.estimate[:, None], (len(self.estimate), len(ids)))
            return Resampled(g, weights, None)
        x_weights = weights if self.keys.x is None else self._weights(self.keys.x, ids)
        g = self.solve(
            weights, self.weighting.weight[:, None] if self.options.fixed_x else x_weights
        )
        shocks = None
        if self.sensitivity is not None:
            count = self.sensitivity.to_shocks.shape[1]
            normals = randomness.bulk_normal(self.keys.shock, ids, count + len(g), g.dtype)
            shocks = self._shocks(normals[:count], weights)
            g = g + self.sensitivity(shocks, normals[count:])
        if self.by_shares is not None:
            g = g + self.by_shares @ (weights - self.weighting.weight[:, None])
        least = _LEAST_SLOPE * self.estimate[:, None] if shocks is not None else 0
        g = lookup(g, _first_at_level(self.log_odds))
        g = made_increasing(g - least, self.log_odds > 0) + least
        return Resampled(materialize(g), weights, shocks)

    def uniform(self, key: Key, ids: Array, size: int) -> Float[Array, "size draws"]:
        return randomness.bulk_uniform(key, ids, size, self.estimate.dtype)

    def _weights(self, key: Key, ids: Array) -> Float[Array, "n draws"]:
        return bootstrap_weights(key, ids, self.weighting, packed=self.options.refined)

    def _shocks(self, normals: Array, weights: Array) -> Array:
        if self.influence is not None:
            return self.influence.T @ (weights - self.weighting.weight[:, None])
        return normals if self.weak is None else self.weak.reshape(normals)


def _first_at_level(log_odds: Float[Array, " nodes"]) -> Int[Array, " nodes"]:
    """Nodes of one level, as the edges of adjacent ties are, must have one value of g."""
    rises: Bool[Array, " nodes"] = xp.diff(log_odds, prepend=log_odds[:1]) > 0
    return special.running_max(xp.arange(len(log_odds), dtype=np.int32) * rises)


@record
class Bootstrap:
    """The draws of g, each with the z of every row."""

    resampler: Resampler
    places: Places
    intervals: Intervals | None
    inflation: Float[Array, ""]
    pool: bool = static(default=True)

    def __call__(self, ids: Int[Array, " draws"]) -> tuple[Float[Array, "draws nodes"], LatentData]:
        drawn = self.resampler(ids)
        z = self.places.read(drawn.g)
        rows = Imputed(z, xp.zeros_like(z[0]))
        if self.intervals is not None:
            rows = flow.if_any(
                self.intervals.bounds.is_interval, lambda rows: self._impute(ids, drawn, rows), rows
            )
        inflation = xp.broadcast_to(self.inflation, len(ids))
        data = LatentData(rows.z.T, rows.hidden, inflation, drawn.weights.T, drawn.g.T)
        return drawn.g.T, data._replace(shocks=None if drawn.shocks is None else drawn.shocks.T)

    def _impute(self, ids: Array, drawn: Resampled, exact: Imputed) -> Imputed:
        assert self.intervals is not None
        weighting = self.resampler.weighting
        if weighting.survey:
            return self.intervals.expected(exact, drawn.g, drawn.shocks, drawn.weights)
        u = self.resampler.uniform(self.resampler.keys.tie, ids, len(exact.z))
        one = exact._replace(z=self.intervals.drawn(exact.z, drawn.g, drawn.shocks, u))
        if weighting.binary or not self.pool:
            return one
        return self.intervals.pooled(one, drawn.g, drawn.shocks, weighting)

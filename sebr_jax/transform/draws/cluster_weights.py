"""Bootstrap weights that the rows of a cluster share, for a step that needs weights of its own.

A fit follows each cluster by its leverage, so a weight's variance is raised as in the jackknife.
"""

from sebr_jax.core.records import record
from sebr_jax.core.scans import lookup
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.core.units import Units
from sebr_jax.core.weighting import Weighting
from sebr_jax.transform.draws.weights import exponential_weights, gamma_weights
from sebr_jax.transform.pilot.uncertainty import LeastSquares

_MOST_LEVERAGE = 0.9
"""A cluster with more leverage than this is taken to have a column of its own."""
_MOST_RESTORED = 0.3
"""A cluster's weight makes up for a leverage of at most this.
With more variance, a weight is mostly near 0, and now and then huge."""


@record
class ClusterWeights:
    shape: Float[Array, "clusters 1"]
    """Of each cluster's Gamma weight, whose mean is 1: the square of 1 less its leverage."""

    @classmethod
    def of(cls, regression: LeastSquares) -> "ClusterWeights":
        units, weight = Units.of(regression.weighting), regression.weighting.weight
        leverage = units.mean_leverage(regression.basis, weight)[:, None]
        # What a cluster's own column takes up is of no concern to the other columns.
        share = units.sums(weight[:, None]) / weight.sum()
        leverage = xp.where(leverage < _MOST_LEVERAGE, leverage, share)
        return cls((1 - xp.minimum(leverage, _MOST_RESTORED)) ** 2)

    def __call__(self, key: Key, ids: Array, weighting: Weighting) -> Float[Array, "n draws"]:
        exponentials = exponential_weights(key, ids, len(self.shape), self.shape.dtype)
        by_cluster = gamma_weights(key, ids, self.shape, exponentials) / self.shape
        return lookup(by_cluster, weighting.cluster) * weighting.weight[:, None]  # type: ignore[arg-type]

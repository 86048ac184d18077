"""Bootstrap weights that the rows of a cluster share, equation (R13).

One exponential for each cluster gives intervals that are too narrow unless clusters are many: a
fit follows each cluster by its leverage, and the spread between few clusters is itself uncertain.
So a weight's variance is raised: as in the jackknife for the first, and as in a t for the second.
"""

from typing import Any

from sebr_jax.core import randomness
from sebr_jax.core.records import record
from sebr_jax.core.scans import lookup
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.core.units import Units
from sebr_jax.core.weighting import Weighting
from sebr_jax.transform.draws.weights import exponential_weights, gamma_weights

_MOST_LEVERAGE = 0.9
"""A cluster that fits itself exactly has no residual to restore."""
_LEAST_FREEDOM = 3
"""With fewer, a t has no variance."""


@record
class ClusterWeights:
    shape: Float[Array, " clusters"]
    """Of each cluster's Gamma weight: the square of 1 less its leverage."""
    freedom: Float[Array, ""]

    @classmethod
    def of(cls, regression: Any) -> "ClusterWeights":
        """`regression` is the pilot's `LeastSquares`."""
        weighting = regression.weighting
        units, weight = Units.of(weighting), weighting.weight
        leverage = units.mean_leverage(regression.basis, weight)
        # A cluster with a column of its own is followed in that column, which is no other's concern.
        share = units.sums(weight[:, None])[:, 0] / weighting.total
        leverage = xp.where(leverage < _MOST_LEVERAGE, leverage, xp.minimum(share, _MOST_LEVERAGE))
        effective = leverage.sum() ** 2 / (leverage * leverage).sum()
        return cls((1 - leverage) ** 2, xp.maximum(effective, _LEAST_FREEDOM))

    def __call__(self, key: Key, ids: Array, weighting: Weighting) -> Float[Array, "n draws"]:
        for_scale, for_clusters = randomness.split(key)
        dtype, half = self.shape.dtype, self.freedom / 2
        shape = (
            self.shape[:, None]
            * randomness.gamma(randomness.keys_for(for_scale, ids), half, dtype)
            / half
        )
        exponentials = exponential_weights(for_clusters, ids, len(shape), dtype)
        by_cluster = gamma_weights(for_clusters, ids, shape, exponentials) / shape
        return lookup(by_cluster, weighting.cluster) * weighting.weight[:, None]  # type: ignore[arg-type]

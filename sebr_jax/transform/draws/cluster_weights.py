"""Bootstrap weights that the rows of a cluster share, equation (R13).

One exponential for each cluster gives intervals that are too narrow unless clusters are many: a
fit follows each cluster by its leverage, and the spread between few clusters is itself uncertain.
So a weight's variance is raised: as in the jackknife for the first, and as in a t for the second.
"""

from typing import Any

from sebr_jax.core import randomness, special
from sebr_jax.core.records import record
from sebr_jax.core.scans import lookup
from sebr_jax.core.sums import sum_by_level
from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array, Float, Key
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
        size = int(weighting.cluster.max()) + 1 if on_host() else len(weighting.cluster)
        columns = xp.column_stack([xp.ones_like(weighting.weight), regression.basis])
        sums = sum_by_level(columns * weighting.weight[:, None], weighting.cluster, size)
        rows, squares = sums[:, 0], (sums[:, 1:] * sums[:, 1:]).sum(axis=1)
        # The leverage of each cluster's mean, and Satterthwaite's number of clusters by it.
        leverage = rows / weighting.total + special.safe_ratio(squares, rows)
        effective = leverage.sum() ** 2 / (leverage * leverage).sum()
        shape = (1 - xp.minimum(leverage, _MOST_LEVERAGE)) ** 2
        return cls(shape, xp.maximum(effective, _LEAST_FREEDOM))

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

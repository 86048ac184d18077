"""The units that were sampled independently: clusters, or else single rows."""

from typing import Any, NamedTuple

import numpy as np

from sebr_jax.core import flow, special
from sebr_jax.core.scans import lookup
from sebr_jax.core.sums import group_matrix, sum_by_level
from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array, Float, Int
from sebr_jax.core.weighting import Weighting


class Units(NamedTuple):
    cluster: Int[Array, " n"] | None
    size: int
    """Under a trace there is room for a cluster of each row, and the rest are empty."""

    @classmethod
    def of(cls, weighting: Weighting) -> "Units":
        cluster, n = weighting.cluster, len(weighting.weight)
        return cls(cluster, int(cluster.max()) + 1 if on_host() and cluster is not None else n)

    def sums(self, values: Float[Array, "n q"]) -> Float[Array, "units q"]:
        return values if self.cluster is None else sum_by_level(values, self.cluster, self.size)

    def at_rows(self, values: Float[Array, "units q"]) -> Float[Array, "n q"]:
        return values if self.cluster is None else lookup(values, self.cluster)

    def sums_by_group(self, size: int, *entries: tuple[Any, Any]) -> Float[Array, "units size"]:
        """Each unit's sum of the columns of `group_matrix(size, *entries)`."""
        if not on_host():
            return self.sums(group_matrix(size, *entries).T)
        first = size * (np.arange(self.size) if self.cluster is None else self.cluster.astype(int))
        sums: Any = sum(np.bincount(first + at, amount, self.size * size) for at, amount in entries)
        return sums.reshape(self.size, size)

    def times_gram(self, rows: Float[Array, "n q"]) -> Float[Array, "n q"]:
        """Each row times the Gram matrix of its own unit's rows."""
        if self.cluster is None:
            return rows * (rows * rows).sum(axis=1, keepdims=True)
        if on_host():
            return _times_gram_by_size(rows, self.cluster)

        def entry(column: Array) -> Array:
            return (rows * self.at_rows(self.sums(rows * column[:, None]))).sum(axis=1)

        return flow.for_each(entry, rows.T).T

    def mean_leverage(self, basis: Float[Array, "n p"], weight: Array) -> Float[Array, " units"]:
        """The leverage of each unit's mean, under a constant and centred, orthonormal columns."""
        sums = self.sums(xp.column_stack([xp.ones_like(weight), basis]) * weight[:, None])
        rows, squares = sums[:, 0], (sums[:, 1:] * sums[:, 1:]).sum(axis=1)
        return rows / weight.sum() + special.safe_ratio(squares, rows)


def _times_gram_by_size(rows: Any, cluster: Any) -> Any:
    """Clusters of one size make one stack of matrices, which is multiplied in the cheaper order."""
    sizes, product = np.bincount(cluster)[cluster], np.empty_like(rows)
    order = np.lexsort((cluster, sizes))
    for same in np.split(order, np.flatnonzero(np.diff(sizes[order])) + 1):
        X = rows[same].reshape(-1, sizes[same[0]], rows.shape[1])
        turned, few_rows = X.swapaxes(1, 2), X.shape[1] < X.shape[2]
        product[same] = (X @ turned @ X if few_rows else X @ (turned @ X)).reshape(len(same), -1)
    return product

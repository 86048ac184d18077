"""Sums of rows by group, and weighted medians."""

import numpy as np

from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array, Float, Int
from sebr_jax.core.workarounds import product, running_sum

_FEW_ROWS = 512
"""Up to here a dense product is quicker than setting up a sparse one."""


def group_matrix(size: int, *entries: tuple[Int[Array, " n"], Float[Array, " n"]]) -> Array:
    """The (size, n) matrix in whose column i each entry (group, amount) puts amount[i] at group[i].

    Multiplying by it sums by group without a scatter, which on a GPU would need atomics.
    """
    groups = xp.arange(size, dtype=np.int32)[:, None]
    return sum((groups == group) * amount for group, amount in entries)  # type: ignore[return-value]


def sum_by_group(
    values: Float[Array, "n q"], size: int, *entries: tuple[Int[Array, " n"], Float[Array, " n"]]
) -> Float[Array, "size q"]:
    """group_matrix(size, *entries) @ values."""
    n = len(values)
    if not on_host() or n <= _FEW_ROWS:
        return product(group_matrix(size, *entries), values)
    from scipy.sparse import csc_array

    groups, amounts = (np.stack(each, axis=1).ravel() for each in zip(*entries, strict=True))
    starts = np.arange(n + 1, dtype=np.int32) * len(entries)
    return csc_array((amounts, groups.astype(np.int32), starts), shape=(size, n)) @ values


def weighted_quantile(
    values: Float[Array, "n p"], weight: Float[Array, "n p"], level: Array | float
) -> Float[Array, " p"]:
    """In each column, the least value with at least that share of the weight at or below it."""
    order = xp.argsort(values, axis=0)
    total = running_sum(xp.take_along_axis(xp.broadcast_to(weight, values.shape), order, axis=0))
    at = ((total < level * total[-1]) | (total == 0)).sum(axis=0, keepdims=True)
    row = xp.take_along_axis(order, xp.minimum(at, len(values) - 1), axis=0)
    return xp.take_along_axis(values, row, axis=0)[0]

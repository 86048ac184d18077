"""Sums of rows by group, and weighted medians."""

from typing import Any

import numpy as np

from sebr_jax.core.scans import running_sum, search_sorted, sorted_with
from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array, Float, Int

_FEW_ROWS = 1024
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
        return group_matrix(size, *entries) @ values
    if values.shape[1] == 1:
        sums: Any = sum(np.bincount(at, amount * values[:, 0], size) for at, amount in entries)
        return sums[:, None]
    from scipy.sparse import csc_array

    dense, starts = np.ascontiguousarray(values, np.float64), np.arange(n + 1, dtype=np.int32)
    return sum(csc_array((amount, group, starts), (size, n)) @ dense for group, amount in entries)  # type: ignore[return-value]


def gram_by_group(
    size: int, weight: Float[Array, " n"], *entries: tuple[Int[Array, " n"], Float[Array, " n"]]
) -> Float[Array, "size size"]:
    """B·diag(weight)·Bᵀ, for B = group_matrix(size, *entries)."""
    if not on_host():
        matrix = group_matrix(size, *entries)
        return (matrix * weight) @ matrix.T
    half: Any = 0
    for number, (group, amount) in enumerate(entries):
        row, scaled = group * size, amount * weight
        half = half + np.bincount(row + group, scaled * amount, size * size) / 2
        for other, other_amount in entries[:number]:
            half = half + np.bincount(row + other, scaled * other_amount, size * size)
    half = half.reshape(size, size)
    return half + half.T


def column_medians(values: Float[Array, "n p"], weight: Float[Array, "n p"]) -> Float[Array, " p"]:
    """In each column, the least value with at least half of the weight at or below it."""
    values, weight = sorted_with(values, weight)
    total = running_sum(weight)
    return xp.where(total < total[-1] / 2, np.inf, values).min(axis=0)


def weighted_quantiles(values: Float[Array, " n"], weight: Array, levels: Any) -> Array:
    """Of one vector, at one level or several."""
    values, weight = sorted_with(values, weight)
    total = running_sum(weight)
    least = xp.where(total > 0, total, np.inf).min()  # level 0 must not find a row of no weight
    wanted = xp.clip(levels * total[-1], least, total[-1])
    return values[search_sorted(total[:-1], wanted)]

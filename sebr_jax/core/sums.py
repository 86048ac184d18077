"""Sums of rows by group, and weighted medians."""

from typing import Any

import numpy as np

from sebr_jax.core import flow
from sebr_jax.core.scans import is_short, lookup, running_sum, search_sorted, sorted_with
from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array, Float, Int

_FEW_ROWS = 1024
"""Up to this many rows, sums by group use a dense product, which is quicker than setting up a sparse one."""
_FEW_LEVELS = 32
"""Under a trace, short data with up to this many levels use one too, which saves a dozen kernels."""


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
    dense = np.ascontiguousarray(values, np.float64)
    return sum(_sparse_matrix(size, *entry) @ dense for entry in entries)  # type: ignore[return-value]


def _sparse_matrix(size: int, group: Any, amount: Any) -> Any:
    from scipy.sparse import csc_array

    return csc_array((amount, group, np.arange(len(group) + 1, dtype=np.int32)), (size, len(group)))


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


def gram_by_block(
    shape: tuple[int, int], weight: Float[Array, " n"], *entries: tuple[Array, Array]
) -> Float[Array, "blocks size size"]:
    """The diagonal blocks of `gram_by_group`, where all the entries of a row lie in one block."""
    blocks, size = shape
    within = [(group % size, amount) for group, amount in entries]
    if not on_host():
        weighted = [(group, amount * weight) for group, amount in entries]
        sums = sum_by_group(group_matrix(size, *within).T, blocks * size, *weighted)
        return sums.reshape(blocks, size, size)
    # One count takes all pairs, since with many blocks its result is larger than its input.
    places = [group * size + column for group, _ in entries for column, _ in within]
    products = [weight * (amount * other) for _, amount in entries for _, other in within]
    total: Any = np.bincount(np.concatenate(places), np.concatenate(products), blocks * size * size)
    return total.reshape(blocks, size, size)


def least_by_group(values: Float[Array, " n"], group: Int[Array, " n"], size: int) -> Array:
    """The least value in each group, or infinity if it has none."""
    if not on_host():
        return xp.where(xp.arange(size)[:, None] == group, values, np.inf).min(axis=1)
    least: Any = np.full(size, np.inf, values.dtype)
    np.minimum.at(least, group, values)
    return least


def column_quantiles(values: Float[Array, "n p"], weight: Float[Array, "n p"], share: Any) -> Array:
    """In each column, the least value with this share of the weight at or below it: (*shares, p)."""
    values, weight = sorted_with(values, weight)
    total = running_sum(weight)
    return xp.where(total < total[-1] * share, np.inf, values).min(axis=-2)


def weighted_quantiles(values: Float[Array, " n"], weight: Array, levels: Any) -> Array:
    """Of one vector, at one level or several."""
    values, weight = sorted_with(values, weight)
    total = running_sum(weight)
    least = xp.where(total > 0, total, np.inf).min()  # level 0 must not find a row of no weight
    wanted = xp.clip(levels * total[-1], least, total[-1])
    return values[search_sorted(total[:-1], wanted)]


def sum_by_level(values: Float[Array, "n m"], level: Int[Array, " n"], size: int) -> Array:
    """The sum of each level's rows, for levels too many for `group_matrix`.

    Under a trace it sorts many rows and doubles, since a scatter would need atomics on a GPU.
    """
    n = len(level)
    if on_host():
        return _sparse_matrix(size, level, np.ones(n, values.dtype)) @ values
    if is_short(level) and size <= _FEW_LEVELS:
        return group_matrix(size, (level, xp.ones(n, values.dtype))) @ values
    order = xp.argsort(level)
    level, place = lookup(level, order), xp.arange(n, dtype=np.int32)
    into_run = place - search_sorted(level, level)

    def double(state: tuple[Array, Array]) -> tuple[Array, Array]:
        reach, sums = state
        earlier = lookup(sums, xp.maximum(place - reach, 0))
        return 2 * reach, sums + xp.where((into_run >= reach)[:, None], earlier, 0)

    start = xp.ones((), np.int32), lookup(values, order)
    sums = flow.while_loop(lambda state: state[0] <= into_run.max(), double, start)[1]
    wanted = xp.arange(size, dtype=np.int32)
    last = xp.maximum(search_sorted(level, wanted, side="right") - 1, 0)
    return xp.where((lookup(level, last) == wanted)[:, None], lookup(sums, last), 0)

"""Join the values of a tie that floating-point rounding has split, such as 0 and 0.1 + 0.2 − 0.3.

Ranks magnify any difference, so a pile split in two by the site that computed it would look like
an effect of the site. Values are joined only on three signs together: they are as close as
rounding leaves them, they stand far apart from all others, and each looks like a product of it.
Values that are truly tiny, such as p-values, fail the second or the third.
"""

import numpy as np

from sebr_jax.core import flow
from sebr_jax.core.scans import inverse_permutation, lookup, padded, runs
from sebr_jax.core.sums import sum_by_level
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float, Int

_ULPS = 16
"""A few operations, on numbers a few times the typical y, err by at most this many machine epsilons of it."""
_FINEST_ERROR = 1e-5
"""A gap counts as rounding only above this share of the greatest rounding error.
That share is the error of numbers 10,000 times smaller than y."""
_ISOLATION = {"float32": 30, "float64": 1e4}
"""This many rounding errors must separate a tie from its neighbours; float32 has few digits to spare."""
_RESIDUE_BITS = 12
"""A value near zero with at most this many significant bits may be what a cancellation left."""


def rounding_error(y: Array, typical: Array) -> Array:
    """The most by which rounding would move each value, where others are of the `typical` size."""
    return _ULPS * np.finfo(y.dtype).eps * xp.maximum(xp.abs(y), typical)


def isolation(dtype: np.dtype) -> float:
    return _ISOLATION[np.dtype(dtype).name]


def rejoin_ties(
    ordered: Float[Array, " n"], present: Bool[Array, " n"], typical: Array | None = None
) -> Float[Array, " n"]:
    """Sorted values, with the absent ones last. No value is joined to the one before an absent one."""
    if ordered.dtype.kind != "f":
        return ordered
    far = xp.full(1, np.inf, ordered.dtype)
    gap = xp.where(present, xp.diff(ordered, prepend=-far), far)
    error = rounding_error(ordered, _typical_size(ordered, present) if typical is None else typical)
    close = (gap > _FINEST_ERROR * error) & (gap <= error)
    if flow.surely_none(close):
        return ordered
    gap_after = xp.concatenate([gap[1:], far])
    suspect = (gap == 0) | (gap_after == 0) | _looks_rounded(ordered, error)
    linked = close & suspect & xp.roll(suspect, 1)
    first, last = runs(~(linked | (gap == 0)))
    # A run's first, middle and last rows are read together, which takes one kernel.
    rows = xp.stack([first, (first + last) // 2, last])
    least, commonest, greatest = lookup(ordered, rows)
    before, after = lookup(gap, rows)[0], lookup(gap_after, rows)[2]
    apart = xp.minimum(before, after) > isolation(ordered.dtype) * error
    alone = xp.isinf(before) & xp.isinf(after)
    value = xp.where(xp.abs(commonest) <= error, 0, commonest)
    return xp.where((least < greatest) & apart & ~alone, value, ordered)


def rejoin_within(values: Float[Array, " n"], group: Int[Array, " n"], size: int) -> Array:
    """Values in any order, each joined only to those of its own group, on that group's scale."""
    order = xp.lexsort((values, group)).astype(np.int32)
    values, group = lookup(values, order), lookup(group, order)
    root = xp.sqrt(xp.abs(values))
    terms = xp.column_stack([root * xp.log(xp.where(root > 0, xp.abs(values), 1)), root])
    total, weight = sum_by_level(terms, group, size).T
    typical = lookup(xp.exp(total / weight) / 2, group)
    follows = padded(group[1:] == group[:-1], 1, 0)
    return lookup(rejoin_ties(values, follows, typical), inverse_permutation(order))


def _typical_size(ordered: Array, present: Array) -> Array:
    """A geometric mean weighted by size: neither zeros nor residues pull it down."""
    size = xp.where(present, xp.abs(ordered), 0)
    logs = xp.log(xp.where(size > 0, size, 1))
    total, weight = xp.stack([logs, xp.ones_like(logs)]) @ xp.sqrt(size)
    return xp.exp(total / weight) / 2


def _looks_rounded(values: Array, error: Array) -> Array:
    """Whether a value that is seen once may still be part of a split tie."""
    residue = (xp.frexp(values)[0] * 2**_RESIDUE_BITS) % 1 == 0
    near_zero = xp.abs(values) <= isolation(values.dtype) * error
    # Away from zero, two float32 values come this close by chance.
    return xp.where(near_zero, residue, values.dtype == np.float64)

"""The design C = [dense columns, each factor's effects], with no array of rows × levels.

Coefficients are stacked in that order, a factor's level by level, with a column for each draw.
"""

import itertools
import operator
from collections import defaultdict
from typing import Any

import jax
import numpy as np

from sebr_jax.core.records import record, static
from sebr_jax.core.scans import lookup
from sebr_jax.core.sums import sum_by_level
from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array, Float, Int
from sebr_jax.core.weighting import gram

_WIDE = 128
"""Zeros are exploited only with at least this many dense columns.
With fewer, looking for them takes longer than multiplying by them."""
_LEAST_PATCH_ROWS = 8
"""Patches are used only if they average this many rows; with fewer,
Python's loop over them would take longer than it saves."""


def outer_rows(left: Float[Array, "n a"], right: Float[Array, "n b"]) -> Float[Array, "n a*b"]:
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


@record
class Factor:
    level: Int[Array, " n"]
    values: Float[Array, "n effects"]
    num_levels: int = static()

    @property
    def num_effects(self) -> int:
        return self.values.shape[1]

    @property
    def size(self) -> int:
        return self.num_levels * self.num_effects

    def times(self, effects: Float[Array, "size m"]) -> Float[Array, "n m"]:
        first = self.level * self.num_effects
        total = lookup(effects, first) * self.values[:, :1]
        for j in range(1, self.num_effects):
            total = total + lookup(effects, first + j) * self.values[:, j, None]
        return total

    def sums(self, by_row: Float[Array, "n m"]) -> Float[Array, "size m"]:
        sums = sum_by_level(outer_rows(self.values, by_row), self.level, self.num_levels)
        return sums.reshape(self.size, by_row.shape[1])

    def gram_with(self, other: "Factor", weight: Array) -> Float[Array, "size other"]:
        products = outer_rows(self.values * weight[:, None], other.values)
        pair = self.level * other.num_levels + other.level
        sums = sum_by_level(products, pair, self.num_levels * other.num_levels)
        sums = sums.reshape(self.num_levels, other.num_levels, self.num_effects, -1)
        return sums.transpose(0, 2, 1, 3).reshape(self.size, other.size)


@record
class Rows:
    """Every leaf has a row for each row of the data."""

    dense: Float[Array, "n p"]
    factors: tuple[Factor, ...]
    """The largest is last."""

    @property
    def edges(self) -> list[int]:
        """Where each factor's coefficients start, and where the last ends."""
        sizes = (each.size for each in self.factors)
        return list(itertools.accumulate(sizes, initial=self.dense.shape[1]))

    @property
    def size(self) -> int:
        return self.edges[-1]

    def patches(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The sets of rows whose dense columns are zero in the same places, and their other columns.

        A curve for each level is zero in the other levels. The list is empty if that saves nothing.
        """
        if not on_host() or self.dense.shape[1] < _WIDE:
            return []
        used = np.asarray(self.dense != 0)
        if used.mean() > 0.5:
            return []
        members = defaultdict(list)
        for row, pattern in enumerate(np.packbits(used, axis=1)):
            members[pattern.tobytes()].append(row)
        if len(members) * _LEAST_PATCH_ROWS > len(used):
            return []
        return [(np.array(rows), np.flatnonzero(used[rows[0]])) for rows in members.values()]

    def dense_gram(self, weight: Float[Array, " n"]) -> Float[Array, "p p"]:
        """Σᵢ wᵢ xᵢ xᵢᵀ, for the rows xᵢ of the dense columns."""
        if not (patches := self.patches()):
            return gram(self.dense, weight)
        total: Any = np.zeros((self.dense.shape[1],) * 2, self.dense.dtype)
        for rows, columns in patches:
            total[np.ix_(columns, columns)] += gram(self.dense[np.ix_(rows, columns)], weight[rows])
        return total

    def with_dense(self, matrix: Float[Array, "size p"]) -> Float[Array, " n"]:
        """cᵢᵀ·matrix·xᵢ, for each row cᵢ of C and its dense part xᵢ."""
        if not (patches := self.patches()):
            return (self.times(matrix) * self.dense).sum(axis=1)
        found: Any = np.empty(len(self.dense), matrix.dtype)
        of_factors = np.arange(self.dense.shape[1], self.size)
        for rows, columns in patches:
            factors = jax.tree.map(operator.itemgetter(rows), self.factors)
            patch = Rows(self.dense[np.ix_(rows, columns)], factors)
            own = matrix[np.ix_(np.concatenate([columns, of_factors]), columns)]
            found[rows] = patch.with_dense(own)
        return found

    def times(self, coefficients: Float[Array, "size m"]) -> Float[Array, "n m"]:
        """C·coefficients."""
        total: Any = self.dense @ coefficients[: self.edges[0]]
        for factor, start in zip(self.factors, self.edges, strict=False):
            total = total + factor.times(coefficients[start : start + factor.size])
        return total

    def sums(self, by_row: Float[Array, "n m"]) -> Float[Array, "size m"]:
        """Cᵀ·by_row."""
        by_level = (each.sums(by_row) for each in self.factors)
        return xp.concatenate([self.dense.T @ by_row, *by_level])

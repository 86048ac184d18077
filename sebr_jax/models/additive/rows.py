"""The design C = [dense columns, each factor's effects], with no array of rows × levels.

Coefficients are stacked in that order, a factor's level by level, with a column for each draw.
"""

import itertools
from typing import Any

from sebr_jax.core.records import record, static
from sebr_jax.core.scans import lookup
from sebr_jax.core.sums import sum_by_level
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float, Int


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

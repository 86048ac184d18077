"""The posterior precision A = CᵀWC + diag(prior), factorized.

The largest factor's part of A is block diagonal, so it is eliminated level by level. What is left,
the *inner* coefficients, is dense. The cost is linear in the rows and in that factor's levels.
"""

from typing import Any, NamedTuple

from sebr_jax.core import linalg
from sebr_jax.core.records import record
from sebr_jax.core.scans import lookup
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.core.weighting import gram
from sebr_jax.models.additive.rows import Rows


def small_inverse_root(matrices: Float[Array, "... q q"]) -> Float[Array, "... q q"]:
    """The inverse of each Cholesky factor, by Gram–Schmidt; LAPACK is slow on many tiny matrices."""
    rows: list[Array] = []
    for unit in xp.eye(matrices.shape[-1], dtype=matrices.dtype):
        row = xp.broadcast_to(unit, matrices.shape[:-1])
        column = (matrices * unit).sum(axis=-1)
        for earlier in rows:
            row = row - (earlier * column).sum(axis=-1, keepdims=True) * earlier
        rows.append(row / xp.sqrt((row * column).sum(axis=-1, keepdims=True)))
    return xp.stack(rows, axis=-2)


def mix(matrices: Float[Array, "#levels q q #m"], stacked: Float[Array, "levels*q m"]) -> Array:
    """Multiply each level's q rows by a matrix: its own, or each column's own."""
    q = matrices.shape[1]
    parts = stacked.reshape(len(stacked) // q, q, stacked.shape[1])
    total = matrices[:, :, 0] * parts[:, None, 0]
    for j in range(1, q):
        total = total + matrices[:, :, j] * parts[:, None, j]
    return total.reshape(stacked.shape)


class Covariance(NamedTuple):
    """The parts of A⁻¹ that a row or a level can meet."""

    with_inner: Float[Array, "size inner"]
    in_level: Float[Array, "levels q q"]
    """Of the largest factor."""

    def of_levels(self, start: int, count: int, q: int) -> Float[Array, "q q"]:
        """The sum of the covariances within `count` consecutive levels."""
        if start >= self.with_inner.shape[1]:
            return self.in_level.sum(axis=0)
        own = self.with_inner[start : start + count * q, start : start + count * q]
        return xp.trace(own.reshape(count, q, count, q), axis1=0, axis2=2)

    def of_rows(self, rows: Rows) -> Float[Array, " n"]:
        """The variance of each row's mean."""
        p = rows.dense.shape[1]
        with_dense = self.with_inner[:, :p]
        twice_for_factors = xp.concatenate([with_dense[:p], 2 * with_dense[p:]])
        variance = (rows.times(twice_for_factors) * rows.dense).sum(axis=1)
        entries = [
            (start + factor.level * factor.num_effects + j, factor.values[:, j])
            for factor, start in zip(rows.factors, rows.edges, strict=False)
            for j in range(factor.num_effects)
        ]
        if not entries:
            return variance
        last = rows.factors[-1]
        for number, (column, value) in enumerate(entries[: -last.num_effects]):
            variance = variance + value * value * self.with_inner[column, column]
            for row, other in entries[number + 1 :]:
                variance = variance + 2 * value * other * self.with_inner[row, column]
        own = lookup(self.in_level, last.level)
        return variance + (last.values[:, :, None] * own * last.values[:, None, :]).sum(axis=(1, 2))


@record
class Precision:
    """The root of A⁻¹ = R·Rᵀ, with R = [[inner_root, 0], [−multipliers·inner_root, level_roots]]."""

    inner_root: Float[Array, "inner inner"]
    multipliers: Float[Array, "outer inner"]
    level_roots: Float[Array, "levels q q"]

    @classmethod
    def of(cls, rows: Rows, weight: Array, dense_prior: Float[Array, " p"]) -> "Precision":
        """The prior precision of every group effect is 1."""
        inner = _inner_gram(rows, weight)
        ones = xp.ones(len(inner) - len(dense_prior), inner.dtype)
        inner = inner + xp.diag(xp.concatenate([dense_prior, ones]))
        if not rows.factors:
            root = linalg.inverse_root(inner)
            return cls(root, inner[:0], xp.zeros((0, 1, 1), inner.dtype))
        *others, last = rows.factors
        q = last.num_effects
        own = last.sums(last.values * weight[:, None]).reshape(-1, q, q)
        whitening = small_inverse_root(own + xp.eye(q, dtype=own.dtype))
        cross = [last.sums(rows.dense * weight[:, None])]
        cross += [last.gram_with(each, weight) for each in others]
        whitened = mix(whitening[..., None], xp.concatenate(cross, axis=1))
        root = linalg.inverse_root(inner - whitened.T @ whitened)
        level_roots = whitening.swapaxes(1, 2)
        return cls(root, mix(level_roots[..., None], whitened), level_roots)

    def from_normals(self, normals: Float[Array, "size m"]) -> Float[Array, "size m"]:
        """R·normals."""
        size = len(self.inner_root)
        inner = self.inner_root @ normals[:size]
        outer = mix(self.level_roots[..., None], normals[size:]) - self.multipliers @ inner
        return xp.concatenate([inner, outer])

    def whiten(self, right: Float[Array, "size m"]) -> Float[Array, "size m"]:
        """Rᵀ·right."""
        size = len(self.inner_root)
        inner = self.inner_root.T @ (right[:size] - self.multipliers.T @ right[size:])
        outer = mix(self.level_roots.swapaxes(1, 2)[..., None], right[size:])
        return xp.concatenate([inner, outer])

    def solve(self, right: Float[Array, "size m"]) -> Float[Array, "size m"]:
        return self.from_normals(self.whiten(right))

    def covariance(self) -> Covariance:
        inner = self.inner_root @ self.inner_root.T
        cross = -(self.multipliers @ inner)
        shape = *self.level_roots.shape[:2], len(inner)
        through_inner = -cross.reshape(shape) @ self.multipliers.reshape(shape).swapaxes(1, 2)
        own = self.level_roots @ self.level_roots.swapaxes(1, 2)
        return Covariance(xp.concatenate([inner, cross]), own + through_inner)


def _inner_gram(rows: Rows, weight: Array) -> Float[Array, "inner inner"]:
    others = rows.factors[:-1]
    with_dense = [each.sums(rows.dense * weight[:, None]) for each in others]
    blocks: list[list[Any]] = [[gram(rows.dense, weight), *(each.T for each in with_dense)]]
    for factor, first in zip(others, with_dense, strict=True):
        blocks.append([first, *(factor.gram_with(each, weight) for each in others)])
    return xp.block(blocks)

"""The posterior precision A = CᵀWC + diag(prior), factorized.

The largest factor's part of A is block diagonal, so it is eliminated level by level. What is left,
the *inner* coefficients, is dense. The cost is linear in the rows and in that factor's levels.
"""

from typing import Any, NamedTuple

import numpy as np

from sebr_jax.core import linalg
from sebr_jax.core.records import record
from sebr_jax.core.scans import lookup
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.models.additive.rows import Rows

_ROUNDINGS = 30
"""Each diagonal entry is raised by this many machine epsilons of itself,
which a Cholesky factorization may lose of it."""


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
        variance = rows.with_dense(twice_for_factors)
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


class Gram(NamedTuple):
    """A matrix such as CᵀWC, in blocks. With no factor, there are no levels."""

    inner: Float[Array, "inner inner"]
    cross: Float[Array, "outer inner"]
    in_level: Float[Array, "levels q q"]

    @classmethod
    def of(cls, rows: Rows, weight: Array) -> "Gram":
        inner = _inner_gram(rows, weight)
        if not rows.factors:
            return cls(inner, inner[:0], xp.zeros((0, 1, 1), inner.dtype))
        *others, last = rows.factors
        sums = last.sums(xp.hstack([last.values, rows.dense]) * weight[:, None])
        q, with_others = last.num_effects, (last.gram_with(each, weight) for each in others)
        return cls(inner, xp.hstack([sums[:, q:], *with_others]), sums[:, :q].reshape(-1, q, q))

    def eliminated(self) -> tuple[Array, Array, Array]:
        """L⁻¹ for each level's Cholesky factor L, L⁻¹·cross, and what the levels leave of `inner`."""
        whitening = small_inverse_root(self.in_level)
        whitened = mix(whitening[..., None], self.cross)
        return whitening, whitened, self.inner - whitened.T @ whitened

    def root(self) -> "GramRoot":
        """CᵀWC itself is singular, so its diagonal is raised by a little more than rounding."""

        def raised(matrix: Array) -> Array:
            eye = xp.eye(matrix.shape[-1], dtype=matrix.dtype)
            return matrix + _ROUNDINGS * np.finfo(matrix.dtype).eps * eye * (matrix + 1)

        gram = Gram(raised(self.inner), self.cross, raised(self.in_level))
        whitening, whitened, left = gram.eliminated()
        return GramRoot(linalg.cholesky(left), whitened, gram.in_level @ whitening.swapaxes(1, 2))


class GramRoot(Gram):
    """The matrix [[inner, crossᵀ], [0, in_level]], whose product with its transpose is a `Gram`."""

    def times(self, normals: Float[Array, "size m"]) -> Float[Array, "size m"]:
        first, second = normals[: len(self.inner)], normals[len(self.inner) :]
        inner = self.inner @ first + self.cross.T @ second
        return xp.concatenate([inner, mix(self.in_level[..., None], second)])

    def gram_times(self, stacked: Float[Array, "size m"]) -> Float[Array, "size m"]:
        """The `Gram` times each column. Rounded to float32, the Gram itself may be indefinite."""
        first, second = stacked[: len(self.inner)], stacked[len(self.inner) :]
        outer = self.cross @ first + mix(self.in_level.swapaxes(1, 2)[..., None], second)
        return self.times(xp.concatenate([self.inner.T @ first, outer]))

    def gram_diagonal(self) -> Float[Array, " size"]:
        inner = (self.inner * self.inner).sum(axis=1) + (self.cross * self.cross).sum(axis=0)
        return xp.concatenate([inner, (self.in_level * self.in_level).sum(axis=2).ravel()])


@record
class Precision:
    """The root of A⁻¹ = R·Rᵀ, with R = [[inner_root, 0], [−multipliers·inner_root, level_roots]]."""

    inner_root: Float[Array, "inner inner"]
    multipliers: Float[Array, "outer inner"]
    level_roots: Float[Array, "levels q q"]

    @classmethod
    def of(cls, gram: Gram) -> "Precision":
        """The prior precision is 1, but for the first coefficient, the intercept, whose prior is flat."""
        inner, cross, in_level = gram
        prior = np.diag(np.arange(len(inner)) > 0), np.eye(in_level.shape[1], dtype=bool)
        whitening, whitened, left = Gram(inner + prior[0], cross, in_level + prior[1]).eliminated()
        level_roots = whitening.swapaxes(1, 2)
        return cls(linalg.inverse_root(left), mix(level_roots[..., None], whitened), level_roots)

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
    blocks: list[list[Any]] = [[rows.dense_gram(weight), *(each.T for each in with_dense)]]
    for factor, first in zip(others, with_dense, strict=True):
        blocks.append([first, *(factor.gram_with(each, weight) for each in others)])
    return xp.block(blocks)

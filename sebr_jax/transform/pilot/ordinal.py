"""The likelihood of y cut into ordered cells: ℓ = Σᵢ wᵢ log P(lowerᵢ < μᵢ + εᵢ ≤ upperᵢ).

The limits are linear in the cuts, and μ = Xθ, so ℓ is concave in both together. It uses only the
ranks, and Newton's method on it converges in a few steps however skewed the covariates are.
"""

import functools
from typing import NamedTuple

import numpy as np

from sebr_jax.core import special
from sebr_jax.core.batching import mostly_vectors, reduce_rows
from sebr_jax.core.scans import padded
from sebr_jax.core.sums import gram_by_group, sum_by_group
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.core.weighting import gram
from sebr_jax.transform.mixture.latent import LocationScale
from sebr_jax.transform.numerics import normal
from sebr_jax.transform.pilot.cells import Cells, Limits
from sebr_jax.transform.response.nodes import FEW_ROWS

_DAMPING = 1e-12
"""This is added to each cut's information, which would be zero in a gap, where ℓ is flat.
More would tie down far rows."""


class OrdinalRows(NamedTuple):
    """Every leaf has a row for each row of the data."""

    X: Float[Array, "n p"]
    limits: Limits
    weight: Float[Array, " n"]
    base: LocationScale
    """The law of each z where θ is zero."""

    def interval(self, edges: Array, theta: Array) -> normal.Interval:
        """The noise of each row, given its cells. An absent row gets a harmless interval."""
        lower, upper = (
            self.base.standardize(each - self.X @ theta) for each in self.limits.read(edges)
        )
        present = self.weight > 0
        return self.base.noise.interval(xp.where(present, lower, -1), xp.where(present, upper, 1))


class Quadratic(NamedTuple):
    """A function near a point."""

    value: Float[Array, ""]
    gradient: Float[Array, " size"]
    information: Float[Array, "size size"]
    """Minus its Hessian."""


class RowTerms(NamedTuple):
    """Each row's w·log P(a < ε ≤ b) to second order in its standardized limits a and b.

    Its information is a sum of three squares: of the changes in a, in b and in b − a. No term
    cancels another, so a narrow cell, whose third term is huge, costs the slopes no digits.
    """

    total: Float[Array, ""]
    slopes: tuple[Array, Array]
    curvatures: tuple[Array, Array, Array]

    @classmethod
    def of(cls, z: normal.Interval, weight: Float[Array, " n"]) -> "RowTerms":
        slopes = -weight * z.at_a, weight * z.at_b
        curvatures = weight * z.by_a, weight * z.by_b, weight * (z.at_a * z.at_b)
        return cls(weight @ z.log_mass, slopes, curvatures)

    def along(self, A: Float[Array, "n size"], B: Float[Array, "n size"]) -> Quadratic:
        """Their sum, in parameters in which a and b have these gradients."""
        changes = xp.stack([A, B, B - A])
        scaled = changes * xp.stack(self.curvatures)[..., None]
        return Quadratic(
            value=self.total,
            gradient=self.slopes[0] @ A + self.slopes[1] @ B,
            information=xp.tensordot(scaled, changes, ([0, 1], [0, 1])),
        )


def log_likelihood(cells: Cells, rows: OrdinalRows, point: Float[Array, " cuts+p"]) -> Quadratic:
    """ℓ at the cuts and slopes that `point` holds, in that order."""
    cuts, theta = point[: len(cells.used)], point[len(cells.used) :]
    edges = cells.edges(cuts)
    over_rows = _as_products if len(rows.weight) <= FEW_ROWS else _as_sums_by_cut
    block = functools.partial(over_rows, edges=edges, theta=theta)
    value, gradient, information = reduce_rows(block, (rows,), mostly_vectors(len(theta)))
    damping = xp.where(cells.used, _DAMPING, 1).astype(point.dtype)
    information = information + xp.diag(padded(damping, 0, len(theta)))
    if cells.pseudo_rows is None:
        return Quadratic(value, gradient, information)
    extra, crossed = barrier(cuts, cells.used, cells.pseudo_rows), (xp.diff(edges) < 0).any()
    return Quadratic(
        value=xp.where(crossed, np.nan, value + extra.value),
        gradient=gradient + padded(extra.gradient, 0, len(theta)),
        information=information + xp.pad(extra.information, (0, len(theta))),
    )


def log_likelihoods(cells: Cells, rows: OrdinalRows, points: Float[Array, "cuts+p m"]) -> Array:
    """The value alone at several points, for rows whose base law is the noise with an sd of 1."""
    edges, theta = cells.edges(points[: len(cells.used)]), points[len(cells.used) :]

    noise = rows.base.noise

    def block(X: Array, limits: Limits, weight: Array) -> Array:
        (lower, upper), loc = limits.read(edges), X @ theta
        log_mass = noise.log_mass(noise.sd * (lower - loc), noise.sd * (upper - loc))
        # Far from the mode, the cuts may cross.
        return weight @ xp.where(log_mass > -normal.FAR, log_mass, -normal.FAR)

    return reduce_rows(block, rows[:3], points.shape[1])


def _as_products(rows: OrdinalRows, *, edges: Array, theta: Array) -> Quadratic:
    X, limits, weight, base = rows
    A, B = (
        xp.hstack([each.hats(len(edges), X.dtype)[:, 1:-1], -X]) / base.scale[:, None]
        for each in limits
    )
    return RowTerms.of(rows.interval(edges, theta), weight).along(A, B)


def _as_sums_by_cut(rows: OrdinalRows, *, edges: Array, theta: Array) -> Quadratic:
    """The same sums, at a cost that does not grow with the number of cuts."""
    rows = rows._replace(X=rows.X.astype(theta.dtype))
    (X, limits, weight, base), z, size = rows, rows.interval(edges, theta), len(edges)
    value, slopes, curvatures = RowTerms.of(z, weight)
    at_lower, at_upper = (each / base.scale for each in slopes)
    lower, upper, width = (each / base.scale**2 for each in curvatures)
    one = xp.ones_like(z.a)
    among_cuts = (
        gram_by_group(size, lower, *limits.lower.entries(one))
        + gram_by_group(size, upper, *limits.upper.entries(one))
        + gram_by_group(size, width, *limits.entries(-one, one))
    )[1:-1, 1:-1]
    cross = -sum_by_group(X, size, *limits.entries(lower, upper))[1:-1]
    of_cuts = sum_by_group(one[:, None], size, *limits.entries(at_lower, at_upper))[1:-1, 0]
    return Quadratic(
        value=value,
        # In a narrow cell the two slopes cancel, and the interval's mean has the digits of their sum.
        gradient=xp.concatenate([of_cuts, (weight / base.scale * z.mean) @ X]),
        information=xp.block([[among_cuts, cross], [cross.T, gram(X, lower + upper)]]),
    )


def barrier(cuts: Array, used: Array, pseudo_rows: Array) -> Quadratic:
    """Σ pseudo_rows · log(a cell's width), with its gradient and information in the cuts.

    Widths are relative to the spread of all cuts, or the barrier would stretch g and lengthen θ.
    """
    width, differences = xp.diff(cuts), xp.diff(xp.eye(len(cuts), dtype=cuts.dtype), axis=0)
    centered = xp.where(used, cuts - xp.where(used, cuts, 0).sum() / used.sum(dtype=cuts.dtype), 0)
    squares, per_width = centered @ centered, special.safe_ratio(pseudo_rows, width)
    return Quadratic(
        pseudo_rows @ xp.log(xp.where(pseudo_rows > 0, width / xp.sqrt(squares), 1)),
        per_width @ differences - centered * special.safe_ratio(pseudo_rows.sum(), squares),
        (differences.T * special.safe_ratio(per_width, width)) @ differences,
    )

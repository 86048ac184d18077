"""Draws of the sufficient statistics of z in place of z, at a cost that does not grow with n.

On large data a draw moves g and the pilot very little. So the mean of z, its products with the
columns, and the residual sum of squares are linear in those moves, and what the tied rows' own
draws add to them is normal. One pass over the rows gives the slopes and that covariance.
"""

import functools
from typing import NamedTuple

from sebr_jax.core import flow, linalg, randomness, special
from sebr_jax.core.batching import mostly_vectors, reduce_rows
from sebr_jax.core.records import record
from sebr_jax.core.sums import sum_by_group
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.transform.draws.z import RowLimits
from sebr_jax.transform.numerics import normal
from sebr_jax.transform.pilot.uncertainty import LeastSquares


class SufficientStatistics(NamedTuple):
    """The least-squares fit of z on a constant and on orthonormal columns."""

    mean: Float[Array, "*draws"]
    coefficients: Float[Array, "*draws p"]
    residual_squares: Float[Array, "*draws"]


class _Residual(NamedTuple):
    """The moments of each row's r = z − μ, and their slopes in the two limits of z."""

    mean: Array
    square: Array
    mean_by: tuple[Array, Array]
    square_by: tuple[Array, Array]
    variance: Array
    covariance: Array
    """Of r and r². This and the variance are also the slopes of the two moments in μ."""
    square_variance: Array

    @classmethod
    def exact(cls, r: Array) -> "_Residual":
        zero, half = xp.zeros_like(r), xp.full_like(r, 0.5)
        return cls(r, r * r, (half, half), (r, r), zero, zero, zero)

    @classmethod
    def between(cls, a: Array, b: Array) -> "_Residual":
        z = normal.Interval.of(a, b)
        mean, variance = xp.where(z.narrow & (a == b), a, z.mean), z.variance
        square = mean * mean + variance
        # Integration by parts gives each moment from the one two below it.
        edge_a, edge_b = z.at_a * z.a * z.a, z.at_b * z.b * z.b
        third = 2 * mean + edge_a - edge_b
        fourth = 3 * square + edge_a * z.a - edge_b * z.b
        by_a, by_b = z.at_a * square - edge_a, edge_b - z.at_b * square
        return cls(
            mean=mean,
            square=square,
            mean_by=(z.by_a, z.by_b),
            square_by=(xp.where(z.narrow, mean, by_a), xp.where(z.narrow, mean, by_b)),
            variance=variance,
            covariance=xp.where(z.narrow, 2 * mean * variance, third - mean * square),
            square_variance=xp.where(z.narrow, 4 * square * variance, fourth - square * square),
        )


class _Sums(NamedTuple):
    """Of s = (Σ w·r·x for a constant and each column, Σ w·r²)."""

    value: Float[Array, " p+2"]
    by_g: Float[Array, "nodes p+2"]
    by_deviation: Float[Array, "size p+2"]
    covariance: Float[Array, "p+2 p+2"]
    fitted: Float[Array, " p+1"]
    """Σ w·μ·x."""


def _block_sums(rows: RowLimits, basis: Array, weight: Array, nodes: Array, unit: Array) -> _Sums:
    assert rows.jacobian is not None
    loc, ((lower,), (upper,)) = rows.normal_law.loc, rows.limits(nodes[:, None])
    untied = flow.surely_none(rows.bounds.is_interval)
    r = _Residual.exact(lower - loc) if untied else _Residual.between(lower - loc, upper - loc)
    columns = xp.column_stack([xp.full_like(loc, unit), basis])

    def by_nodes(slopes: tuple[Array, Array], values: Array) -> Array:
        entries = [
            entry
            for places, slope in zip((rows.lower, rows.upper), slopes, strict=True)
            for entry in places.entries(weight * slope)
        ]
        return sum_by_group(values, len(nodes), *entries)

    # Only tied rows add anything of their own to a draw.
    tied = slice(0) if untied else slice(None)
    with_r = xp.column_stack(
        [columns[tied] * (weight * r.variance)[tied, None], (weight * r.covariance)[tied]]
    )
    top = columns[tied].T @ with_r
    return _Sums(
        value=xp.append((weight * r.mean) @ columns, weight @ r.square),
        by_g=xp.column_stack(
            [by_nodes(r.mean_by, columns), by_nodes(r.square_by, xp.ones_like(columns[:, :1]))]
        ),
        by_deviation=rows.jacobian.matrix[tied].T @ with_r,
        covariance=xp.vstack([top, xp.append(top[:, -1], weight @ r.square_variance)]),
        fitted=(weight * loc) @ columns,
    )


@record
class DrawsOfStatistics:
    """Equation (R11)."""

    nodes: Float[Array, " nodes"]
    center: Float[Array, " p+2"]
    """√n times the mean of z, the coefficients, and the residual sum of squares."""
    slopes: Float[Array, "nodes+size+p+2 p+2"]
    """In the moves of g, in the deviation, and in standard normals for the tied rows."""
    unit: Float[Array, ""]

    @classmethod
    def of(cls, rows: RowLimits, nodes: Array, regression: LeastSquares) -> "DrawsOfStatistics":
        basis, weighting = regression.basis, regression.weighting
        unit = 1 / xp.sqrt(weighting.total)
        sums = reduce_rows(
            functools.partial(_block_sums, nodes=nodes, unit=unit),
            (rows, basis, weighting.weight),
            mostly_vectors(basis.shape[1]),
        )
        root = linalg.square_root(sums.covariance)
        slopes = xp.concatenate([sums.by_g, sums.by_deviation, root])
        # The residual sum of squares is Σ w·r² less the squares of the other sums.
        projections = sums.value[:-1]
        residual_slopes = slopes[:, -1] - 2 * slopes[:, :-1] @ projections
        return cls(
            nodes=nodes,
            center=xp.append(sums.fitted + projections, sums.value[-1] - projections @ projections),
            slopes=xp.column_stack([slopes[:, :-1], residual_slopes]),
            unit=unit,
        )

    def __call__(
        self, key: Key, ids: Array, g: Array, deviation: Array, weights: Array
    ) -> SufficientStatistics:
        normals = special.ndtri(randomness.bulk_uniform(key, ids, len(self.center), g.dtype))
        moves = xp.concatenate([g - self.nodes[:, None], deviation, normals])
        sums = self.center + moves.T @ self.slopes
        return SufficientStatistics(sums[:, 0] * self.unit, sums[:, 1:-1], sums[:, -1])

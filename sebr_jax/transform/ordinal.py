"""The likelihood of y cut into ordered cells: ℓ = Σᵢ wᵢ log[Φ(c_above − μᵢ) − Φ(c_below − μᵢ)].

It is concave in the cuts c and in μ, and uses only the ranks, so Newton's method on it gives a
pilot that converges in a few steps however skewed the covariates are.
"""

from typing import Any, NamedTuple

import numpy as np

from sebr_jax.core import linalg, special
from sebr_jax.core.batching import mostly_vectors, reduce_rows
from sebr_jax.core.sums import sum_by_group
from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array, Bool, Float, Int
from sebr_jax.core.weighting import gram
from sebr_jax.transform import normal
from sebr_jax.transform.nodes import REFINED_NODES, num_nodes, spread_knots
from sebr_jax.transform.response import Response
from sebr_jax.transform.spans import Spans, Sums, choose_borders, likelihood_sums

_FREEDOM_PER_CUT, _LEAST_CUTS = 3, 3
"""Each cut takes a degree of freedom. With finer cells they overfit when p is near n."""
_NARROWEST_CELL = 0.003
"""In normal scores. A narrower cell says almost nothing, and float32 cannot resolve it."""
_OPEN_ROW = 0.2
"""What a row that is open on one side is worth toward the number of cuts."""
_DAMPING = 1e-12
"""Keeps a cut that falls in a gap, where ℓ is flat, from being singular. More would tie down far rows."""


class Cells(NamedTuple):
    border: Int[Array, " cuts"]
    """How many rows lie below each cut."""
    score: Float[Array, " cuts"]
    """Φ⁻¹ of their share of the weight."""
    used: Bool[Array, " cuts"]
    """Those that are used come first."""
    pseudo_rows: Float[Array, " cuts-1"] | None = None
    """Only where rows are censored; a border then counts the innermost sets below it."""

    @classmethod
    def of(cls, response: Response, freedom: Array) -> "Cells":
        """The cuts lie beside the nodes of g; `freedom` is what the regression leaves."""
        border = _borders(response)
        weight = response.weighting.weight[response.order]
        below = xp.concatenate([xp.zeros_like(weight[:1]), xp.cumsum(weight)])
        score = special.ndtri(below[border] / below[-1])
        inside = (border > 0) & (border <= response.marginal.position[-1])
        apart = xp.diff(score, prepend=xp.full_like(score[:1], -np.inf)) > _NARROWEST_CELL
        candidate = inside & apart & xp.isfinite(score)
        most = xp.maximum(xp.floor(freedom / _FREEDOM_PER_CUT), _LEAST_CUTS)
        kept, used = _evenly(candidate, most)
        return cls(xp.where(used, border[kept], len(weight)), xp.where(used, score[kept], 0), used)

    @classmethod
    def of_censored(
        cls, response: Response, most: Array | int = REFINED_NODES
    ) -> tuple["Cells", Spans]:
        assert response.censored is not None
        sets = response.censored.sets
        border, used = choose_borders(sets, most, _NARROWEST_CELL)
        spans = Spans.of(sets, border)
        pseudo_rows = spans.pseudo_rows(used, response.weighting.weight)
        return cls(border, sets.scores[border], used, pseudo_rows), spans

    def of_rows(self, position: Int[Array, " n"]) -> Int[Array, " n"]:
        """The number of the cell of the rows at these positions."""
        return xp.searchsorted(self.border, position, side="right").astype(np.int32)


def cells_and_rows(response: Response, freedom: Array) -> tuple[Cells, Any]:
    """The cells, and where each row lies: the number of its cell, or if censored its `Spans`."""
    if response.censored is None:
        cells = Cells.of(response, freedom)
        return cells, cells.of_rows(response.position)
    bounds = response.bounds
    closed = response.weighting.mean(~(bounds.open_below | bounds.open_above))
    cuts = xp.floor(freedom * (closed + (1 - closed) * _OPEN_ROW) / _FREEDOM_PER_CUT)
    return Cells.of_censored(response, xp.maximum(cuts, _LEAST_CUTS))


def _borders(response: Response) -> Int[Array, " cuts"]:
    """At a tie's edge; beside a single row, on the side toward the median."""
    marginal, bounds = response.marginal, response.bounds
    knot = spread_knots(marginal, num_nodes(len(response.order), refined=True))
    row = response.order[marginal.position[knot]]
    lower, upper = bounds.lower[row], bounds.upper[row]
    before = xp.where(lower < upper, knot == lower, marginal.log_odds[knot] > 0)
    return xp.where(before, marginal.position[lower], marginal.position[upper] + 1)


def _evenly(candidate: Bool[Array, " size"], most: Array) -> tuple[Array, Array]:
    """The places of at most so many candidates, evenly among them, and which of those are real."""
    count = candidate.sum()
    number = xp.arange(int(min(count, most)) if on_host() else len(candidate))
    # With one candidate to spare, even steps would be shorter than 1 and pick a cut twice.
    wanted = xp.where(count > most + 1, xp.round((number + 1) * (count - 1) / (most + 1)), number)
    places = xp.searchsorted(xp.cumsum(candidate), wanted.astype(np.int32) + 1)
    return xp.minimum(places, len(candidate) - 1), number < xp.minimum(count, most)


def cell_edges(used: Bool[Array, " cuts"], cuts: Array) -> Float[Array, " cuts+2"]:
    far = xp.full_like(cuts[:1], normal.FAR)
    return xp.concatenate([-far, xp.where(used, cuts, far), far])


def row_limits(edges: Array, cell: Int[Array, " n"] | Spans) -> tuple[Array, Array]:
    """Values at the edges of the cells, read at each row's two limits."""
    return cell.limits(edges) if isinstance(cell, Spans) else (edges[cell], edges[cell + 1])


def row_intervals(cells: Cells, cuts: Array, cell: Array | Spans, loc: Array) -> normal.Interval:
    lower, upper = row_limits(cell_edges(cells.used, cuts), cell)
    return normal.Interval.of(lower - loc, upper - loc)


def damped(among_cuts: Float[Array, "cuts cuts"], used: Bool[Array, " cuts"]) -> Array:
    return among_cuts + xp.diag(xp.where(used, _DAMPING, 1).astype(among_cuts.dtype))


class Curvature(NamedTuple):
    """ℓ near a point, as a function of the coefficients θ, with the cuts at their best for each θ."""

    value: Float[Array, ""]
    gradient: Float[Array, " p"]
    information: Float[Array, "p p"]
    own_move: Float[Array, " cuts"]
    follow: Float[Array, "cuts p"]
    """The cuts' Newton step is own_move + follow @ (the step of θ)."""
    own_gain: Float[Array, ""]


def curvature(
    cells: Cells, cuts: Array, theta: Array, X: Float[Array, "n p"], cell: Array, weight: Array
) -> Curvature:
    """For μ = Xθ."""
    if isinstance(cell, Spans):
        loc, edges = X @ theta, cell_edges(cells.used, cuts)
        sums = likelihood_sums(edges, cells.pseudo_rows, cell, X, loc, xp.ones_like(loc), weight)
        return _profiled(sums._replace(among_cuts=damped(sums.among_cuts, cells.used)))
    size = len(cuts) + 2

    def block(X: Array, cell: Array, weight: Array) -> tuple[Array, ...]:
        X = X.astype(theta.dtype)
        z = row_intervals(cells, cuts, cell, X @ theta)
        present = weight > 0
        at_a, at_b, mean, by_a, by_b, log_mass = (
            xp.where(present, each, 0)
            for each in (z.at_a, z.at_b, z.mean, z.by_a, z.by_b, z.log_mass)
        )
        by_cell = xp.stack([at_a, at_b, by_a, by_b, at_a * at_b], axis=1)
        return (
            weight @ log_mass,
            (weight * mean) @ X,
            gram(X, weight * (by_a + by_b)),
            sum_by_group(X, size, (cell, weight * by_a), (cell + 1, weight * by_b))[1:-1],
            sum_by_group(by_cell, size - 1, (cell, weight)),
        )

    width = mostly_vectors(X.shape[1])
    value, gradient, information, cross, by_cell = reduce_rows(block, (X, cell, weight), width)
    at_a, at_b, by_a, by_b, link = by_cell.T
    cut_gradient = (at_b[:-1] - at_a[1:]) * cells.used
    diagonal = by_b[:-1] + by_a[1:] + link[:-1] + link[1:] + xp.where(cells.used, _DAMPING, 1)
    among_cuts = xp.diag(diagonal) - xp.diag(link[1:-1], 1) - xp.diag(link[1:-1], -1)
    return _profiled(Sums(value, gradient, information, cross, cut_gradient, among_cuts))


def _profiled(sums: Sums) -> Curvature:
    value, gradient, information, cross, cut_gradient, among_cuts = sums
    solved = linalg.solve_positive(among_cuts, xp.column_stack([cut_gradient, cross]))
    own_move, follow = solved[:, 0], solved[:, 1:]
    return Curvature(
        value=value,
        gradient=gradient + own_move @ cross,
        information=information - cross.T @ follow,
        own_move=own_move,
        follow=follow,
        own_gain=cut_gradient @ own_move,
    )

"""F_Y with censored rows: each row's weight is spread over its interval by the pilot's law.

That law needs a g of its own, which is the ordinal likelihood's best cuts given the pilot's means.
Those cuts move with the bootstrap's weights and with the pilot's shock, and the shares follow them.
Shares held fixed would leave out all the uncertainty that censoring adds.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from sebr_jax.core import flow, linalg, special
from sebr_jax.core.batching import reduce_rows
from sebr_jax.core.sums import group_matrix, sum_by_group
from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array, Bool, Float, Int
from sebr_jax.core.workarounds import product
from sebr_jax.transform import normal
from sebr_jax.transform.censoring import cumulative, log_odds_at
from sebr_jax.transform.latent import NormalLatent
from sebr_jax.transform.nodes import Places
from sebr_jax.transform.ordinal import Cells, cell_edges, damped
from sebr_jax.transform.response import Response
from sebr_jax.transform.spans import Spans, Sums, likelihood_sums

_MAX_EVALUATIONS = 40
"""Ordinary data take 1 to 6."""
_GAIN = 1e-1
"""A last Newton step with this gain leaves far less than a tenth of a posterior sd."""
_ROUNDING = 8
"""Times the precision: a fall of ℓ by less than this share of it is not one."""
_LEAST_ROWS = 1e-3
"""The mass of a cell that the pilot's law does not reach, so that g still rises across it."""


class Guess(NamedTuple):
    """g at some normal scores of F_Y, as it is before the pilot corrects it."""

    score: Array
    cuts: Array
    used: Array

    def at(self, score: Array) -> Array:
        last = self.used.sum() - 1
        number = xp.minimum(xp.arange(len(self.used)), last)
        return xp.interp(score, self.score[number], self.cuts[number])


class Redistribution(NamedTuple):
    cells: Cells
    spans: Spans
    law: NormalLatent
    cuts: Float[Array, " cuts"]
    sums: Sums
    """Near the cuts; its columns are the pilot's shocks."""

    @classmethod
    def of(
        cls, response: Response, law: NormalLatent, shocks: Array, guess: Guess | None
    ) -> "Redistribution":
        weighting = response.weighting
        cells, spans = Cells.of_censored(response)
        if guess is None:
            mean = weighting.mean(law.loc)
            sd = xp.sqrt(weighting.mean((law.loc - mean) ** 2 + law.scale**2))
            start = mean + sd * cells.score
        else:
            start = guess.at(cells.score)
        return cls(
            cells, spans, law, *_best_cuts(cells, spans, law, shocks, weighting.weight, start)
        )

    @property
    def edges(self) -> Array:
        return cell_edges(self.cells.used, self.cuts)

    def settled(self, response: Response) -> Response:
        """With F_Y as the shares give it. Within a cell, the sets keep their proportions."""
        assert response.censored is not None
        sets, weight, size = response.censored.sets, response.weighting.weight, len(self.cuts) + 1

        def block(spans: Spans, law: NormalLatent, weight: Array) -> Array:
            return xp.diff(_shares_below(self.edges, spans, law), axis=0) @ weight

        several = self.spans.lower.cell < self.spans.upper.cell
        spread = reduce_rows(block, _only(several, (self.spans, self.law, weight * several)), size)
        whole = sum_by_group(weight[:, None], size, (self.spans.lower.cell, 1.0 * ~several))[:, 0]
        number = xp.arange(len(sets.mass), dtype=np.int32)
        cell = xp.searchsorted(self.cells.border, number, side="right").astype(np.int32)
        before = sum_by_group(sets.mass[:, None], size, (cell, xp.ones_like(sets.mass)))[:, 0]
        rows = xp.maximum(
            whole.astype(spread.dtype) + spread, _LEAST_ROWS * xp.minimum(weight.max(), 1)
        )
        mass = sets.mass * special.safe_ratio(rows, before)[cell]
        log_odds = log_odds_at(response.censored.knots, mass)
        return dataclasses.replace(
            response, marginal=dataclasses.replace(response.marginal, log_odds=log_odds)
        )

    def at_nodes(
        self, response: Response, chosen: Array, rows: Array, weight: Array, shocks: Any
    ) -> "NodeShares":
        """For these rows of the data, under these weights, and with these shocks to their means."""
        assert response.censored is not None
        sets, nodes = response.censored.sets, response.censored.knots.take(chosen)
        spans, law = jax.tree.map(lambda leaf: leaf[rows], (self.spans, self.law))
        edges, spread = self.edges, sets.spread[rows] & (weight > 0)
        to_nodes = self._interpolation(sets.mass, sets.count, nodes)
        below, z = _shares_below(edges, spans, law), spans.interval(edges, law.loc, law.scale)
        ahead = (sets.first[rows] - nodes.cell[:, None]).astype(edges.dtype)
        in_one_set = xp.clip(ahead + (1 - nodes.fraction[:, None]), 0, 1)
        above = xp.where(spread, 1 - product(to_nodes, below), in_one_set)

        at_a, at_b = (xp.where(weight > 0, each, 0) / law.scale for each in (z.at_a, z.at_b))
        number = xp.arange(len(edges))[:, None]
        inside = (spans.lower.cell < number) & (number <= spans.upper.cell)
        log_density = normal.log_pdf((edges[:, None] - law.loc) / law.scale) - z.log_mass
        by_cut = xp.where(inside, xp.exp(log_density) * (weight / law.scale), 0)
        by_lower = xp.where(inside, (below - 1) * (weight * at_a), 0)
        by_upper = xp.where(inside, below * (-weight * at_b), 0)
        one = xp.ones_like(weight)
        by_cuts = (
            xp.diag(by_cut.sum(axis=1))
            + sum_by_group(by_lower.T, len(edges), *spans.lower.entries(one)).T
            + sum_by_group(by_upper.T, len(edges), *spans.upper.entries(one)).T
        )
        information = damped(self.sums.among_cuts, self.cells.used)
        per_score = linalg.solve_positive(information, (to_nodes @ by_cuts[:, 1:-1]).T).T
        scores = group_matrix(len(edges), *spans.entries(-at_a, at_b))[1:-1]
        by_means = to_nodes @ product(by_cut + by_lower + by_upper, shocks)
        return NodeShares(
            above=xp.clip(above, 0, 1),
            by_weights=product(per_score, scores),
            by_shocks=per_score @ self.sums.cross - by_means,
        )

    def _interpolation(self, mass: Array, count: Array, nodes: Places) -> Array:
        """The matrix that takes shares at the edges of the cells to shares at the nodes."""
        border, below = self.cells.border, cumulative(mass)
        at_edges = below[xp.concatenate([border[:1] * 0, border, count[None]])]
        cell = xp.searchsorted(border, nodes.cell, side="right").astype(np.int32)
        past_cut = below[nodes.cell] - at_edges[cell] + mass[nodes.cell] * nodes.fraction
        fraction = xp.clip(special.safe_ratio(past_cut, xp.diff(at_edges)[cell]), 0, 1)
        return group_matrix(
            len(at_edges), *Places(cell, fraction).entries(xp.ones_like(fraction))
        ).T


class NodeShares(NamedTuple):
    above: Float[Array, "nodes n"]
    """Each row's share above each node."""
    by_weights: Float[Array, "nodes n"]
    by_shocks: Float[Array, "nodes shocks"]
    """The slopes of the weight below each node, through the shares alone."""


def _only(chosen: Bool[Array, " n"], by_row: Any) -> Any:
    """The host leaves the other rows out."""
    if not on_host():
        return by_row
    rows: Int[Array, " m"] = np.flatnonzero(chosen)  # type: ignore[assignment]
    return jax.tree.map(lambda leaf: leaf[rows], by_row)


def _shares_below(edges: Array, spans: Spans, law: NormalLatent) -> Float[Array, "cuts+2 n"]:
    lower, upper = ((each - law.loc) / law.scale for each in spans.limits(edges))
    return normal.truncated_cdf((edges[:, None] - law.loc) / law.scale, lower, upper)


class _Search(NamedTuple):
    cuts: Array
    sums: Sums
    move: Array
    length: Array
    converged: Array
    evaluations: Array


def _best_cuts(
    cells: Cells, spans: Spans, law: NormalLatent, columns: Array, weight: Array, start: Array
) -> tuple[Array, Sums]:
    """By Newton's method with step halving."""
    slack = _ROUNDING * np.finfo(start.dtype).eps

    def arrive(cuts: Array, evaluations: Array) -> _Search:
        edges = cell_edges(cells.used, cuts)
        sums = likelihood_sums(edges, cells.pseudo_rows, spans, columns, law.loc, law.scale, weight)
        gradient = sums.cut_gradient * cells.used
        move = linalg.solve_positive(damped(sums.among_cuts, cells.used), gradient[:, None])[:, 0]
        ordered = (xp.diff(cell_edges(cells.used, cuts + move)) >= 0).all()
        converged = ordered & (gradient @ move < _GAIN)
        return _Search(cuts, sums, move, xp.ones_like(sums.value), converged, evaluations + 1)

    def try_step(now: _Search) -> _Search:
        moved = arrive(now.cuts + now.length * now.move, now.evaluations)
        shortened = now._replace(length=now.length / 2, evaluations=moved.evaluations)
        floor = now.sums.value - slack * xp.abs(now.sums.value)
        better = (moved.sums.value >= floor) & xp.isfinite(moved.move.sum())
        return flow.choose(better, moved, shortened)

    def unfinished(now: _Search) -> Array:
        return ~now.converged & (now.evaluations < _MAX_EVALUATIONS) & xp.isfinite(now.sums.value)

    last = flow.while_loop(unfinished, try_step, arrive(start, xp.zeros((), np.int32)))
    return last.cuts + last.move * last.converged, last.sums

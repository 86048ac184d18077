"""F_Y with censored rows: each row's weight is spread over its interval by the pilot's law.

That law needs a g of its own, which is the ordinal likelihood's best cuts given the pilot's means.
Those cuts move with the bootstrap's weights and with the pilot's shock, and the shares follow them.
Shares held fixed would leave out all the uncertainty that censoring adds.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from sebr_jax.core import flow, linalg, special
from sebr_jax.core.batching import reduce_rows
from sebr_jax.core.sums import group_matrix, sum_by_group
from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array, Float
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

    @classmethod
    def of(cls, response: Response, law: NormalLatent, guess: Guess | None) -> "Redistribution":
        weighting = response.weighting
        cells, spans = Cells.of_censored(response)
        if guess is None:
            mean = weighting.mean(law.loc)
            sd = xp.sqrt(weighting.mean((law.loc - mean) ** 2 + law.scale**2))
            start = mean + sd * cells.score
        else:
            start = guess.at(cells.score)
        return cls(cells, spans, law, *_best_cuts(cells, spans, law, weighting.weight, start))

    @property
    def edges(self) -> Array:
        return cell_edges(self.cells.used, self.cuts)

    def settled(self, response: Response) -> Response:
        """With F_Y as the shares give it. Within a cell, the sets keep their proportions."""
        assert response.censored is not None
        sets, weight, size = response.censored.sets, response.weighting.weight, len(self.cuts) + 1

        several = self.spans.lower.cell < self.spans.upper.cell
        by_row = self.spans, self.law, weight * several
        if on_host():
            # In order, so that the rows of a block reach the same cells.
            wanted = response.order[several[response.order]]
            by_row = jax.tree.map(lambda leaf: leaf[wanted], by_row)
        spread = reduce_rows(functools.partial(_spread_weight, self.edges), by_row, size)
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
        self, response: Response, chosen: Array, rows: Array, weight: Array
    ) -> "NodeShares":
        """For these rows of the data, under these weights."""
        assert response.censored is not None
        sets, nodes = response.censored.sets, response.censored.knots.take(chosen)
        spans, law = jax.tree.map(lambda leaf: leaf[rows], (self.spans, self.law))
        edges, to_nodes = self.edges, self._interpolation(sets.mass, sets.count, nodes)
        below = _shares_below(edges, spans, law)
        ahead = (sets.first[rows] - nodes.cell[:, None]).astype(edges.dtype)
        in_one_set = xp.clip(ahead + (1 - nodes.fraction[:, None]), 0, 1)
        above = xp.where(sets.spread[rows], 1 - product(to_nodes, below), in_one_set)

        row = _Slopes.of(edges, spans, law, below, weight)
        information = damped(self.sums.among_cuts, self.cells.used)
        per_score = linalg.solve_positive(information, (to_nodes @ row.by_cuts()[:, 1:-1]).T).T

        def through_cuts(at_lower: Array, at_upper: Array) -> Array:
            """From a change in the slopes of each row's log chance in its two limits."""
            entries = spans.entries(at_lower / law.scale, at_upper / law.scale)
            return product(per_score, group_matrix(len(edges), *entries)[1:-1])

        z, t = row.z, (edges[:, None] - law.loc) / law.scale
        link = z.at_a * z.at_b * (z.b - z.a)
        shifted = row.by_cut + row.by_lower + row.by_upper
        stretched = (row.by_cut * t + row.by_lower * z.a + row.by_upper * z.b) * law.scale
        return NodeShares(
            above=xp.clip(above, 0, 1),
            by_weights=through_cuts(-z.at_a, z.at_b),
            by_means=through_cuts(z.by_a, z.by_b) * (weight / law.scale)
            - product(to_nodes, shifted),
            by_log_scales=lambda: (
                through_cuts(z.by_a * z.a - link, z.by_b * z.b + link) * weight
                - product(to_nodes, stretched)
            ),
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
    by_means: Float[Array, "nodes n"]
    by_log_scales: Callable[[], Float[Array, "nodes n"]]
    """The slopes of the weight below each node, through the shares alone. Few pilots need the last."""


class _Slopes(NamedTuple):
    """Of each row's weight below each edge: in that edge, and in the row's two limits."""

    spans: Spans
    z: normal.Interval
    by_cut: Float[Array, "cuts+2 n"]
    by_lower: Float[Array, "cuts+2 n"]
    by_upper: Float[Array, "cuts+2 n"]

    @classmethod
    def of(
        cls, edges: Array, spans: Spans, law: NormalLatent, below: Array, weight: Array
    ) -> "_Slopes":
        z = spans.interval(edges, law.loc, law.scale)
        z = jax.tree.map(lambda each: xp.where(weight > 0, each, xp.zeros_like(each)), z)
        number, amount = xp.arange(len(edges))[:, None], weight / law.scale
        inside = (spans.lower.cell < number) & (number <= spans.upper.cell)
        log_density = normal.log_pdf((edges[:, None] - law.loc) / law.scale) - z.log_mass
        return cls(
            spans=spans,
            z=z,
            by_cut=xp.where(inside, xp.exp(log_density) * amount, 0),
            by_lower=xp.where(inside, (below - 1) * (amount * z.at_a), 0),
            by_upper=xp.where(inside, below * (-amount * z.at_b), 0),
        )

    def by_cuts(self) -> Float[Array, "cuts+2 cuts+2"]:
        """Summed over the rows."""
        size, one = len(self.by_cut), xp.ones_like(self.z.a)
        return (
            xp.diag(self.by_cut.sum(axis=1))
            + sum_by_group(self.by_lower.T, size, *self.spans.lower.entries(one)).T
            + sum_by_group(self.by_upper.T, size, *self.spans.upper.entries(one)).T
        )


def _spread_weight(edges: Array, spans: Spans, law: NormalLatent, weight: Array) -> Array:
    """What these rows put in each cell. The host visits only the cells that they reach."""
    first, past = 0, len(edges) - 1
    if on_host() and len(weight):
        first, past = int(spans.lower.cell.min()), int(spans.upper.cell.max()) + 1
    below = _shares_below(edges, spans, law, slice(first, past + 1))
    return xp.pad(xp.diff(below, axis=0) @ weight, (first, len(edges) - 1 - past))


def _shares_below(
    edges: Array, spans: Spans, law: NormalLatent, at: slice = slice(None)
) -> Float[Array, "edges n"]:
    lower, upper = ((each - law.loc) / law.scale for each in spans.limits(edges))
    return normal.truncated_cdf((edges[at, None] - law.loc) / law.scale, lower, upper)


class _Search(NamedTuple):
    cuts: Array
    sums: Sums
    move: Array
    length: Array
    converged: Array
    evaluations: Array


def _best_cuts(
    cells: Cells, spans: Spans, law: NormalLatent, weight: Array, start: Array
) -> tuple[Array, Sums]:
    """By Newton's method with step halving."""
    columns = xp.zeros_like(law.loc)[:, None]  # the means are held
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

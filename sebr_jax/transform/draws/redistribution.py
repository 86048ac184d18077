"""F_Y with censored rows: each row's weight is spread over its interval by the pilot's law.

That law needs a g of its own, which is the ordinal likelihood's best cuts given the pilot's means.
Those cuts move with the bootstrap's weights and with the pilot's deviation, and the shares follow them.
Shares held fixed would leave out all the uncertainty that censoring adds.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np

from sebr_jax.core import special
from sebr_jax.core.batching import reduce_rows
from sebr_jax.core.scans import search_sorted
from sebr_jax.core.sums import group_matrix, sum_by_group
from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.transform.draws.g import Shares
from sebr_jax.transform.mixture.estimate import Estimate
from sebr_jax.transform.mixture.latent import LocationScale
from sebr_jax.transform.numerics import normal
from sebr_jax.transform.numerics.interpolation import Interpolation
from sebr_jax.transform.pilot.cells import Cells, Limits, censored_cells
from sebr_jax.transform.pilot.kinds import Pilot
from sebr_jax.transform.pilot.mode import Mode, Prior, find_mode
from sebr_jax.transform.pilot.ordinal import OrdinalRows
from sebr_jax.transform.pilot.uncertainty import Jacobian
from sebr_jax.transform.response.censoring import cumulative, log_odds_at
from sebr_jax.transform.response.response import Response
from sebr_jax.transform.response.thinning import Thinned

_LEAST_ROWS = 1e-3
"""A cell that the pilot's law does not reach gets the mass of this many rows, so that g rises across it."""


class Redistribution(NamedTuple):
    cells: Cells
    limits: Limits
    law: LocationScale
    mode: Mode

    @classmethod
    def of(cls, response: Response, pilot: Pilot[object]) -> "Redistribution":
        weighting, law = response.weighting, pilot.row_law.location_scale()
        cells, limits = censored_cells(response)
        if pilot.cuts is None:
            mean = weighting.mean(law.loc)
            sd = xp.sqrt(weighting.mean((law.loc - mean) ** 2 + law.scale**2))
            start = mean + sd * cells.score
        else:
            start = pilot.cuts.at(cells.score)
        # The means are held, so the fit has no columns.
        none = xp.zeros((len(law.loc), 0), start.dtype)
        prior = Prior(none[0], xp.ones_like(start[0]), none[:0])
        rows = OrdinalRows(none, limits, weighting.weight, law)
        return cls(cells, limits, law, find_mode(cells, rows, prior, start))

    @property
    def edges(self) -> Array:
        return self.cells.edges(self.mode.cuts)

    def settled(self, response: Response) -> Response:
        """With F_Y as the shares give it. Within a cell, the sets keep their proportions."""
        assert response.censored is not None
        sets, weight, size = (
            response.censored.sets,
            response.weighting.weight,
            len(self.mode.cuts) + 1,
        )

        several = self.limits.lower.cell < self.limits.upper.cell
        by_row = self.limits, self.law, weight * several
        if on_host():
            # In order, so that the rows of a block reach the same cells.
            wanted = response.order[several[response.order]]
            by_row = jax.tree.map(lambda leaf: leaf[wanted], by_row)
        spread = reduce_rows(functools.partial(_spread_weight, self.edges), by_row, size)
        whole = sum_by_group(weight[:, None], size, (self.limits.lower.cell, 1.0 * ~several))[:, 0]
        number = xp.arange(len(sets.mass), dtype=np.int32)
        cell = search_sorted(self.cells.border, number, side="right")
        before = sum_by_group(sets.mass[:, None], size, (cell, xp.ones_like(sets.mass)))[:, 0]
        rows = xp.maximum(
            whole.astype(spread.dtype) + spread, _LEAST_ROWS * xp.minimum(weight.max(), 1)
        )
        mass = sets.mass * special.safe_ratio(rows, before)[cell]
        log_odds = log_odds_at(response.censored.knots, mass)
        return dataclasses.replace(
            response, marginal=dataclasses.replace(response.marginal, log_odds=log_odds)
        )

    def shares(self, estimate: Estimate, rows: Thinned, jacobian: Jacobian) -> Shares:
        """F_Y at the nodes, for these rows."""
        censored, weight = estimate.response.censored, rows.weighting.weight
        assert censored is not None
        sets, nodes = censored.sets, censored.knots.take(estimate.chosen)
        limits, law, first, spread = rows.take((self.limits, self.law, sets.first, sets.spread))
        edges, to_nodes = self.edges, self._interpolation(sets.mass, sets.count, nodes)
        below = _shares_below(edges, limits, law)
        ahead = (first - nodes.cell[:, None]).astype(edges.dtype)
        in_one_set = xp.clip(ahead + (1 - nodes.fraction[:, None]), 0, 1)
        above = xp.where(spread, 1 - to_nodes @ below, in_one_set)

        row = _Slopes.of(edges, limits, law, below, weight)
        per_score = to_nodes @ row.by_cuts()[:, 1:-1] @ self.mode.root @ self.mode.root.T

        def through_cuts(at_lower: Array, at_upper: Array) -> Array:
            """From a change in the slopes of each row's log chance in its two limits."""
            entries = limits.entries(at_lower / law.scale, at_upper / law.scale)
            return per_score @ group_matrix(len(edges), *entries)[1:-1]

        z, t = row.z, law.standardize(edges[:, None])
        by_shift = row.by_cut + row.by_lower + row.by_upper
        by_means = through_cuts(z.by_a, z.by_b) * (weight / law.scale) - to_nodes @ by_shift

        def by_log_scales() -> Array:
            # A score is a density over the scale, so the scale moves it directly too.
            by_width = z.at_a * z.at_b * (z.b - z.a)
            at_lower, at_upper = z.by_a * z.a - by_width + z.at_a, z.by_b * z.b + by_width - z.at_b
            by_stretch = (row.by_cut * t + row.by_lower * z.a + row.by_upper * z.b) * law.scale
            return through_cuts(at_lower, at_upper) * weight - to_nodes @ by_stretch

        return Shares(
            below=1 - xp.clip(above, 0, 1),
            by_weights=through_cuts(-z.at_a, z.at_b),
            by_deviation=rows.take(jacobian).chain(by_means, by_log_scales),
        )

    def _interpolation(self, mass: Array, count: Array, nodes: Interpolation) -> Array:
        """The matrix that takes shares at the edges of the cells to shares at the nodes."""
        border, below = self.cells.border, cumulative(mass)
        at_edges = below[xp.concatenate([border[:1] * 0, border, count[None]])]
        cell = search_sorted(border, nodes.cell, side="right")
        past_cut = below[nodes.cell] - at_edges[cell] + mass[nodes.cell] * nodes.fraction
        fraction = xp.clip(special.safe_ratio(past_cut, xp.diff(at_edges)[cell]), 0, 1)
        return group_matrix(
            len(at_edges), *Interpolation(cell, fraction).entries(xp.ones_like(fraction))
        ).T


class _Slopes(NamedTuple):
    """Of each row's weight below each edge: in that edge, and in the row's two limits."""

    limits: Limits
    z: normal.Interval
    by_cut: Float[Array, "cuts+2 n"]
    by_lower: Float[Array, "cuts+2 n"]
    by_upper: Float[Array, "cuts+2 n"]

    @classmethod
    def of(
        cls, edges: Array, limits: Limits, law: LocationScale, below: Array, weight: Array
    ) -> "_Slopes":
        z = law.interval(*limits.read(edges))
        z = jax.tree.map(lambda each: xp.where(weight > 0, each, xp.zeros_like(each)), z)
        number, amount = xp.arange(len(edges))[:, None], weight / law.scale
        inside = (limits.lower.cell < number) & (number <= limits.upper.cell)
        log_density = law.noise.log_pdf(law.standardize(edges[:, None])) - z.log_mass
        return cls(
            limits=limits,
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
            + sum_by_group(self.by_lower.T, size, *self.limits.lower.entries(one)).T
            + sum_by_group(self.by_upper.T, size, *self.limits.upper.entries(one)).T
        )


def _spread_weight(edges: Array, limits: Limits, law: LocationScale, weight: Array) -> Array:
    """What these rows put in each cell. The host visits only the cells that they reach."""
    first, past = 0, len(edges) - 1
    if on_host() and len(weight):
        first, past = int(limits.lower.cell.min()), int(limits.upper.cell.max()) + 1
    below = _shares_below(edges, limits, law, slice(first, past + 1))
    return xp.pad(xp.diff(below, axis=0) @ weight, (first, len(edges) - 1 - past))


def _shares_below(
    edges: Array, limits: Limits, law: LocationScale, at: slice = slice(None)
) -> Float[Array, "edges n"]:
    lower, upper = map(law.standardize, limits.read(edges))
    return law.noise.truncated_cdf(law.standardize(edges[at, None]), lower, upper)

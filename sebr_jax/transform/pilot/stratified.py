"""The likelihood of rows in strata, each given that it outlived its entry: equation (R16).

A row that is a point counts by its density, and any other by the chance of its interval. Each
stratum's g touches only its own rows, so the information is a block for each, beside the slopes.
"""

import functools
from typing import NamedTuple

from sebr_jax.core.batching import mostly_vectors, reduce_rows
from sebr_jax.core.sums import gram_by_block, sum_by_group
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float
from sebr_jax.core.weighting import gram
from sebr_jax.transform.numerics.noise import SmoothNoise
from sebr_jax.transform.numerics.normal import FAR
from sebr_jax.transform.pilot.stratum_nodes import Reading


class Terms(NamedTuple):
    """The log likelihood of one copy of each row, to second order. Each field is (n, points)."""

    value: Array
    shift: Array
    """Its slope in the row's mean, from the row's own limits."""
    widening: Array
    """Its slope in the width of the interval, with the upper limit held."""
    by_lower: Array
    by_upper: Array
    by_width: Array
    """Its information is a sum of squares, of the changes in the two limits and in the width."""
    hazard: Array
    by_entry: Array
    """The hazard at the row's entry and its slope, which come off the score and the information."""


class StratumRows(NamedTuple):
    """Every leaf has a row for each row of the data. g is in the noise's standard units."""

    X: Float[Array, "n p"]
    weight: Float[Array, " n"]
    is_point: Bool[Array, " n"]
    lower: Reading
    upper: Reading
    width: Reading
    entry: Reading | None
    noise: SmoothNoise

    def terms(self, g: Float[Array, "nodes m"], theta: Float[Array, "p m"]) -> Terms:
        noise, loc, point = self.noise, self.noise.sd * (self.X @ theta), self.is_point[:, None]
        b, width = self.upper.read(g) - loc, self.width.read(g)
        z = noise.interval(xp.where(point, b, self.lower.read(g) - loc), b)
        # A point's density is times the share of exp(g) that its own step adds, as in Breslow's estimate.
        share, left = -xp.expm1(-width), xp.exp(-width)
        value = xp.where(point, noise.log_pdf(b) + xp.log(share), z.log_mass)
        hazard = by_entry = xp.zeros_like(b)
        if self.entry is not None:
            late = noise.interval(self.entry.read(g) - loc, xp.full_like(b, FAR))
            value, hazard, by_entry = value - late.log_mass, late.at_a, late.by_a
        return Terms(
            value=value,
            shift=z.mean,
            widening=xp.where(point, left / share, z.at_a),
            by_lower=xp.where(point, 0, z.by_a),
            by_upper=xp.where(point, z.by_a + z.by_b, z.by_b),
            by_width=xp.where(point, left / (share * share), z.at_a * z.at_b),
            hazard=hazard,
            by_entry=by_entry,
        )

    def terms_at(self, g: Float[Array, "strata size"], theta: Float[Array, " p"]) -> Terms:
        return Terms(*(each[:, 0] for each in self.terms(g.reshape(-1, 1), theta[:, None])))

    def scores(self, terms: Terms) -> list[tuple[Reading, Array]]:
        """Each row's score in g is the sum of these readings times their factors."""
        own = [(self.upper, -terms.shift), (self.width, terms.widening)]
        return own if self.entry is None else [*own, (self.entry, terms.hazard)]


class Information(NamedTuple):
    nodes: Float[Array, "strata size size"]
    cross: Float[Array, "strata size p"]
    slopes: Float[Array, "p p"]


class Sums(NamedTuple):
    value: Float[Array, ""]
    by_nodes: Float[Array, "strata size"]
    by_slopes: Float[Array, " p"]
    information: Information
    """As if every row had been at risk from the start. It is positive."""
    spared: Information | None
    """What delayed entry takes from that."""


def sums(rows: StratumRows, g: Float[Array, "strata size"], theta: Float[Array, " p"]) -> Sums:
    """The log likelihood, with its gradient and its information."""
    block = functools.partial(_sums, g=g, theta=theta)
    return reduce_rows(block, (rows,), mostly_vectors(len(theta)))


def log_likelihoods(rows: StratumRows, g: Float[Array, "nodes m"], theta: Array) -> Array:
    """The value alone, at several points."""

    def block(rows: StratumRows) -> Array:
        value = rows.terms(g, theta).value
        return rows.weight @ xp.where(value > -FAR, value, -FAR)

    return reduce_rows(block, (rows,), g.shape[1])


def _sums(rows: StratumRows, *, g: Array, theta: Array) -> Sums:
    terms, weight, shape = rows.terms_at(g, theta), rows.weight, (len(g), g.shape[1])
    X = rows.noise.sd * rows.X.astype(theta.dtype)

    def information(*limits: tuple[Reading, Array]) -> Information:
        cross = [entry for each, own in limits for entry in each.times(-weight * own)]
        return Information(
            sum(gram_by_block(shape, weight * own, *each.entries) for each, own in limits),  # type: ignore[arg-type]
            sum_by_group(X, g.size, *cross).reshape(*shape, -1),
            gram(X, weight * sum(own for _, own in limits)),
        )

    own = information((rows.lower, terms.by_lower), (rows.upper, terms.by_upper))
    widths = gram_by_block(shape, weight * terms.by_width, *rows.width.entries)
    scores = [entry for each, factor in rows.scores(terms) for entry in each.times(factor)]
    return Sums(
        value=weight @ terms.value,
        by_nodes=sum_by_group(weight[:, None], g.size, *scores).reshape(shape),
        by_slopes=(weight * (terms.shift - terms.hazard)) @ X,
        information=own._replace(nodes=own.nodes + widths),
        spared=None if rows.entry is None else information((rows.entry, terms.by_entry)),
    )

"""The chance that z falls in the order in which y did, between cells of y: equation (R15).

Each cut is the z of one row: below the median the greatest of a cell, and above it the least. So the
cuts need no prior, and integrating them out leaves the chance of that order, exactly. If rows are censored
on one side alone, every cut comes from the row that they are known to lie beyond.

A sampler moves the middle cut and the log widths of the cells, in units of the mean and the sd of F_Z.
Spacings of order statistics are nearly independent, and the model's parameters hardly move these.
"""

import jax
import jax.numpy as jnp
import numpy as np

from sebr_jax.core.records import record
from sebr_jax.core.scans import lookup
from sebr_jax.core.sums import sum_by_group
from sebr_jax.core.tracing import compiled, on_host, on_host_if_concrete, xp
from sebr_jax.core.typing import Array, Bool, Float
from sebr_jax.transform.mixture.distribution_noise import DistributionNoise
from sebr_jax.transform.mixture.latent import LocationScale
from sebr_jax.transform.numerics import normal
from sebr_jax.transform.numerics.noise import SmoothNoise
from sebr_jax.transform.pilot.cells import Cells, Limits, cut_into_cells
from sebr_jax.transform.response.censoring import cumulative
from sebr_jax.transform.response.response import Response

_CUTS_STEP = 8
"""The host pads the cuts to a multiple of this, so that like data sets share a program."""
_ANY_FREEDOM = 1e6
"""Cells are cut as if there were this many degrees of freedom, so that every possible cut is made.
No cut is fitted, so none takes a degree of freedom."""
_GREATEST_STRETCH = 15.0
"""A cell may widen or narrow by a log factor of at most this, which keeps every cut well within `FAR`."""
_PRIME = 65521
_ROUNDINGS = 8
_GREATEST_LOG = 70.0
"""A log density is held within ± this, so that its exponential, and a sum of many such, is within float32."""


@record
class RankLikelihood:
    """The first free value moves the middle cut, and each other the width of the cell of its number."""

    cells: Cells
    limits: Limits
    weight: Float[Array, " n"]
    log_odds: Float[Array, " cuts"]
    """F_Y at the cuts. One that is not used repeats the last that is."""
    count: Float[Array, " cuts+1"]
    """The weight of the rows that lie wholly in each cell."""
    from_below: Bool[Array, " cuts"]
    """Whether a cut is the greatest z of the cell below it, or else the least of that above."""

    @staticmethod
    @on_host_if_concrete
    def of(response: Response) -> "RankLikelihood":
        weight = response.weighting.weight
        cells, limits = cut_into_cells(response, xp.asarray(_ANY_FREEDOM))
        if on_host():
            extra = 0, -len(cells.used) % _CUTS_STEP
            cells = Cells(*(xp.pad(each, extra) for each in cells[:3]))
        size, one = len(cells.used), xp.ones_like(weight)[:, None]
        count = sum_by_group(one, size + 1, (limits.lower.cell, weight * _is_whole(limits)))[:, 0]
        mass = count
        if response.censored is not None:
            sets = response.censored.sets
            border = xp.where(cells.used, cells.border, sets.count)
            mass = xp.diff(cumulative(sets.mass)[xp.append(xp.pad(border, (1, 0)), sets.count)])
        below, above = cumulative(mass)[1:-1], cumulative(mass[::-1])[-2:0:-1]
        from_below = below <= above
        if response.censored is not None:
            from_below = _toward_the_censored(from_below, response, limits)
        # A cut stands in the middle of its own row's jump.
        half = xp.where(count > 0, mass / (2 * xp.maximum(count, 1)), 0)
        moved = xp.where(from_below, -half[:-1], half[1:])
        in_use = xp.minimum(xp.arange(size), cells.used.sum() - 1)
        log_odds = xp.log((below + moved)[in_use] / (above - moved)[in_use])
        return RankLikelihood(cells, limits, weight, log_odds, count, from_below & cells.used)

    @property
    def checksum(self) -> Array:
        """Of the cells of the rows that are present. It is small enough for any precision."""
        cells = (self.limits.lower.cell + self.limits.upper.cell + 1) * (self.weight > 0)
        row = np.arange(1, len(self.weight) + 1, dtype=np.uint32)
        return (cells.astype(np.uint32) * row * row).sum(dtype=np.uint32) % _PRIME

    def cuts(self, law: LocationScale, free: Float[Array, " cuts"]) -> tuple[Array, Array, Array]:
        """The cuts that the free values stand for, the log sd of F_Z, and each cell's log stretch."""
        share, scale = self.weight / self.weight.sum(), law.scale * law.noise.sd
        mean = share @ (law.loc + law.scale * law.noise.mean)
        sd = jnp.sqrt(share @ ((law.loc - share @ law.loc) ** 2 + scale**2))
        score, number = normal.roughly_from_log_odds(self.log_odds), jnp.arange(len(free))
        middle = jnp.maximum((self.cells.used & (self.log_odds <= 0)).sum() - 1, 0)
        # The rows in a cell, or beyond the middle cut, scale each free value to an sd of about 1.
        beyond = self.weight.sum() * jax.nn.sigmoid(-jnp.abs(self.log_odds[middle]))
        moves = self._held(free) / jnp.sqrt(
            jnp.maximum(jnp.where(number > 0, self.count[:-1], beyond), 1)
        )
        log_stretch = jnp.where(self.cells.used & (number > 0), moves, 0)
        widths = jnp.diff(score, prepend=score[:1]) * jnp.exp(log_stretch)
        outward = (number <= number[:, None]).astype(free.dtype) - (number <= middle).astype(
            free.dtype
        )
        return mean + sd * (score[middle] + moves[0] + outward @ widths), jnp.log(sd), log_stretch

    @compiled
    def log_density(self, law: LocationScale, free: Float[Array, " cuts"]) -> Float[Array, ""]:
        """Of the ranks and the free values, over the standard normal density of those."""
        free = self._held(free)
        cuts, log_sd, log_stretch = self.cuts(law, free)
        present, (lower, upper) = self.weight > 0, self.limits.read(self.cells.edges(cuts))
        a = jnp.where(present & (lower > -normal.FAR / 2), law.standardize(lower), -normal.FAR)
        b = jnp.where(present & (upper < normal.FAR / 2), law.standardize(upper), normal.FAR)
        # Rounding must not close a cell.
        b = jnp.maximum(b, a + _ROUNDINGS * jnp.finfo(a.dtype).eps * (1 + jnp.abs(a)))
        log_mass = _log_mass(law.noise, a, b)
        at_cuts = self._log_at_cuts(law, a, b, log_mass) + self._has_row * log_sd
        # Censoring can leave a cell without a row. Its width then has the exponential law of one row's.
        widths = log_stretch - (self.count[:-1] == 0) * jnp.exp(log_stretch)
        by_cut = jnp.where(self.cells.used, at_cuts + widths + free**2 / 2, 0)
        return self.weight @ log_mass + by_cut.sum()

    def _held(self, free: Array) -> Array:
        """Far out, a free value moves nothing, and only its standard normal density is left."""
        limit = _GREATEST_STRETCH * jnp.sqrt(jnp.maximum(self.count[:-1], 1))
        return jnp.clip(free, -limit, limit)

    def _log_at_cuts(
        self, law: LocationScale, a: Array, b: Array, log_mass: Array
    ) -> Float[Array, " cuts"]:
        """The log density that one of its cell's rows lies at each cut, given all rows' cells."""
        cell = self.limits.lower.cell
        end = jnp.where(lookup(jnp.append(self.from_below, False), cell), b, a)
        end = jnp.where(jnp.abs(end) < normal.FAR, end, 0)
        log_at_end = jnp.clip(law.noise.log_pdf(end) - log_mass, -_GREATEST_LOG, _GREATEST_LOG)
        amount = self.weight * _is_whole(self.limits) * jnp.exp(log_at_end) / law.scale
        totals = sum_by_group(amount[:, None], len(self.count), (cell, jnp.ones_like(amount)))[:, 0]
        return jnp.log(jnp.where(self._has_row, self._outer(totals), 1))

    def _outer(self, by_cell: Float[Array, " cuts+1"]) -> Float[Array, " cuts"]:
        """The value of the cell that gives each cut."""
        return jnp.where(self.from_below, by_cell[:-1], by_cell[1:])

    @property
    def _has_row(self) -> Bool[Array, " cuts"]:
        return self.cells.used & (self._outer(self.count) > 0)


def _toward_the_censored(from_below: Array, response: Response, limits: Limits) -> Array:
    """A right-censored row is known to outlast the events before it and no other, so those give the cuts."""
    spanning = ~_is_whole(limits) & response.weighting.present
    on_right, on_left = (
        spanning.any() & (is_open | ~spanning).all()
        for is_open in (response.bounds.open_above, response.bounds.open_below)
    )
    return (from_below | on_right) & ~on_left


def _is_whole(limits: Limits) -> Bool[Array, " n"]:
    if limits.lower.fraction is None:
        return xp.ones(len(limits.lower.cell), bool)
    return limits.lower.cell == limits.upper.cell


def _log_mass(noise: SmoothNoise, a: Array, b: Array) -> Array:
    if isinstance(noise, DistributionNoise):
        return noise.log_mass(a, b)
    return _by_interval(noise, a, b)


@jax.custom_jvp
def _by_interval(noise: SmoothNoise, a: Array, b: Array) -> Array:
    return noise.interval(a, b).log_mass


@_by_interval.defjvp
def _by_interval_jvp(
    primals: tuple[SmoothNoise, Array, Array], tangents: tuple[SmoothNoise, Array, Array]
) -> tuple[Array, Array]:
    z = primals[0].interval(*primals[1:])
    return z.log_mass, z.at_b * tangents[2] - z.at_a * tangents[1]

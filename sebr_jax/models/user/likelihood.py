"""The chance that z falls in the order in which y did, between cells of y: equation (R15).

Each cut is the z of one row: the outermost row, toward the median, of the cell on its outer side.
So the cuts need no prior, and integrating them out leaves the likelihood of the ranks, exactly.
NUTS moves not the cuts but their levels under a rough F_Z, which the model's parameters hardly move.
"""

import os
import jax
import jax.numpy as jnp
import numpy as np

from sebr_jax.core import special
from sebr_jax.core.records import record
from sebr_jax.core.scans import lookup
from sebr_jax.core.sums import sum_by_group
from sebr_jax.core.tracing import on_host, on_host_if_concrete, xp
from sebr_jax.core.typing import Array, Bool, Float, Int
from sebr_jax.transform.mixture.distribution_noise import DistributionNoise
from sebr_jax.transform.mixture.latent import LocationScale
from sebr_jax.transform.numerics import normal
from sebr_jax.transform.numerics.noise import SmoothNoise
from sebr_jax.transform.numerics.roots import increasing_root
from sebr_jax.transform.pilot.cells import Cells, Limits, cut_into_cells
from sebr_jax.transform.response.censoring import cumulative
from sebr_jax.transform.response.nodes import MANY_NODES
from sebr_jax.transform.response.response import Response
from sebr_jax.transform.response.thinning import Thinned, every_row, thin

_CUTS_STEP = 8
"""The host pads the cuts to a multiple of this, so that like data sets share a program."""
_FEW_ROWS, _COARSER = 384, 8
"""F_Z is needed only roughly, so more rows than this are thinned to about 300."""
_LEAST_LOG_DENSITY = -80.0
"""Its exponential is within float32."""
MODE=os.environ.get("MODE","logistic"); H=float(os.environ.get("H",0))


@record
class RankLikelihood:
    cells: Cells
    limits: Limits
    weight: Float[Array, " n"]
    few: Thinned
    share: Float[Array, " cuts+1"]
    """Of F_Y between each cut and the next; 1 for a cell that is not used."""
    count: Float[Array, " cuts+1"]
    """The weight of the rows that lie wholly in each cell."""
    from_below: Bool[Array, " cuts"]
    """Whether a cut is the greatest z of the cell below it, or else the least of that above."""

    @staticmethod
    @on_host_if_concrete
    def of(response: Response) -> "RankLikelihood":
        weight = response.weighting.weight
        cells, limits = cut_into_cells(response, xp.asarray(3.0 * MANY_NODES))
        if on_host():
            cells = _padded(cells, -len(cells.used) % _CUTS_STEP)
        size, one = len(cells.used) + 1, xp.ones_like(weight)[:, None]
        count = sum_by_group(one, size, (limits.lower.cell, weight * _is_whole(limits)))[:, 0]
        mass = count
        if response.censored is not None:
            sets = response.censored.sets
            edges = xp.concatenate([cells.border[:1] * 0, cells.border, sets.count[None]])
            mass = xp.diff(cumulative(sets.mass)[xp.minimum(edges, sets.count)])
        mass = mass / mass.sum()
        from_below = xp.cumsum(mass)[:-1] <= 0.5
        # A cut stands in the middle of its own row's jump.
        half = xp.where(count > 0, mass / (2 * xp.maximum(count, 1)), 0)
        moved = xp.pad(xp.where(from_below, -half[:-1], half[1:]) * cells.used, 1)
        share = xp.where(_cells_used(cells), mass + xp.diff(moved), 1)
        few = every_row(response)
        if len(weight) > _FEW_ROWS:
            few = thin(response, cells.border[:0], _COARSER)
        return RankLikelihood(cells, limits, weight, few, share, count, from_below)

    @property
    def log_odds(self) -> Float[Array, " cuts"]:
        """F_Y at the cuts."""
        return self._log_odds(jnp.where(_cells_used(self.cells), self.share, 0))

    def cuts(self, law: LocationScale, free: Float[Array, " cuts+1"]) -> tuple[Array, Array]:
        """The cuts that the free values stand for, and the log density of the rough F_Z at each."""
        log_odds = self._log_odds(jnp.exp(self._log_shares(free)))
        loc, scale = self.few.take((law.loc, law.scale * law.noise.sd))
        share = self.few.weighting.weight / self.few.weighting.total
        mean = share @ loc
        sd = jnp.sqrt(share @ ((loc - mean) ** 2 + scale**2))
        if MODE=="moments":
            f=lambda l: mean + sd*normal.roughly_from_log_odds(l)
            c,s=jax.jvp(f,(log_odds,),(jnp.ones_like(log_odds),))
            return c, -jnp.log(s) - jnp.abs(log_odds) - 2 * jnp.log1p(jnp.exp(-jnp.abs(log_odds)))
        scale=jnp.sqrt(scale**2+(H*sd)**2)
        side = jnp.where(self.from_below, 1, -1).astype(loc.dtype)
        def tail(c):
            d=side[:,None]*(c[:,None]-loc)/scale
            if MODE=="logistic": return jax.nn.sigmoid(1.7*d) @ share
            d=d*.8; r=jax.lax.rsqrt(1+d*d); s=.5*r*r/(1+jnp.abs(d)*r)
            return jnp.where(d<0,s,1-s) @ share
        def excess(c):
            t=jnp.clip(tail(c),1e-30,1-1e-7)
            return side*jnp.log(t/(1-t))-log_odds
        far=scale.max()*(jnp.abs(log_odds) if MODE=="logistic" else jnp.exp(jnp.abs(log_odds)/2))
        c=increasing_root(excess,mean+sd*normal.roughly_from_log_odds(log_odds),(loc.min()-far,loc.max()+far),0.02*scale.min())
        return c, jnp.log(side*jax.jvp(tail,(c,),(jnp.ones_like(c),))[1]+1e-30)

    def log_density(self, law: LocationScale, free: Float[Array, " cuts+1"]) -> Float[Array, ""]:
        """Of the ranks and the free values, over the standard normal density of those."""
        cuts, log_rough = self.cuts(law, free)
        present, used = self.weight > 0, _cells_used(self.cells)
        lower, upper = self.limits.read(self.cells.edges(cuts))
        a = jnp.where(present & (lower > -normal.FAR / 2), law.standardize(lower), -normal.FAR)
        b = jnp.where(present & (upper < normal.FAR / 2), law.standardize(upper), normal.FAR)
        log_mass = _log_mass(law.noise, a, b)

        # Any of a cell's rows may be the one at its cut.
        cell, at_top = self.limits.lower.cell, jnp.append(self.from_below, False)
        end = jnp.where(lookup(at_top, cell), b, a)
        end = jnp.where(jnp.abs(end) < normal.FAR, end, 0)
        log_at_end = jnp.maximum(law.noise.log_pdf(end) - log_mass, _LEAST_LOG_DENSITY)
        amount = self.weight * _is_whole(self.limits) * jnp.exp(log_at_end) / law.scale
        totals = sum_by_group(amount[:, None], len(used), (cell, jnp.ones_like(amount)))[:, 0]
        log_shares = self._log_shares(free)
        at_cut, count, log_share = (
            jnp.where(self.from_below, each[:-1], each[1:])
            for each in (totals, self.count, log_shares)
        )
        # A cell that holds no whole row has a quarter of one, so that it does not close.
        own = self.cells.used & (count > 0)
        by_cut = jnp.where(own, jnp.log(jnp.where(own, at_cut, 1)) - log_rough, -0.75 * log_share)
        jacobian = jnp.where(used, log_shares + free**2 / 2, 0).sum()
        # The shares do not change along one direction, which keeps its standard normal law.
        idle = jnp.where(used, self._root_count, 0)
        return (
            self.weight @ log_mass
            + jnp.where(self.cells.used, by_cut, 0).sum()
            + jacobian
            - (idle @ free) ** 2 / (2 * idle @ idle)
        )

    @property
    def _root_count(self) -> Float[Array, " cuts+1"]:
        return jnp.sqrt(jnp.maximum(self.count, 1))

    def _log_shares(self, free: Array) -> Array:
        """A Dirichlet's log share has about the sd 1/√count, so the free values have about 1."""
        logits = jnp.log(self.share) + free / self._root_count
        return jax.nn.log_softmax(jnp.where(_cells_used(self.cells), logits, -normal.FAR))

    def _log_odds(self, shares: Array) -> Array:
        """Each tail is summed from its own end. A cut that is not used repeats the last that is."""
        number = jnp.minimum(jnp.arange(len(self.cells.used)), self.cells.used.sum() - 1)
        is_below = (jnp.arange(len(shares)) <= number[:, None]).astype(shares.dtype)
        return jnp.log((is_below @ shares) / ((1 - is_below) @ shares))


def _is_whole(limits: Limits) -> Bool[Array, " n"]:
    if limits.lower.fraction is None:
        return xp.ones(len(limits.lower.cell), bool)
    return limits.lower.cell == limits.upper.cell


def _cells_used(cells: Cells) -> Bool[Array, " cuts+1"]:
    return xp.concatenate([xp.ones(1, bool), cells.used])


def _padded(cells: Cells, extra: int) -> Cells:
    last = np.iinfo(np.int32).max
    return Cells(
        border=xp.pad(cells.border, (0, extra), constant_values=last),
        score=xp.pad(cells.score, (0, extra)),
        used=xp.pad(cells.used, (0, extra)),
    )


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

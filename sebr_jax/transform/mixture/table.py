"""Invert F_Z for thousands of draws at once.

The components are the same in every draw, so their CDFs are tabulated once, and all draws' F_Z
are one matrix product. Levels are log odds throughout: float32 cannot hold 1 − 1e-8.
"""

import numpy as np

from sebr_jax.core.batching import by_rows
from sebr_jax.core.records import record
from sebr_jax.core.scans import lookup, running_max, running_sum, search_sorted
from sebr_jax.core.special import safe_ratio, sign_of
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float
from sebr_jax.transform.mixture.latent import Latent
from sebr_jax.transform.numerics import cubic
from sebr_jax.transform.numerics.interpolation import Interpolation
from sebr_jax.transform.numerics.search import find_cell, pick

_EVEN_WITHIN = 3
"""The grid is evenly spaced within this many times the components' resolution of any component's mean."""
_LONGEST = 1e18
"""A length is capped at this before it is squared, so that the square is finite in float32."""
_LEAST_MASS = 1e-35
"""A tail's mass is at least this, so that its log is finite in float32."""
_NEGLIGIBLE = 1e-30
"""One component's tail counts as zero below this. Times a weight it could be subnormal,
and processors are slow on such numbers."""
_FEW_ROWS, _COARSE_GRID, _FINE_GRID = 256, 128, 256
"""Up to this many rows, the table has the coarse number of points, and otherwise the fine one,
since the bootstrap's spread shrinks with more rows."""


def grid_size(n: int) -> int:
    """Enough points to keep the error of interpolation far below the bootstrap's own spread."""
    return _COARSE_GRID if n <= _FEW_ROWS else _FINE_GRID


def place_grid(latent: Latent) -> Float[Array, " grid"]:
    """Points evenly spaced near any component, and geometrically across gaps and tails.

    They are even in the arcsinh of the distance from the nearest mean. It is written out, like the
    sinh, because XLA's own take two or three kernels each.
    """
    unit = _EVEN_WITHIN * latent.resolution()
    lower, upper = latent.reach()
    anchors = xp.sort(latent.loc, stable=False)
    # Each anchor stands for the stretch up to halfway to the next, and the outer ones for the tails.
    lengths = (
        xp.concatenate([anchors[:1] - lower, xp.diff(anchors) / 2, upper - anchors[-1:]]) / unit
    )
    warped = xp.log(lengths + xp.sqrt(1 + xp.minimum(lengths, _LONGEST) ** 2))
    marks = 2 * running_sum(warped[:-1]) - warped[0]
    even = (marks[-1] + warped[-1]) * np.linspace(
        0, 1, grid_size(len(anchors)), dtype=anchors.dtype
    )
    nearest = search_sorted(marks[1:] - warped[1:-1], even, side="right")
    growth = xp.exp(even - lookup(marks, nearest))
    return lookup(anchors, nearest) + unit * (growth - 1 / growth) / 2


def without_dust(tails: Array) -> Array:
    return xp.where(tails < _NEGLIGIBLE, 0, tails)


def to_log_odds(smaller_tail: Float[Array, "points draws"], upper: Bool[Array, " points"]) -> Array:
    """The log odds of a CDF, from the mass above each point where `upper`, else below it."""
    mass = xp.clip(smaller_tail, _LEAST_MASS, 1 - np.finfo(smaller_tail.dtype).eps)
    return sign_of(~upper[:, None], mass.dtype) * xp.log(mass / (1 - mass))


@record
class Mixture:
    """F_Z on a grid, under one or several sets of weights."""

    grid: Float[Array, " grid"]
    log_odds: Float[Array, "grid draws"]

    def invert(self, log_odds: Float[Array, "knots draws"]) -> Float[Array, "knots draws"]:
        """F_Z⁻¹, by a monotone cubic through the four nearest points."""
        cell = find_cell(self.log_odds, log_odds, axis=0)
        runs, rises = xp.diff(self.log_odds, axis=0), xp.diff(self.grid)
        slopes = cubic.knot_slopes(runs.T, rises[None]).T
        start, run, a, b = (
            pick(each, cell, 0) for each in (self.log_odds[:-1], runs, slopes[:-1], 2 - slopes[1:])
        )
        t = xp.clip(safe_ratio(log_odds - start, run), 0, 1)
        return lookup(self.grid[:-1], cell) + lookup(rises, cell) * cubic.height(t, a, b)

    def quantiles(self, log_odds: Float[Array, " knots"]) -> Float[Array, " knots"]:
        """F_Z⁻¹ at increasing levels, for one set of weights. It does not fall by rounding."""
        return running_max(by_rows(lambda part: self.invert(part[:, None])[:, 0], (log_odds,)))

    def log_odds_at(self, t: Array) -> Array:
        return Interpolation.of(xp.clip(t, self.grid[0], self.grid[-1]), self.grid).read(
            self.log_odds
        )[:, 0]


@record
class Table:
    """Each component's smaller tail at each point of a grid."""

    grid: Float[Array, " grid"]
    upper: Bool[Array, " grid"]
    tails: Float[Array, "grid n"]

    @classmethod
    def of(cls, latent: Latent, weight: Float[Array, " n"]) -> "Table":
        return cls.on(
            latent.grid() if hasattr(latent, "grid") else place_grid(latent), latent, weight
        )

    @classmethod
    def on(cls, grid: Float[Array, " grid"], latent: Latent, weight: Float[Array, " n"]) -> "Table":
        upper = grid > latent.loc @ weight / weight.sum()
        return cls(grid, upper, without_dust(latent.tail(grid[:, None], upper[:, None])))

    def mix(self, weights: Float[Array, "n draws"]) -> Mixture:
        mass = self.tails @ weights / weights.sum(axis=0)
        return Mixture(self.grid, to_log_odds(mass, self.upper))

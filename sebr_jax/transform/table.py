"""Invert F_Z for thousands of draws at once.

The components are the same in every draw, so their CDFs are tabulated once, and all draws' F_Z
are one matrix product. Levels are log odds throughout: float32 cannot hold 1 − 1e-8.
"""

import numpy as np

from sebr_jax.core.batching import by_rows
from sebr_jax.core.records import record
from sebr_jax.core.special import running_max, safe_ratio, sign_of
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float
from sebr_jax.core.workarounds import running_sum
from sebr_jax.transform import cubic
from sebr_jax.transform.latent import Latent
from sebr_jax.transform.search import find_cell, lookup, pick

_EVEN_WITHIN = 3
"""The grid is even within this many of the components' resolutions from any of them."""
_LEAST_MASS = 1e-35
"""Its log is finite in float32."""
_NEGLIGIBLE = 1e-30
"""Of one component's tail. Times a weight it could be subnormal, and processors are slow on those."""
_FEW_ROWS, _COARSE_GRID, _FINE_GRID = 256, 128, 256
"""The bootstrap's spread shrinks with more rows, so they need the finer grid."""


def grid_size(n: int) -> int:
    """Enough points to keep the error of interpolation far below the bootstrap's own spread."""
    return _COARSE_GRID if n <= _FEW_ROWS else _FINE_GRID


def place_grid(latent: Latent) -> Float[Array, " grid"]:
    """Points evenly spaced near any component, and geometrically across gaps and tails."""
    unit = _EVEN_WITHIN * latent.resolution()
    lower, upper = latent.reach()
    anchors = xp.sort(latent.loc, stable=False)
    gaps = 2 * xp.arcsinh(xp.diff(anchors, prepend=anchors[:1]) / (2 * unit))
    marks = running_sum(gaps)
    start = xp.arcsinh((lower - anchors[0]) / unit)
    stop = marks[-1] + xp.arcsinh((upper - anchors[-1]) / unit)
    even = start + (stop - start) * np.linspace(0, 1, grid_size(len(anchors)), dtype=anchors.dtype)
    nearest = find_cell(xp.append(marks - gaps / 2, marks[-1:]), even, axis=0)
    return lookup(anchors, nearest) + unit * xp.sinh(even - lookup(marks, nearest))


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
        around = [xp.clip(cell + offset, 0, len(self.grid) - 1) for offset in (-1, 0, 1, 2)]
        x = [pick(self.log_odds, index, 0) for index in around]
        y = [lookup(self.grid, index) for index in around]
        before, own, after = ((x[k + 1] - x[k], y[k + 1] - y[k]) for k in range(3))
        a, b = cubic.knot_slope(*before, *own), 2 - cubic.knot_slope(*own, *after)
        t = xp.clip(safe_ratio(log_odds - x[1], own[0]), 0, 1)
        return y[1] + own[1] * cubic.height(t, a, b)

    def quantiles(self, log_odds: Float[Array, " knots"]) -> Float[Array, " knots"]:
        """F_Z⁻¹ at increasing levels, for one set of weights. It does not fall by rounding."""
        return running_max(by_rows(lambda part: self.invert(part[:, None])[:, 0], (log_odds,)))

    def log_odds_at(self, t: Array) -> Array:
        return xp.interp(t, self.grid, self.log_odds[:, 0])


@record
class Table:
    """Each component's smaller tail at each point of a grid."""

    grid: Float[Array, " grid"]
    upper: Bool[Array, " grid"]
    tails: Float[Array, "grid n"]

    @classmethod
    def of(cls, latent: Latent, weight: Float[Array, " n"]) -> "Table":
        grid = latent.grid() if hasattr(latent, "grid") else place_grid(latent)
        upper = grid > latent.loc @ weight / weight.sum()
        return cls(grid, upper, without_dust(latent.tail(grid[:, None], upper[:, None])))

    def mix(self, weights: Float[Array, "n draws"]) -> Mixture:
        mass = self.tails @ weights / weights.sum(axis=0)
        return Mixture(self.grid, to_log_odds(mass, self.upper))

"""Invert F_Z for thousands of draws at once.

The components are the same in every draw, so their CDFs are tabulated once, and all draws' F_Z
are one matrix product. Levels are log odds throughout: float32 cannot hold 1 − 1e-8.
"""

import jax.numpy as jnp
from jax import lax

from sebr_jax.core.records import record
from sebr_jax.core.typing import Array, Bool, Float
from sebr_jax.transform import cubic
from sebr_jax.transform.latent import Latent
from sebr_jax.transform.search import find_cell, pick


def grid_size(n: int) -> int:
    return 128 if n <= 64 else 256


def _place_grid(latent: Latent, size: int) -> Float[Array, " size"]:
    """Nodes evenly spaced near any component, and geometrically across gaps and tails."""
    unit, (lower, upper) = 3 * latent.resolution(), latent.reach()
    anchors = lax.sort(latent.loc, is_stable=False)
    halves = jnp.arcsinh(jnp.diff(anchors) / (2 * unit))
    marks = jnp.concatenate([jnp.zeros(1, anchors.dtype), jnp.cumsum(2 * halves)])
    start = jnp.arcsinh((lower - anchors[0]) / unit)
    stop = marks[-1] + jnp.arcsinh((upper - anchors[-1]) / unit)
    even = start + (stop - start) * jnp.linspace(0, 1, size, dtype=anchors.dtype)
    nearest = jnp.searchsorted(marks[:-1] + halves, even)
    return anchors[nearest] + unit * jnp.sinh(even - marks[nearest])


@record
class Table:
    """Each component's smaller tail at each node."""

    grid: Float[Array, " nodes"]
    upper: Bool[Array, " nodes"]
    tails: Float[Array, "nodes n"]

    def invert(
        self, log_odds: Float[Array, "knots draws"], weights: Float[Array, "n draws"] | None
    ) -> Float[Array, "knots draws"]:
        """F_Z⁻¹ under each column of weights, or under equal weights."""
        if weights is None:
            mass = self.tails.mean(axis=1, keepdims=True)
        else:
            mass = self.tails @ weights / weights.sum(axis=0)
        limits = jnp.finfo(mass.dtype)
        mass = jnp.clip(mass, 1e-35, 1 - limits.eps)
        levels = jnp.where(self.upper[:, None], -1, 1) * jnp.log(mass / (1 - mass))
        run, rise = jnp.diff(levels, axis=0), jnp.diff(self.grid)
        a, b = cubic.end_slopes(run, rise[:, None], axis=0)
        cell = find_cell(levels, log_odds, axis=0)
        t = cubic.safe_ratio(log_odds - pick(levels, cell, 0), pick(run, cell, 0))
        share = cubic.height(jnp.clip(t, 0, 1), pick(a, cell, 0), pick(b, cell, 0))
        return pick(self.grid[:, None], cell, 0) + share * pick(rise[:, None], cell, 0)


def tabulate(latent: Latent) -> Table:
    grid = _place_grid(latent, grid_size(len(latent.loc)))
    upper = grid > latent.loc.mean()
    return Table(grid, upper, latent.tail(grid[:, None], upper[:, None]))

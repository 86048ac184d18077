"""Invert F_Z for thousands of draws at once.

The components are the same in every draw, so their CDFs are tabulated once, and all draws' F_Z
are one matrix product. Levels are log odds throughout: float32 cannot hold 1 − 1e-8.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from sebr_jax.core.records import record
from sebr_jax.core.typing import Array, Bool, Float
from sebr_jax.transform import cubic
from sebr_jax.transform.latent import Latent
from sebr_jax.transform.search import find_cell, lookup, pick
from sebr_jax.transform.sums import running_sum


def grid_size(n: int) -> int:
    return 128 if n <= 256 else 256


def place_grid(latent: Latent) -> Float[Array, " nodes"]:
    """Nodes evenly spaced near any component, and geometrically across gaps and tails."""
    unit, (lower, upper) = 3 * latent.resolution(), latent.reach()
    anchors = lax.sort(latent.loc, is_stable=False)
    gaps = 2 * jnp.arcsinh(jnp.diff(anchors, prepend=anchors[:1]) / (2 * unit))
    marks = running_sum(gaps)
    start = jnp.arcsinh((lower - anchors[0]) / unit)
    stop = marks[-1] + jnp.arcsinh((upper - anchors[-1]) / unit)
    even = start + (stop - start) * np.linspace(0, 1, grid_size(len(anchors)), dtype=anchors.dtype)
    nearest = find_cell(jnp.append(marks - gaps / 2, jnp.inf), even, axis=0)
    return lookup(anchors, nearest) + unit * jnp.sinh(even - lookup(marks, nearest))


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
            mass = self.tails @ (weights / weights.sum(axis=0))
        limits = jnp.finfo(mass.dtype)
        mass = jnp.clip(mass, 1e-35, 1 - limits.eps)
        levels = jnp.where(self.upper[:, None], -1, 1) * jnp.log(mass / (1 - mass))
        cell = find_cell(levels, log_odds, axis=0)
        around = [jnp.clip(cell + offset, 0, len(levels) - 1) for offset in (-1, 0, 1, 2)]
        x, y = [pick(levels, i, 0) for i in around], [lookup(self.grid, i) for i in around]
        before, own, after = ((x[k + 1] - x[k], y[k + 1] - y[k]) for k in range(3))
        a, b = cubic.knot_slope(*before, *own), 2 - cubic.knot_slope(*own, *after)
        t = jnp.clip(cubic.safe_ratio(log_odds - x[1], own[0]), 0, 1)
        return y[1] + own[1] * cubic.height(t, a, b)


def tabulate(latent: Latent, grid: Float[Array, " nodes"] | None = None) -> Table:
    grid = place_grid(latent) if grid is None else grid
    upper = grid > latent.loc.mean()
    return Table(grid, upper, latent.tail(grid[:, None], upper[:, None]))

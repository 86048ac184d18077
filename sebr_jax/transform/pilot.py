"""The pilot: alternate between g at its point estimate and a regression on g(y)."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri

from sebr_jax.core.records import record
from sebr_jax.core.typing import Array, Bool, Float, Int
from sebr_jax.transform.latent import Latent, NormalLatent, Truncatable
from sebr_jax.transform.ranks import Ranks
from sebr_jax.transform.sensitivity import Sensitivity
from sebr_jax.transform.table import grid_size, place_grid, tabulate

State = TypeVar("State")

MAX_PASSES = 200
TOLERANCE = 1e-3


@record
class Pilot:
    latent: Latent
    """The components of F_Z."""
    grid: Float[Array, " nodes"] | None = None
    """The nodes of their table, if they have been placed already."""
    ties: Truncatable | None = None
    """The law from which a tied row draws its z. Without one, it takes a fixed inner point."""
    sensitivity: Sensitivity | None = None
    """The pilot's own uncertainty, where the draws carry it."""


def point_estimate(
    ranks: Ranks, latent: Latent, grid: Array | None = None
) -> Float[Array, " knots"]:
    """g at the knots under equal weights."""
    return tabulate(latent, grid).invert(ranks.equal_log_odds, None)[:, 0]


def normal_scores(ranks: Ranks) -> Float[Array, " knots"]:
    """g at the knots when F_Z is standard normal."""
    log_odds = ranks.equal_log_odds[:, 0]
    return -jnp.sign(log_odds) * ndtri(jax.nn.sigmoid(-jnp.abs(log_odds)))


class Passes(NamedTuple):
    """A regression's law of Z, and the g and z that follow from it."""

    law: NormalLatent
    grid: Float[Array, " nodes"]
    knots: Float[Array, " knots"]
    z: Float[Array, " n"]
    hidden: Float[Array, " n"]
    """The variance of z given y, which is zero except in tied rows."""
    state: Any
    number: Int[Array, ""]
    change: Float[Array, ""]

    @property
    def converged(self) -> Bool[Array, ""]:
        return self.change < TOLERANCE

    @property
    def pilot(self) -> Pilot:
        return Pilot(self.law, self.grid, ties=self.law)


def iterate(
    ranks: Ranks,
    regress: Callable[[State, Array, Array], tuple[State, NormalLatent]],
    state: State,
    max_passes: int,
    start: Latent | None = None,
    follow: bool = True,
) -> Passes:
    """Repeat `regress(state, z, hidden)` and z = F_Z⁻¹(F_Y(y)) until the fit stops moving.

    F_Z is at first the mixture of `start`, or standard normal, and stays so unless it is to
    `follow` the regression.
    """

    def one_pass(old: Passes) -> Passes:
        state, law = regress(old.state, old.z, old.hidden)
        grid = place_grid(law) if follow else old.grid
        knots = point_estimate(ranks, law, grid) if follow else old.knots
        z, hidden = ranks.rows(knots), old.hidden
        if ranks.refined:
            mean, variance = law.truncated_moments(*ranks.intervals(knots))
            z, hidden = jnp.where(ranks.tied, mean, z), jnp.where(ranks.tied, variance, 0)
        change = jnp.std((law.loc - old.law.loc) / law.scale)
        # The first pass has nothing to be compared with.
        return Passes(
            law, grid, knots, z, hidden, state, old.number + 1, change + (old.number == 0)
        )

    def unfinished(now: Passes) -> Array:
        # A NaN also ends the loop, so a bad data set does not hold up its stack.
        return (now.change >= TOLERANCE) & (now.number < max_passes)

    knots = normal_scores(ranks) if start is None else point_estimate(ranks, start)
    z = ranks.rows(knots)
    zeros, grid = jnp.zeros_like(z), jnp.zeros(grid_size(len(z)), z.dtype)
    first = Passes(
        NormalLatent(zeros, zeros),
        grid,
        knots,
        z,
        zeros,
        state,
        jnp.int32(0),
        jnp.ones((), z.dtype),
    )
    return lax.while_loop(unfinished, one_pass, first)

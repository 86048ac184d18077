"""The pilot: alternate between g at its point estimate and a regression on g(y)."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax

from sebr_jax.core.records import record
from sebr_jax.core.typing import Array, Bool, Float, Int
from sebr_jax.transform.latent import Latent, NormalLatent, Truncatable
from sebr_jax.transform.ranks import Ranks
from sebr_jax.transform.sensitivity import Sensitivity
from sebr_jax.transform.table import tabulate

State = TypeVar("State")

MAX_PASSES = 200
TOLERANCE = 1e-3


@record
class Pilot:
    latent: Latent
    """The components of F_Z."""
    ties: Truncatable | None = None
    """The law from which a tied row draws its z. Without one, it takes a fixed inner point."""
    sensitivity: Sensitivity | None = None
    """The pilot's own uncertainty, where the draws carry it."""


def point_estimate(ranks: Ranks, latent: Latent) -> Float[Array, "knots 1"]:
    """g at the knots under equal weights."""
    equal = jnp.ones_like(ranks.fraction)[:, None]
    return tabulate(latent).invert(ranks.log_odds(equal), None)


def expected_latents(
    ranks: Ranks, knots: Float[Array, "knots 1"], law: NormalLatent
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The mean and variance of each z given y, which are not trivial only in tied rows."""
    z = ranks.rows(knots)[:, 0]
    if not ranks.refined:
        return z, jnp.zeros_like(z)
    lower, upper = ranks.intervals(knots)
    mean, variance = law.truncated_moments(lower[:, 0], upper[:, 0])
    return jnp.where(ranks.tied, mean, z), jnp.where(ranks.tied, variance, 0)


class Passes(NamedTuple):
    law: NormalLatent
    state: Any
    count: Int[Array, ""]
    change: Float[Array, ""]

    @property
    def converged(self) -> Bool[Array, ""]:
        return self.change < TOLERANCE


def iterate(
    ranks: Ranks,
    regress: Callable[[State, Array, Array], tuple[State, NormalLatent]],
    state: State,
    start: NormalLatent,
    max_passes: int,
    mixture: Latent | None = None,
) -> Passes:
    """Repeat z = F_Z⁻¹(F_Y(y)) and `regress(state, z, variance of z)` until the fit stops moving.

    F_Z follows the regression, unless a fixed `mixture` is given.
    """
    fixed_knots = None if mixture is None else point_estimate(ranks, mixture)

    def one_pass(old: Passes) -> Passes:
        knots = point_estimate(ranks, old.law) if fixed_knots is None else fixed_knots
        state, law = regress(old.state, *expected_latents(ranks, knots, old.law))
        change = jnp.std((law.loc - old.law.loc) / law.scale)
        return Passes(law, state, old.count + 1, change)

    def unfinished(now: Passes) -> Array:
        # A NaN also ends the loop, so a bad data set does not hold up its stack.
        return (now.change >= TOLERANCE) & (now.count < max_passes)

    first = Passes(start, state, jnp.int32(0), jnp.asarray(jnp.inf, start.loc.dtype))
    return lax.while_loop(unfinished, one_pass, first)

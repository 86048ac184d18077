"""The pilot: a first fit that gives the law of each z, from which F_Z is mixed."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from sebr_jax.core import flow, special
from sebr_jax.core.records import record, static
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float, Int
from sebr_jax.transform.latent import Latent, NormalLatent, Truncatable, UnitNormalLatent
from sebr_jax.transform.lattice import unit_mixture
from sebr_jax.transform.redistribution import Guess
from sebr_jax.transform.response import Response
from sebr_jax.transform.shocks import Shocks
from sebr_jax.transform.table import Mixture, Table

State = TypeVar("State")

MAX_PASSES = 200
TOLERANCE = 1e-3
"""In noise sd, the root mean square change of the fit below which the passes have converged."""


@record
class Pilot:
    latent: Latent
    """The components of F_Z."""
    ties: Truncatable | None = None
    """The law from which a row that is an interval draws its z."""
    shocks: Shocks | None = None
    """The pilot's own uncertainty, where the draws carry it. `latent` must then be normal."""
    state: Any = None
    """What the model keeps for its step."""
    reports: dict[str, Array] = dataclasses.field(default_factory=dict)
    pool: bool = static(default=True)
    """Whether a tied row that counts w times gives the mean of w draws of z, or else one draw."""
    guess: Guess | None = None
    """Its own g, which with censored rows saves a search for it."""


def mixture(response: Response, latent: Latent) -> Mixture:
    """F_Z under the rows' own weights."""
    weight = response.weighting.weight
    if isinstance(latent, UnitNormalLatent):
        return unit_mixture(latent.loc, weight)
    return Table.of(latent, weight).mix(weight[:, None])


def point_estimate(response: Response, latent: Latent) -> Float[Array, " knots"]:
    """g at the knots under the rows' own weights."""
    return mixture(response, latent).quantiles(response.marginal.log_odds)


def normal_scores(response: Response) -> Float[Array, " knots"]:
    """g at the knots when F_Z is standard normal."""
    log_odds = response.marginal.log_odds
    return -xp.sign(log_odds) * special.ndtri(special.expit(-xp.abs(log_odds)))


def expected_z(response: Response, knots: Array, law: NormalLatent) -> tuple[Array, Array]:
    """The mean and variance of each z given y. The variance is zero except in an interval."""
    bounds = response.bounds
    exact = xp.stack([knots[bounds.lower], xp.zeros_like(law.loc)], axis=1)

    def moments(law: NormalLatent, lower: Array, upper: Array) -> Array:
        return xp.stack(law.truncated_moments(lower, upper), axis=1)

    both = flow.replace_rows(exact, bounds.is_interval, moments, law, *bounds.limits(knots))
    return both[:, 0], both[:, 1]


class Passes(NamedTuple):
    """A regression's law of Z, and the g and z that follow from it."""

    law: NormalLatent
    knots: Float[Array, " knots"]
    z: Float[Array, " n"]
    hidden: Float[Array, " n"]
    """The variance of z given y."""
    state: Any
    number: Int[Array, ""]
    change: Float[Array, ""]

    @property
    def converged(self) -> Bool[Array, ""]:
        return self.change < TOLERANCE

    @property
    def reports(self) -> dict[str, Array]:
        return {"pilot_passes": self.number, "pilot_converged": self.converged}


def iterate(
    response: Response,
    regress: Callable[[State, Array, Array], tuple[State, NormalLatent]],
    state: State,
    max_passes: int,
    fixed: Latent | None = None,
) -> Passes:
    """Repeat `regress(state, z, hidden)` and z = F_Z⁻¹(F_Y(y)) until the fit stops moving.

    F_Z is at first standard normal and then follows the regression, unless it is `fixed`.
    """
    weighting = response.weighting

    def one_pass(old: Passes) -> Passes:
        state, law = regress(old.state, old.z, old.hidden)
        knots = point_estimate(response, law) if fixed is None else old.knots
        z, hidden = expected_z(response, knots, law)
        moved = weighting.center((law.loc - old.law.loc) / law.scale)[1]
        change = xp.sqrt(moved @ moved / weighting.total)
        # The first pass has nothing to be compared with.
        change = xp.where(old.number == 0, change + 1, change)
        return Passes(law, knots, z, hidden, state, number=old.number + 1, change=change)

    def unfinished(now: Passes) -> Array:
        # A NaN also ends the loop, so a bad data set does not hold up its stack.
        return (now.change >= TOLERANCE) & (now.number < max_passes)

    knots = normal_scores(response) if fixed is None else point_estimate(response, fixed)
    z = response.bounds.middle(knots)
    zeros = xp.zeros_like(z)
    first = Passes(
        law=NormalLatent(zeros, zeros),
        knots=knots,
        z=z,
        hidden=zeros,
        state=state,
        number=xp.zeros((), np.int32),
        change=xp.ones((), z.dtype),
    )
    return flow.while_loop(unfinished, one_pass, first)

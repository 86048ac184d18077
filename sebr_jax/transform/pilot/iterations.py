"""Pilots that alternate between a regression on z and z = F_Z⁻¹(F_Y(y))."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from sebr_jax.core import flow
from sebr_jax.core.scans import lookup
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float, Int
from sebr_jax.transform.mixture.estimate import point_estimate
from sebr_jax.transform.mixture.latent import Latent, LocationScale
from sebr_jax.transform.numerics import normal
from sebr_jax.transform.response.response import Response

State = TypeVar("State")

PUBLISHED_PASSES = 2
MAX_ITERATIONS = 200
TOLERANCE = 1e-3
"""The passes have converged once the fit changes by a root mean square of less than this many noise sd."""


def normal_scores(response: Response) -> Float[Array, " knots"]:
    """g at the knots when F_Z is standard normal."""
    return normal.from_log_odds(response.marginal.log_odds)


def published_z(response: Response, regress: Callable[[Array], LocationScale]) -> Array:
    """z for the paper's pilot: the normal scores of y, improved by one regression on them."""
    knot = response.bounds.lower
    law = regress(lookup(normal_scores(response), knot))
    return lookup(point_estimate(response, law), knot)


def expected_z(response: Response, knots: Array, law: LocationScale) -> tuple[Array, Array]:
    """The mean and variance of each z given y. The variance is zero except in an interval."""
    bounds = response.bounds
    exact = xp.stack([knots[bounds.lower], xp.zeros_like(law.loc)], axis=1)

    def moments(law: LocationScale, lower: Array, upper: Array) -> Array:
        return xp.stack(law.truncated_moments(lower, upper), axis=1)

    both = flow.replace_rows(exact, bounds.is_interval, moments, law, *bounds.limits(knots))
    return both[:, 0], both[:, 1]


class Iterations(NamedTuple, Generic[State]):
    """A regression's law of Z, and the g and z that follow from it."""

    law: LocationScale
    knots: Float[Array, " knots"]
    z: Float[Array, " n"]
    variance: Float[Array, " n"]
    """The variance of z given y."""
    state: State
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
    regress: Callable[[State, Array, Array], tuple[State, LocationScale]],
    state: State,
    max_passes: int,
    fixed: Latent | None = None,
) -> Iterations[State]:
    """Repeat `regress(state, z, variance)` and z = F_Z⁻¹(F_Y(y)) until the fit stops moving.

    F_Z is at first standard normal and then follows the regression, unless it is `fixed`.
    """
    weighting = response.weighting

    def one_pass(old: Iterations[State]) -> Iterations[State]:
        state, law = regress(old.state, old.z, old.variance)
        knots = point_estimate(response, law) if fixed is None else old.knots
        z, variance = expected_z(response, knots, law)
        moved = weighting.center((law.loc - old.law.loc) / law.scale)[1]
        change = xp.sqrt(moved @ moved / weighting.total)
        # The first pass has nothing to be compared with.
        change = xp.where(old.number == 0, change + 1, change)
        return Iterations(law, knots, z, variance, state, number=old.number + 1, change=change)

    def unfinished(now: Iterations[State]) -> Array:
        # A NaN also ends the loop, so a bad data set does not hold up its stack.
        return (now.change >= TOLERANCE) & (now.number < max_passes)

    knots = normal_scores(response) if fixed is None else point_estimate(response, fixed)
    z = response.bounds.middle(knots)
    zeros = xp.zeros_like(z)
    first = Iterations(
        law=LocationScale(zeros, zeros),
        knots=knots,
        z=z,
        variance=zeros,
        state=state,
        number=xp.zeros((), np.int32),
        change=xp.ones((), z.dtype),
    )
    return flow.while_loop(unfinished, one_pass, first)

"""The kinds of pilot. A pilot is a first fit that gives the law of each z, from which F_Z is mixed.

Pilot                   a point estimate; a regression on z follows
├── PosteriorPilot      an approximate posterior, about its mode
│   ├── RegressionPilot     a regression on z follows
│   └── FinalPilot          it is the posterior of f
└── DrawnPilot          the posterior of f and g together, as draws
StratifiedPilot         the posterior of f and of each stratum's g, about their mode
"""

import dataclasses
from typing import Generic, TypeVar, cast

from sebr_jax.core.typing import Array, Bool, Float
from sebr_jax.transform.mixture.latent import Latent, LocationScale, Truncatable
from sebr_jax.transform.pilot.cells import Cuts
from sebr_jax.transform.pilot.sandwich import Sandwich
from sebr_jax.transform.pilot.uncertainty import (
    DeviationLaw,
    Jacobian,
    LeastSquares,
    LinearJacobian,
)
from sebr_jax.transform.pilot.unit_scores import UnitScores

State = TypeVar("State", covariant=True)
Other = TypeVar("Other")


@dataclasses.dataclass(frozen=True)
class Pilot(Generic[State]):
    """A point estimate, under which each draw inverts F_Z."""

    latent: Latent
    """The components of F_Z."""
    state: State
    """What the model keeps for its step."""
    _: dataclasses.KW_ONLY
    ties: LocationScale | None = None
    """The law from which a row that is an interval draws its z, if it is not `latent`."""
    reports: dict[str, Array] = dataclasses.field(default_factory=dict)
    pool: bool = True
    """Whether a tied row that counts w times gives the mean of w draws of z, or else one draw."""
    cuts: Cuts | None = None
    """Its own g, which with censored rows saves a search for it."""

    @property
    def row_law(self) -> Truncatable:
        """The law of each z given its own row's fit."""
        return cast(Truncatable, self.latent) if self.ties is None else self.ties

    def with_state(self, state: Other) -> "Pilot[Other]":
        """A pilot of the same kind."""
        return dataclasses.replace(cast(Pilot[Other], self), state=state)


@dataclasses.dataclass(frozen=True)
class PosteriorPilot(Pilot[State]):
    """A mode, and the law of a deviation from it, in which g is nearly linear."""

    latent: LocationScale
    _: dataclasses.KW_ONLY
    jacobian: Jacobian
    deviations: DeviationLaw | None = None
    """None where a deviation is standard normal."""
    sandwich: Sandwich | None = None
    """For a survey or clusters, whose spread must come from the units and not from the model."""
    smooth_change: bool = True
    """Whether g's change with a deviation is smoothed, by (R6), which needs a noise sd of 1."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class RegressionPilot(PosteriorPilot[State]):
    """A posterior that only sets g. The draws of f come from a regression on z."""

    jacobian: LinearJacobian
    regression: LeastSquares
    """That of z on the pilot's columns."""


@dataclasses.dataclass(frozen=True)
class FinalPilot(PosteriorPilot[State]):
    """The posterior of f itself, so that no z is drawn and no regression follows."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class DrawnPilot(Pilot[State]):
    """Draws from the joint posterior of f and g, on the identified scale. `latent` is one of them."""

    log_odds: Float[Array, " cuts"]
    """Of F_Y, rising, at the points where g was drawn. The last may repeat."""
    g: Float[Array, "draws cuts"]


@dataclasses.dataclass(frozen=True)
class StratifiedPilot:
    """g is held as its log steps at the nodes, for the covariates as a prediction centres them."""

    score: Float[Array, "strata size"]
    used: Bool[Array, "strata size"]
    """Each node's marginal score, and whether it is in use."""
    steps: Float[Array, "strata size"]
    by_deviation: Float[Array, "strata size p"]
    root: Float[Array, "strata size size"]
    """A root of the covariance of each stratum's log steps, given the slopes."""
    deviations: DeviationLaw
    sampled: UnitScores | None
    state: list[Array]
    """The coefficients, and their slopes in the deviation."""
    reports: dict[str, Array]

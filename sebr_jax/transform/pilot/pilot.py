"""The pilot: a first fit that gives the law of each z, from which F_Z is mixed."""

import dataclasses
from typing import Any

from sebr_jax.core.records import record, static
from sebr_jax.core.typing import Array
from sebr_jax.transform.mixture.latent import Latent, Truncatable
from sebr_jax.transform.pilot.cells import Cuts
from sebr_jax.transform.pilot.uncertainty import Uncertainty


@record
class Pilot:
    latent: Latent
    """The components of F_Z."""
    ties: Truncatable | None = None
    """The law from which a row that is an interval draws its z, if it is not `latent`."""
    uncertainty: Uncertainty | None = None
    """The pilot's own posterior, where the draws carry it. `latent` is then a `LocationScale`."""
    state: Any = None
    """What the model keeps for its step."""
    reports: dict[str, Array] = dataclasses.field(default_factory=dict)
    pool: bool = static(default=True)
    """Whether a tied row that counts w times gives the mean of w draws of z, or else one draw."""
    cuts: Cuts | None = None
    """Its own g, which with censored rows saves a search for it."""
    final: bool = static(default=False)
    """Whether its posterior is that of f, so that no z is drawn and no regression follows."""

    @property
    def row_law(self) -> Any:
        """The law of each z given its own row's fit."""
        return self.latent if self.ties is None else self.ties

"""Draws of g at its nodes, from a pilot that has drawn it at other points."""

import numpy as np

from sebr_jax.core.records import record
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float, Int
from sebr_jax.core.weighting import Weighting
from sebr_jax.transform.mixture.estimate import Estimate
from sebr_jax.transform.numerics.interpolation import Interpolation
from sebr_jax.transform.pilot.kinds import DrawnPilot
from sebr_jax.transform.response.ranks import Marginal


@record
class GivenDraws:
    weighting: Weighting
    g: Float[Array, "draws nodes"]

    @classmethod
    def of(cls, pilot: DrawnPilot[object], estimate: Estimate, marginal: Marginal) -> "GivenDraws":
        """A draw's departure from ĝ is a broken line in ĝ, and is level beyond the last points.

        `marginal` is the F_Y by which the pilot placed those points.
        """
        t = xp.interp(pilot.log_odds, marginal.log_odds, estimate.g)
        places = Interpolation.of(xp.clip(estimate.nodes, t[0], t[-1]), t)
        departures = places.read(pilot.g.T - t[:, None])
        return cls(estimate.response.weighting, estimate.nodes + departures.T)

    def __call__(self, ids: Int[Array, " draws"]) -> tuple[Float[Array, "draws nodes"], Array]:
        no_deviation = np.zeros((len(ids), 0), self.g.dtype)
        return xp.take(self.g, ids, axis=0, mode="clip"), xp.asarray(no_deviation)

"""Carry the uncertainty of the pilot into the draws of g.

Moving each row's mean μᵢ by δᵢ moves g at the latent value t by E[δ | Z = t], to first order.
"""

from sebr_jax.core import special
from sebr_jax.core.records import record
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.core.workarounds import product
from sebr_jax.transform.latent import NormalLatent

_LEAST_RUN = 1e-3
"""Between nodes closer than this, a difference of the response would be rounding."""


@record
class Sensitivity:
    """Responses to independent standard normal shocks."""

    loc: Float[Array, "n shocks"]
    first_node: Float[Array, " shocks"]
    stretch: Float[Array, "nodes-1 shocks"]
    """The relative change in each increment of g."""

    @classmethod
    def of(
        cls, law: NormalLatent, shocks: Array, weight: Array, nodes: Float[Array, " nodes"]
    ) -> "Sensitivity":
        distance = (nodes[:, None] - law.loc) / law.scale
        nearness = special.softmax(xp.log(weight / law.scale) - 0.5 * distance**2, axis=1)
        response = product(nearness, shocks)
        run = xp.diff(nodes)[:, None]
        stretch = xp.where(run > _LEAST_RUN, xp.diff(response, axis=0) / run, 0)
        return cls(loc=shocks, first_node=response[0], stretch=stretch)

    def factors(self, shocks: Float[Array, "shocks draws"]) -> Float[Array, "nodes-1 draws"]:
        """1 + change to first order, but positive, so that g stays increasing."""
        change = product(self.stretch, shocks)
        return change + xp.sqrt(1 + change**2)

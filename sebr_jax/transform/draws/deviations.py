"""Draws from the pilot's posterior, as deviations from its mode."""

from sebr_jax.core import randomness, special
from sebr_jax.core.records import record, static
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.core.weighting import Weighting
from sebr_jax.transform.pilot.uncertainty import DeviationLaw


@record
class Deviations:
    law: DeviationLaw | None
    influence: Float[Array, "n size"] | None
    num_nodes: int = static()
    size: int = static()

    def __call__(
        self, key: Key, ids: Array, weights: Float[Array, "n draws"], weighting: Weighting
    ) -> tuple[Float[Array, "size draws"], Float[Array, "nodes draws"]]:
        """Equation (R4), and from the same call of the generator a normal for each node."""
        u = randomness.bulk_uniform(key, ids, self.num_nodes + self.size, weights.dtype)
        normals = special.ndtri(u)
        at_nodes, deviation = normals[: self.num_nodes], normals[self.num_nodes :]
        if self.influence is not None:
            deviation = self.influence.T @ (weights - weighting.weight[:, None])
        elif self.law is not None:
            deviation = self.law.from_normals(deviation)
        return deviation, at_nodes

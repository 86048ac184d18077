"""What a fit keeps so that its draws can be weighted by importance later."""

import dataclasses

import jax

from sebr_jax.core import randomness
from sebr_jax.core.records import per_draw, record, static
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float, Int, Key, Values
from sebr_jax.transform.draws.weights import exponential_weights
from sebr_jax.transform.numerics.interpolation import Interpolation


@record
class Proposal:
    prior_basis: Float[Array, "n p"]
    """Under the prior, f is this times standard normals."""
    places: Interpolation
    """Of the rows, among the values of z that the transformation holds."""
    x_key: Key | None
    """Gives each draw's x weights again; None where the rows had none of their own."""
    ids: Values = per_draw()
    packed: bool = static(default=False)
    """Whether the weights came from the bulk stream of a plain key, as in files of format 2."""
    prior_scale: Values | None = None
    """Multiplies the basis, which can then be the model's own array and not a copy."""

    def first_rows(self, count: int) -> "Proposal":
        """Without the rows that were added as padding."""
        basis, places = jax.tree.map(lambda leaf: leaf[:count], (self.prior_basis, self.places))
        return dataclasses.replace(self, prior_basis=basis, places=places)

    def x_weights(self, rows: Int[Array, " batch"]) -> Float[Array, "n batch"]:
        """The weights of x in these draws of the fit."""
        n, dtype = len(self.prior_basis), self.prior_basis.dtype
        if self.x_key is None:
            return xp.ones((n, len(rows)), dtype)
        if self.packed:
            return -xp.log(randomness.bulk_uniform(self.x_key, self.ids[rows], n, dtype))
        return exponential_weights(self.x_key, self.ids[rows], n, dtype)

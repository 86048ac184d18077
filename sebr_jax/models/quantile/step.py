"""One Gibbs sweep over (ξ, θ), from ε = a·ξ + b·√ξ·η with ξ ~ Exp(1) and η ~ N(0, 1)."""

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from sebr_jax.core import linalg, randomness
from sebr_jax.core.records import record
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.core.weighting import Weighting
from sebr_jax.core.workarounds import materialize, one_at_a_time
from sebr_jax.engine.protocol import Draw
from sebr_jax.transform.draws.z import LatentData

_CORNER = 1e30
"""This is the corner entry of the bordered matrix; any value above bᵀP⁻¹b keeps it positive definite."""
_LEAST_XI = 1e3
"""ξ is at least this many machine epsilons.
A rare tiny ξ would give its row a weight that breaks the factorization."""


@one_at_a_time
def _draw_normal(bordered: Float[Array, "p+1 p+1"], normals: Float[Array, " p"]) -> Array:
    """A draw from N(P⁻¹b, P⁻¹), given [[P, b], [bᵀ, large]], whose factor holds the forward solve."""
    root = linalg.cholesky(bordered)
    right = jnp.append(root[-1, :-1] + normals, 0)
    return solve_triangular(root, right, trans="T", lower=True)[:-1]


@record
class QuantileStep:
    """A sweep on columns that are orthonormal under the weights, of which the first is constant.

    A row that counts w times has the likelihood of one whose error is w times as large.
    """

    rows: Float[Array, "n p+1"]
    """The basis, and a column of zeros where `_draw_normal` has its border."""
    columns: Float[Array, "p+1 n"]
    """Its transpose, which would otherwise be made again at every step."""
    weighting: Weighting
    tau: Float[Array, ""]
    prior_precision: Float[Array, " p"]
    initial: Float[Array, " p"]

    @classmethod
    def of(
        cls, basis: Array, weighting: Weighting, tau: Array, prior_precision: Array, guess: Array
    ) -> "QuantileStep":
        """The step whose chains start from the projection of `guess` on the basis."""
        rows = jnp.pad(basis, ((0, 0), (0, 1)))
        rows, columns = materialize((rows, rows.T))
        initial = (guess * weighting.weight) @ basis
        return cls(rows, columns, weighting, tau, prior_precision, initial)

    def start(self) -> Array:
        return self.initial

    def variates(self, key: Key) -> tuple[Array, ...]:
        from sebr_jax.models.quantile.gig import HalfOrderGIG

        xi_key, normal_key = randomness.split(key)
        normals = randomness.normal(normal_key, self.initial.shape, self.rows.dtype)
        return *HalfOrderGIG.variates(xi_key, (len(self.rows),), self.rows.dtype), normals

    def __call__(
        self, variates: tuple[Array, ...], theta: Array, data: LatentData
    ) -> tuple[Array, Draw]:
        from sebr_jax.models.quantile.gig import HalfOrderGIG

        z, count, spread = data.z, self.weighting.weight, self.tau * (1 - self.tau)
        a, b_squared = (1 - 2 * self.tau) / spread, 2 / spread
        *for_xi, normals = variates
        error = count * (z - theta @ self.columns[:-1])
        law = HalfOrderGIG(b_squared / 4, error**2 / b_squared, validate_args=False)
        xi = jnp.maximum(law.from_variates(*for_xi), _LEAST_XI * jnp.finfo(z.dtype).eps)

        precision = count / (b_squared * xi)
        gram = (self.columns * (count * precision)) @ self.rows
        right = (precision * (count * z - a * xi)) @ self.rows
        last = jnp.arange(len(right)) == len(theta)
        border = jnp.outer(right, last) + jnp.outer(last, right)
        prior = jnp.diag(jnp.append(self.prior_precision, _CORNER))
        theta = _draw_normal(gram + prior + border, normals)
        return theta, Draw(theta[0] * self.rows[0, 0], jnp.ones((), z.dtype), theta[1:])

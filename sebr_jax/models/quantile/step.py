"""One Gibbs sweep over (ξ, θ), from ε = a·ξ + b·√ξ·η with ξ ~ Exp(1) and η ~ N(0, 1)."""

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from sebr_jax.core import linalg, randomness
from sebr_jax.core.records import record
from sebr_jax.core.tracing import materialize
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.models.sampling import Draw


def with_intercept(basis: Float[Array, "n p"]) -> Float[Array, "n p+1"]:
    return jnp.column_stack([jnp.full(len(basis), len(basis) ** -0.5, basis.dtype), basis])


@linalg.one_at_a_time
def _draw_normal(bordered: Float[Array, "p+1 p+1"], normals: Float[Array, " p"]) -> Array:
    """From N(P⁻¹b, P⁻¹), given [[P, b], [bᵀ, large]], whose factor holds the forward solve."""
    root = linalg.cholesky(bordered)
    right = jnp.append(root[-1, :-1] + normals, 0)
    return solve_triangular(root, right, trans="T", lower=True)[:-1]


@record
class QuantileStep:
    """The columns are orthonormal, and the first is the intercept.

    The published g-prior covers the intercept too, and at an extreme τ it matters; the refined
    method leaves the intercept flat. The columns are centred, so neither depends on their origin.
    """

    rows: Float[Array, "n p+1"]
    """The basis, and a column of zeros where `_draw_normal` has its border."""
    columns: Float[Array, "p+1 n"]
    """Its transpose, which would otherwise be made again at every step."""
    tau: Float[Array, ""]
    prior_precision: Float[Array, " p"]
    initial: Float[Array, " p"]

    @classmethod
    def of(
        cls, basis: Float[Array, "n p"], tau: Array, psi: Array, guess: Array, flat_intercept: bool
    ) -> "QuantileStep":
        """The chains start from the projection of `guess` on the basis."""
        rows, shrunk = (
            jnp.pad(basis, ((0, 0), (0, 1))),
            jnp.arange(basis.shape[1]) >= flat_intercept,
        )
        return cls(*materialize((rows, rows.T)), tau, shrunk / psi, guess @ basis)

    def start(self) -> Array:
        return self.initial

    def variates(self, key: Key) -> tuple[Array, ...]:
        from sebr_jax.models.quantile.gig import GIGHalf

        n, p, dtype = len(self.rows), len(self.initial), self.rows.dtype
        xi_key, normal_key = randomness.split(key)
        for_xi = GIGHalf.variates(randomness.typed(xi_key), (n,), dtype)
        return *for_xi, randomness.normal(normal_key, (p,), dtype)

    def __call__(
        self, variates: tuple[Array, ...], theta: Array, z: Float[Array, " n"]
    ) -> tuple[Array, Draw]:
        from sebr_jax.models.quantile.gig import GIGHalf

        n, p, spread = len(z), len(theta), self.tau * (1 - self.tau)
        a, b_squared = (1 - 2 * self.tau) / spread, 2 / spread
        *for_xi, normals = variates
        residual = z - theta @ self.columns[:-1]
        law = GIGHalf(b_squared / 4, residual**2 / b_squared, validate_args=False)
        # A rare tiny ξ would give its row a weight that breaks the factorization.
        xi = jnp.maximum(law.from_variates(*for_xi), 1e3 * jnp.finfo(z.dtype).eps)

        weight, last = 1 / (b_squared * xi), jnp.arange(p + 1) == p
        gram, pull = (self.columns * weight) @ self.rows, (weight * (z - a * xi)) @ self.rows
        border = jnp.outer(pull, last) + jnp.outer(last, pull)
        prior = jnp.diag(jnp.append(self.prior_precision, 1e30))
        theta = _draw_normal(gram + prior + border, normals)
        return theta, Draw(theta[0] / n**0.5, jnp.ones((), z.dtype), theta[1:])

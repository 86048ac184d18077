"""One Gibbs sweep over (ξ, θ), from ε = a·ξ + b·√ξ·η with ξ ~ Exp(1) and η ~ N(0, 1)."""

import jax.numpy as jnp

from sebr_jax.core import linalg, randomness
from sebr_jax.core.records import record, static
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.models.sampling import Draw


def with_intercept(basis: Float[Array, "n p"]) -> Float[Array, "n p+1"]:
    return jnp.column_stack([jnp.full(len(basis), len(basis) ** -0.5, basis.dtype), basis])


@linalg.one_at_a_time
def _draw_normal(precision: Array, pull: Array, normals: Array) -> Array:
    """From N(precision⁻¹·pull, precision⁻¹)."""
    root = linalg.cholesky(precision)
    return linalg.solve_with_root(root, pull + root @ normals)


@record
class QuantileStep:
    """The columns are orthonormal, and the first is the intercept.

    The published g-prior covers the intercept too, and at an extreme τ it matters; the refined
    method leaves the intercept flat. The columns are centred, so neither depends on their origin.
    """

    basis: Float[Array, "n p"]
    tau: Float[Array, ""]
    psi: Float[Array, ""]
    initial: Float[Array, " p"]
    flat_intercept: bool = static()

    def start(self) -> Array:
        return self.initial

    def __call__(self, key: Key, theta: Array, z: Float[Array, " n"]) -> tuple[Array, Draw]:
        from sebr_jax.models.quantile.gig import GIGHalf

        (n, p), spread = self.basis.shape, self.tau * (1 - self.tau)
        a, b_squared = (1 - 2 * self.tau) / spread, 2 / spread
        xi_key, normal_key = randomness.split(key)
        residual = z - self.basis @ theta
        law = GIGHalf(b_squared / 4, residual**2 / b_squared, validate_args=False)
        # A rare tiny ξ would give its row a weight that breaks the factorization.
        xi = jnp.maximum(law.sample(randomness.typed(xi_key)), 1e3 * jnp.finfo(z.dtype).eps)

        weight, prior = 1 / (b_squared * xi), (jnp.arange(p) >= self.flat_intercept) / self.psi
        weighted = self.basis.T * weight
        precision, pull = weighted @ self.basis + jnp.diag(prior), weighted @ (z - a * xi)
        theta = _draw_normal(precision, pull, randomness.normal(normal_key, (p,), z.dtype))
        return theta, Draw(theta[0] / n**0.5, jnp.ones((), z.dtype), theta[1:])

"""The conjugate draw of (intercept, σ, θ) given z under the g-prior."""

import jax.numpy as jnp

from sebr_jax.core.records import record, static
from sebr_jax.core.tracing import materialize
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.models.gaussian import PRECISION_PRIOR, Misfit, draw_location_scale
from sebr_jax.models.sampling import Draw


@record
class GPrior:
    """θ | σ ~ N(0, ψσ²(XᵀX)⁻¹), in terms of the sums of squares of a least-squares fit."""

    psi: Float[Array, ""]
    n: int = static()
    refined: bool = static()
    random_g: bool = static()

    @property
    def shrink(self) -> Array:
        """θ | σ, z ~ N(shrink·θ̂, shrink·σ²(XᵀX)⁻¹)."""
        return self.psi / (1 + self.psi)

    @property
    def g_noise(self) -> float:
        """The spread of the draws of g adds to the residuals about as much as this many more rows.

        The figure is from simulation with a known g; see the method page.
        """
        return min(self.n / 50, 3) if self.random_g else 0

    def misfit(self, residual: Array, explained: Array) -> Array:
        return residual + explained / (1 + self.psi)

    def log_evidence(self, residual: Array, explained: Array, rank: Array | int) -> Array:
        """The log marginal likelihood, up to a constant."""
        rate = PRECISION_PRIOR + self.misfit(jnp.maximum(residual, 0), explained) / 2
        return -rank / 2 * jnp.log1p(self.psi) - (PRECISION_PRIOR + (self.n - 1) / 2) * jnp.log(
            rate
        )

    def draw(
        self, key: Key, mean: Array, residual: Array, explained: Array, rank: Array, size: int
    ) -> tuple[Array, Array, Array]:
        """The intercept, σ, and `size` normals with variance shrink·σ².

        The conjugate σ² absorbs explained / (1 + ψ), the conflict between prior and data. With a
        strong signal that inflates σ and shrinks θ/σ, so the refined σ sees the residuals alone.
        """
        misfit, freedom = self.misfit(residual, explained), jnp.asarray(self.n - 1, mean.dtype)
        if self.refined:
            misfit = residual + explained / (1 + self.psi) ** 2
            freedom = freedom - rank * self.shrink * (2 - self.shrink) + self.g_noise
            freedom = jnp.maximum(freedom, 2)
        intercept, sigma, normals = draw_location_scale(key, mean, misfit, freedom, self.n, size)
        return intercept, sigma, sigma * jnp.sqrt(self.shrink) * normals


@record
class LinearStep:
    basis: Float[Array, "n p"]
    """Centred and orthonormal."""
    rank: Float[Array, ""]
    prior: GPrior

    def start(self) -> None:
        return None

    def _least_squares(self, z: Float[Array, " n"]) -> tuple[Array, Array, Array]:
        centered = z - z.mean()
        estimate = centered @ self.basis
        # Fused with the sum, the product would go to scratch memory that is allocated at each call.
        squares = materialize((centered - materialize(estimate @ self.basis.T)) ** 2)
        return estimate, squares.sum(), estimate @ estimate

    def misfit(self, state: None) -> Misfit:
        return lambda z: (self.prior.misfit(*self._least_squares(z)[1:]), len(z) - 1)

    def __call__(self, key: Key, state: None, z: Float[Array, " n"]) -> tuple[None, Draw]:
        estimate, residual, explained = self._least_squares(z)
        intercept, sigma, noise = self.prior.draw(
            key, z.mean(), residual, explained, self.rank, len(estimate)
        )
        return None, Draw(intercept, sigma, self.prior.shrink * estimate + noise)

"""The conjugate draw of (intercept, σ, θ) given z, on orthonormal columns."""

import jax.numpy as jnp

from sebr_jax.core.records import record, static
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.models.gaussian import draw_location_scale
from sebr_jax.models.sampling import Draw


@record
class LinearStep:
    """θ | σ, z ~ N(c·Qᵀz, c·σ²·I), with c = ψ / (1 + ψ).

    The conjugate σ² also absorbs ‖Qᵀz‖² / (1 + ψ), the conflict between prior and data, which
    with a strong signal inflates it and shrinks θ/σ. The refined σ uses the residuals alone.
    """

    basis: Float[Array, "n p"]
    rank: Float[Array, ""]
    psi: Float[Array, ""]
    refined: bool = static()

    def start(self) -> None:
        return None

    def _fit(self, z: Float[Array, " n"]) -> tuple[Array, Array]:
        """The posterior mean of θ, and the sum of squares that σ sees."""
        centered = z - z.mean()
        mean = self.psi / (1 + self.psi) * (centered @ self.basis)
        residual = jnp.sum((centered - self.basis @ mean) ** 2)
        return mean, residual if self.refined else residual + mean @ mean / self.psi

    def misfit(self, state: None, z: Float[Array, " n"]) -> Array:
        return self._fit(z)[1]

    def __call__(self, key: Key, state: None, z: Float[Array, " n"]) -> tuple[None, Draw]:
        (n, p), shrink = self.basis.shape, self.psi / (1 + self.psi)
        mean, misfit = self._fit(z)
        freedom = n - 1 - self.refined * self.rank * shrink * (2 - shrink)
        intercept, sigma, normals = draw_location_scale(
            key, z.mean(), misfit, jnp.maximum(freedom, 2), n, p
        )
        return None, Draw(intercept, sigma, mean + sigma * jnp.sqrt(shrink) * normals)

"""Classical quantile regression, for many sets of row weights at once."""

import jax.numpy as jnp
from jax import lax

from sebr_jax.core.typing import Array, Float

_STEPS = 200
_RELAXATION = 1.7


def minimize_check_loss(
    basis: Float[Array, "n p"], z: Float[Array, " n"], tau: Array, weights: Float[Array, "n fits"]
) -> Float[Array, "p fits"]:
    """argmin Σᵢ wᵢ·ρ_τ(zᵢ − basisᵢ·β) for orthonormal columns, by over-relaxed ADMM.

    The weights enter only the elementwise shrinkage, so every fit shares one projection and a
    step is two matrix products. The loss ends within about 0.3% of its minimum: enough for a pilot.
    """
    residual = z - basis @ (z @ basis)
    # Thresholds are matched to the size of the residuals, which sets the speed of convergence.
    size = jnp.abs(residual).mean() * 0.35 / jnp.sqrt(tau * (1 - tau))
    lower, upper = size * (tau - 1) * weights, size * tau * weights

    def step(_: int, state: Array) -> Array:
        dual = jnp.clip(state, lower, upper)
        reflected = state - 2 * dual
        return state + _RELAXATION * (
            residual[:, None] + basis @ (basis.T @ reflected) - state + dual
        )

    state = lax.fori_loop(0, _STEPS, step, jnp.broadcast_to(residual[:, None], weights.shape))
    return basis.T @ (z[:, None] - state + 2 * jnp.clip(state, lower, upper))

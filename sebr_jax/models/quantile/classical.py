"""Classical quantile regression, for many sets of row weights at once.

`admm.minimize` could do this too, but it rounds in another way, and in float64 the published
sampler's chain would magnify that into other draws.
"""

from sebr_jax.core import flow
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.models.quantile.admm import RELAXATION

_STEPS = 200
_THRESHOLD = 0.35
"""ADMM's threshold is scaled to this share of the mean absolute residual, near which it converges soonest."""


def minimize_check_loss(
    basis: Float[Array, "n p"], z: Float[Array, " n"], tau: Array, weights: Float[Array, "n fits"]
) -> Float[Array, "p fits"]:
    """argmin Σᵢ wᵢ·ρ_τ(zᵢ − basisᵢ·β) for orthonormal columns, by over-relaxed ADMM.

    The weights enter only the elementwise shrinkage, so every fit shares one projection and a
    step is two matrix products. The loss ends within about 0.3% of its minimum: enough for a pilot.
    """
    residual = z - basis @ (z @ basis)
    size = xp.abs(residual).sum() / weights[:, 0].sum() * _THRESHOLD / xp.sqrt(tau * (1 - tau))
    lower, upper = size * (tau - 1) * weights, size * tau * weights

    def step(_: int, state: Array) -> Array:
        dual = xp.clip(state, lower, upper)
        reflected = state - 2 * dual
        return state + RELAXATION * (
            residual[:, None] + basis @ (basis.T @ reflected) - state + dual
        )

    state = flow.repeat(_STEPS, step, xp.broadcast_to(residual[:, None], weights.shape))
    return basis.T @ (z[:, None] - state + 2 * xp.clip(state, lower, upper))

"""The law of N(loc, scale²) + ALD(τ), in closed form."""

import jax.numpy as jnp
from jax.scipy.special import log_ndtr

from sebr_jax.core.records import record
from sebr_jax.core.typing import Array, Float
from sebr_jax.transform import normal


@record
class NormalLaplaceLatent:
    """With d = t − loc, s = scale, a = τ and b = 1 − τ, the CDF is

    Φ(d/s) − b·exp(−a·d + a²s²/2)·Φ(d/s − a·s) + a·exp(b·d + b²s²/2)·Φ(−d/s − b·s).
    """

    loc: Float[Array, " n"]
    scale: Float[Array, " n"]
    tau: Float[Array, ""]

    def resolution(self) -> Array:
        return 0.5 + self.scale.min() / 2

    def reach(self) -> tuple[Array, Array]:
        lower, upper = (self.loc - 6 * self.scale).min(), (self.loc + 6 * self.scale).max()
        return lower - 20 / (1 - self.tau), upper + 20 / self.tau

    def tail(self, t: Array, upper: Array) -> Array:
        # The upper tail is the lower tail of the mirror image, whose τ is 1 − τ.
        d, s = jnp.where(upper, self.loc - t, t - self.loc), self.scale
        a, b = jnp.where(upper, 1 - self.tau, self.tau), jnp.where(upper, self.tau, 1 - self.tau)

        def tilted(d: Array, rate: Array) -> Array:
            return jnp.exp(-rate * d + (rate * s) ** 2 / 2 + log_ndtr(d / s - rate * s))

        return normal.cdf(d / s) - b * tilted(d, a) + a * tilted(-d, b)

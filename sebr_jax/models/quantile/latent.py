"""The law of N(loc, scale²) + ALD(τ), in closed form."""

from sebr_jax.core.records import record
from sebr_jax.core.special import log_ndtr
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.transform.mixture.latent import LocationScale
from sebr_jax.transform.numerics import normal

_LAPLACE_REACH = 20
"""The law's reach extends this many scales into each exponential tail.
Beyond it lies as little mass as beyond a normal's reach."""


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
        lower, upper = LocationScale(self.loc, self.scale).reach()
        return lower - _LAPLACE_REACH / (1 - self.tau), upper + _LAPLACE_REACH / self.tau

    def tail(self, t: Array, upper: Array) -> Array:
        # The upper tail is the lower tail of the mirror image, whose τ is 1 − τ.
        d, s = xp.where(upper, self.loc - t, t - self.loc), self.scale
        a, b = xp.where(upper, 1 - self.tau, self.tau), xp.where(upper, self.tau, 1 - self.tau)

        def tilted(d: Array, rate: Array) -> Array:
            return xp.exp(-rate * d + (rate * s) ** 2 / 2 + log_ndtr(d / s - rate * s))

        return normal.cdf(d / s) - b * tilted(d, a) + a * tilted(-d, b)

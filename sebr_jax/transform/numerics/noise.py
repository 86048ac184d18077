"""The law of the noise ε of a latent regression, at unit scale."""

from typing import ClassVar, Protocol

from sebr_jax.core import special
from sebr_jax.core.records import record
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.transform.numerics import normal


class Noise(Protocol):
    """What predictions need of a law."""

    def tail(self, x: Array, upper: Array) -> Array:
        """P(ε > x) where `upper`, else P(ε ≤ x)."""

    def log_tail(self, x: Array, upper: Array) -> Array: ...

    def log_pdf(self, x: Array) -> Array: ...

    def from_uniform(self, u: Array) -> Array: ...

    def from_normal(self, x: Array) -> Array:
        """The quantile at Φ(x)."""


@record
class NormalNoise:
    """The standard normal law, with what a pilot and the draws of g and z need of it too."""

    peak: ClassVar[float] = normal.PEAK
    """The greatest density."""
    reach: ClassVar[float] = 6
    """Beyond this lies less mass, 1e-9, than any bootstrap weight."""

    def tail(self, x: Array, upper: Array) -> Array:
        return normal.tail(x, upper)

    def log_tail(self, x: Array, upper: Array) -> Array:
        return special.log_ndtr(xp.where(upper, -x, x))

    def log_pdf(self, x: Array) -> Array:
        return normal.log_pdf(x)

    def from_uniform(self, u: Array) -> Array:
        return special.ndtri(u)

    def from_normal(self, x: Array) -> Array:
        return x

    def cdf(self, x: Array) -> Array:
        """P(ε ≤ x), to an absolute error only, which takes a quarter of the kernels of `tail`."""
        return (1 + special.erf(x * 0.5**0.5)) / 2

    log_mass = staticmethod(normal.log_mass)
    interval = staticmethod(normal.Interval.of)
    truncated_cdf = staticmethod(normal.truncated_cdf)
    truncated_quantile = staticmethod(normal.truncated_quantile)
    truncated_moments = staticmethod(normal.truncated_moments)


@record
class LaplaceNoise:
    """The asymmetric Laplace law, τ(1 − τ)·exp(−ρ_τ(ε)), whose τ-th quantile is zero."""

    tau: Float[Array, ""]

    def _log_outer_tail(self, x: Array) -> Array:
        tau = self.tau
        return xp.where(x > 0, xp.log1p(-tau) - tau * x, xp.log(tau) + (1 - tau) * x)

    def tail(self, x: Array, upper: Array) -> Array:
        outer = xp.exp(self._log_outer_tail(x))
        return xp.where(upper == (x > 0), outer, 1 - outer)

    def log_tail(self, x: Array, upper: Array) -> Array:
        outer = self._log_outer_tail(x)
        return xp.where(upper == (x > 0), outer, xp.log(-xp.expm1(outer)))

    def log_pdf(self, x: Array) -> Array:
        return xp.log(self.tau * (1 - self.tau)) - x * (self.tau - (x < 0))

    def _quantile(self, below: Array, above: Array) -> Array:
        tau, negative = self.tau, below < self.tau
        log_ratio = xp.log(xp.where(negative, below / tau, above / (1 - tau)))
        return log_ratio / xp.where(negative, 1 - tau, -tau)

    def from_uniform(self, u: Array) -> Array:
        return self._quantile(u, 1 - u)

    def from_normal(self, x: Array) -> Array:
        return self._quantile(normal.cdf(x), normal.cdf(-x))

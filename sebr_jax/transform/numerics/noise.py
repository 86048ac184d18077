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


class SmoothNoise:
    """A log-concave law, with what a pilot and the draws of g need of it too.

    A law gives its constants, `log_tail`, `log_pdf`, `quantile` and `interval`; the rest follows.
    """

    mean: ClassVar[float] = 0
    sd: ClassVar[float]
    peak: ClassVar[float]
    """The greatest density."""
    information: ClassVar[float] = 1
    """Fisher's information for a shift of the noise, in units of the inverse of its variance."""
    reach: ClassVar[float] = 20
    """Beyond this distance from zero lies less mass, about 1e-9, than any bootstrap weight."""

    def log_tail(self, x: Array, upper: Array | bool) -> Array:
        raise NotImplementedError

    def log_pdf(self, x: Array) -> Array:
        raise NotImplementedError

    def quantile(self, below: Array, above: Array) -> Array:
        """The point with these two tails, of which the smaller has the digits."""
        raise NotImplementedError

    def interval(self, a: Array, b: Array) -> normal.Interval:
        """ε given a < ε ≤ b. Either end may be infinite."""
        raise NotImplementedError

    def tail(self, x: Array, upper: Array | bool) -> Array:
        return xp.exp(self.log_tail(x, upper))

    def cdf(self, x: Array) -> Array:
        return self.tail(x, False)

    def from_uniform(self, u: Array) -> Array:
        return self.quantile(u, 1 - u)

    def from_normal(self, x: Array) -> Array:
        return self.quantile(normal.cdf(x), normal.cdf(-x))

    def from_log_survival(self, log_above: Array) -> Array:
        """The point with this log of its upper tail."""
        return self.quantile(-xp.expm1(log_above), xp.exp(log_above))

    def log_mass(self, a: Array, b: Array) -> Array:
        return self.interval(a, b).log_mass

    def truncated_cdf(self, t: Array, a: Array, b: Array) -> Array:
        share = xp.exp(self.log_mass(a, xp.clip(t, a, b)) - self.log_mass(a, b))
        return xp.where(t >= b, 1, xp.where(t <= a, 0, xp.minimum(share, 1)))


@record
class NormalNoise(SmoothNoise):
    """The standard normal law. It alone can draw z, since only it has a conjugate regression."""

    sd: ClassVar[float] = 1
    peak: ClassVar[float] = normal.PEAK
    reach: ClassVar[float] = 6

    def tail(self, x: Array, upper: Array | bool) -> Array:
        return normal.tail(x, upper)

    def log_tail(self, x: Array, upper: Array | bool) -> Array:
        return special.log_ndtr(xp.where(upper, -x, x))

    def from_uniform(self, u: Array) -> Array:
        return special.ndtri(u)

    def quantile(self, below: Array, above: Array) -> Array:
        return xp.sign(above - below) * special.ndtri(xp.minimum(below, above))

    def from_normal(self, x: Array) -> Array:
        return x

    def cdf(self, x: Array) -> Array:
        """P(ε ≤ x), to an absolute error only, which takes a quarter of the kernels of `tail`."""
        return (1 + special.erf(x * 0.5**0.5)) / 2

    log_pdf = staticmethod(normal.log_pdf)
    log_mass = staticmethod(normal.log_mass)
    interval = staticmethod(normal.Interval.of)
    truncated_cdf = staticmethod(normal.truncated_cdf)


NORMAL = NormalNoise()


@record
class LaplaceNoise:
    """The asymmetric Laplace law, τ(1 − τ)·exp(−ρ_τ(ε)), whose τ-th quantile is zero."""

    tau: Float[Array, ""]

    def _log_outer_tail(self, x: Array) -> Array:
        tau = self.tau
        return xp.where(x > 0, xp.log1p(-tau) - tau * x, xp.log(tau) + (1 - tau) * x)

    def tail(self, x: Array, upper: Array | bool) -> Array:
        outer = xp.exp(self._log_outer_tail(x))
        return xp.where(upper == (x > 0), outer, 1 - outer)

    def log_tail(self, x: Array, upper: Array | bool) -> Array:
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

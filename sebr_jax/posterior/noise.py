"""The error law of a model's latent regression, at unit scale."""

from typing import Protocol

from sebr_jax.core import randomness, special
from sebr_jax.core.records import record
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.transform import normal


class Noise(Protocol):
    def tail(self, x: Array, upper: Array) -> Array:
        """P(ε > x) where `upper`, else P(ε ≤ x)."""

    def log_tail(self, x: Array, upper: Array) -> Array: ...

    def log_pdf(self, x: Array) -> Array: ...

    def from_uniform(self, u: Array) -> Array: ...

    def from_normal(self, x: Array) -> Array:
        """The quantile at Φ(x)."""


@record
class NormalNoise:
    def tail(self, x: Array, upper: Array) -> Array:
        return normal.tail(x, upper)

    def log_tail(self, x: Array, upper: Array) -> Array:
        return special.log_ndtr(xp.where(upper, -x, x))

    def log_pdf(self, x: Array) -> Array:
        return normal.log_pdf(x)

    def from_uniform(self, u: Array) -> Array:
        return randomness.to_normal(u)

    def from_normal(self, x: Array) -> Array:
        return x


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

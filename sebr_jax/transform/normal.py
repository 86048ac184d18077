"""The normal distribution's tails and truncations, stable in float32."""

import math
from typing import NamedTuple

from sebr_jax.core import special
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool

_FARTHEST = 10.0
"""Beyond this, float32 loses the mass of an interval; there the law is exponential in shape."""
_NARROW = 0.02
"""On a narrower interval the ratios of the moments cancel, and Z is all but uniform."""


def cdf(x: Array) -> Array:
    return 0.5 * special.erfc(x * -math.sqrt(0.5))


def log_pdf(x: Array) -> Array:
    return -0.5 * x * x - 0.5 * math.log(2 * math.pi)


def pdf(x: Array) -> Array:
    return xp.exp(log_pdf(x))


def tail(x: Array, upper: Bool[Array, "..."]) -> Array:
    """P(Z > x) where `upper`, else P(Z ≤ x); each keeps its relative accuracy when small."""
    return cdf(x * special.sign_of(xp.logical_not(upper), x.dtype))


class Mirrored(NamedTuple):
    """Z on an interval, written as sign · (edge + (W − high) / squeeze) for W on (low, high).

    The interval is mirrored to lie mostly below zero, where Φ keeps its digits. One that is too
    far out is moved in and widened, which keeps the rate at which its density falls.
    """

    low: Array
    high: Array
    sign: Array
    edge: Array
    squeeze: Array

    @classmethod
    def of(cls, a: Array, b: Array) -> "Mirrored":
        far, edge = xp.minimum(a, -b), xp.minimum(b, -a)
        high = xp.maximum(edge, -_FARTHEST)
        squeeze = xp.maximum(edge / -_FARTHEST, 1)
        low = xp.maximum(high + (far - edge) * squeeze, -2 * _FARTHEST)
        return cls(low, high, 1 - 2 * (a > -b).astype(a.dtype), edge, squeeze)

    def back(self, w: Array) -> Array:
        return self.sign * (self.edge + (w - self.high) / self.squeeze)


def truncated_quantile(u: Array, a: Array, b: Array) -> Array:
    """The u-th quantile of Z given a < Z ≤ b. One end may be infinite."""
    side = Mirrored.of(a, b)
    below = cdf(side.low)
    level = (1 - side.sign) / 2 + side.sign * u
    w = special.ndtri(below + level * (cdf(side.high) - below))
    return side.back(xp.clip(w, side.low, side.high))


def truncated_moments(a: Array, b: Array) -> tuple[Array, Array]:
    """The mean and variance of Z given a < Z ≤ b. One end may be infinite."""
    side = Mirrored.of(a, b)
    low, high = side.low, side.high
    narrow = high - low < _NARROW
    mass = xp.where(narrow, 1, cdf(high) - cdf(low))
    at_low, at_high = pdf(low) / mass, pdf(high) / mass
    mean = xp.where(narrow, (low + high) / 2, xp.clip(at_low - at_high, low, high))
    variance = xp.where(narrow, 1, 1 + low * at_low - high * at_high - mean**2)
    return side.back(mean), xp.clip(variance, 0, (high - low) ** 2 / 12) / side.squeeze**2

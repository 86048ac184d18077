"""The normal distribution's tails and truncations, stable in float32."""

import math
from typing import NamedTuple

import numpy as np

from sebr_jax.core import special
from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array, Bool

PEAK = 1 / math.sqrt(2 * math.pi)
FAR = 1e9
"""This stands for an infinite edge; its fourth power is still finite in float32."""
_ALMOST_UNIFORM = 0.2
"""Where the log density changes by less than this across an interval,
a series is more exact than the closed forms."""
_FARTHEST = 10.0
"""Beyond this many sd, float32 loses the mass of an interval; there the law is exponential in shape."""
_MILLS = (
    *(0.24999999, 0.250002434, 0.234276401, 0.204659914, 0.147154639),
    *(0.161924064, -0.0838642806, 0.244478129, -0.205607998, 0.0502908554),
)
"""Mills' ratio over t is this polynomial in t = 4 / (4 + x), fitted by least squares, to 2e-7."""
_ROUGH = 2.3, 0.39
"""These coefficients make `roughly_from_log_odds` exact near chances of 0.4 and 0.0005."""
_NARROW = 0.02
"""On an interval narrower than this many sd, the moments' formulas cancel, and Z is all but uniform."""


def cdf(x: Array) -> Array:
    return 0.5 * special.erfc(x * -math.sqrt(0.5))


def log_pdf(x: Array) -> Array:
    return -0.5 * x * x - 0.5 * math.log(2 * math.pi)


def pdf(x: Array) -> Array:
    return xp.exp(log_pdf(x))


def tail(x: Array, upper: Bool[Array, "..."] | bool) -> Array:
    """P(Z > x) where `upper`, else P(Z ≤ x); each keeps its relative accuracy when small."""
    return cdf(x * special.sign_of(xp.logical_not(upper), x.dtype))


def from_log_odds(log_odds: Array) -> Array:
    """Φ⁻¹ of a chance, from the smaller of its two tails."""
    return -xp.sign(log_odds) * special.ndtri(special.expit(-xp.abs(log_odds)))


def roughly_from_log_odds(log_odds: Array) -> Array:
    """The same to 5% out to a chance of 1e-7, for starting values, in a twentieth of the operations."""
    return log_odds / xp.sqrt(_ROUGH[0] + _ROUGH[1] * xp.abs(log_odds))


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
        edge = xp.where(edge == math.inf, 2 * _FARTHEST, edge)  # open at both ends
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


def truncated_cdf(t: Array, a: Array, b: Array) -> Array:
    """P(Z ≤ t | a < Z ≤ b)."""
    side = Mirrored.of(*(xp.where(xp.abs(end) < FAR / 2, end, end * math.inf) for end in (a, b)))
    w = xp.clip(side.high + (side.sign * t - side.edge) * side.squeeze, side.low, side.high)
    below = cdf(side.low)
    share = special.safe_ratio(cdf(w) - below, cdf(side.high) - below)
    return xp.where(t >= b, 1, xp.where(t <= a, 0, (1 - side.sign) / 2 + side.sign * share))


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


def mills_ratio(x: Array) -> Array:
    """P(Z > x) / φ(x), for x ≥ 0. In float32 it is one kernel, where XLA's erfc takes four."""
    if on_host() or x.dtype != np.float32:
        return special.erfcx(x * math.sqrt(0.5)) / (2 * PEAK)
    t = 4 / (4 + x)
    return t * special.polynomial(_MILLS, t)


def _mass(a: Array, b: Array) -> tuple[Array, Array]:
    """P(a < Z ≤ b) times exp(shift²/2), and that shift, which keeps a far mass from underflowing."""
    near, far = xp.minimum(b, -a), xp.minimum(a, -b)  # of the interval or of its mirror image
    shift = xp.minimum(near, 0)
    beyond_near, beyond_far = (mills_ratio(xp.abs(x)) * _scaled_pdf(x, shift) for x in (near, far))
    return xp.where(near > 0, 1 - beyond_near, beyond_near) - beyond_far, shift


def _scaled_pdf(x: Array, shift: Array) -> Array:
    return PEAK * xp.exp((shift - x) * (shift + x) / 2)


def log_mass(a: Array, b: Array) -> Array:
    """log P(a < Z ≤ b), for ends within ±FAR."""
    mass, shift = _mass(a, b)
    return xp.log(mass) - shift * shift / 2


class Interval(NamedTuple):
    """Z given a < Z ≤ b, with the derivatives that a likelihood of intervals needs."""

    a: Array
    b: Array
    log_mass: Array
    at_a: Array
    at_b: Array
    """The conditional density at each end, which is the slope of `log_mass` there."""
    mean: Array
    """The score of a shift of Z, which for the normal law is its mean."""
    by_a: Array
    by_b: Array
    """The slope of that in each end."""
    narrow: Bool[Array, "..."] | bool = False

    @classmethod
    def of(cls, a: Array, b: Array) -> "Interval":
        a, b = xp.maximum(a, -FAR), xp.minimum(b, FAR)
        mass, shift = _mass(a, b)
        at_a, at_b = _scaled_pdf(a, shift) / mass, _scaled_pdf(b, shift) / mass
        width, middle = b - a, (a + b) / 2
        narrow = width * (1 + xp.abs(middle)) < _ALMOST_UNIFORM
        mean = xp.where(narrow, middle * (1 - width * width / 12), at_a - at_b)
        half = 0.5 - width * width / 24
        by_a = xp.where(narrow, half, xp.clip(at_a * (mean - a), 0, 1))
        by_b = xp.where(narrow, half, xp.clip(at_b * (b - mean), 0, 1))
        return cls(a, b, xp.log(mass) - shift * shift / 2, at_a, at_b, mean, by_a, by_b, narrow)

    @property
    def variance(self) -> Array:
        return xp.maximum(1 - self.by_a - self.by_b, 0)

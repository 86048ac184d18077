"""Logistic and Gumbel noise, under which a slope is a log odds ratio or a log hazard ratio."""

import math
from typing import ClassVar

import numpy as np

from sebr_jax.core import special
from sebr_jax.core.records import record
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array
from sebr_jax.transform.numerics.noise import NormalNoise, SmoothNoise
from sebr_jax.transform.numerics.normal import FAR, Interval

_EXP_REACH = 40.0
"""Beyond ± this, exp is as good as infinite or zero, and its square is still within float32."""
_SERIES_BELOW = 0.03
"""Where the cumulative hazard rises by less than this, a difference that would cancel in float32
is found to 1e-7 by two terms of a series."""


@record
class LogisticNoise(SmoothNoise):
    """P(ε ≤ x) = 1 / (1 + e⁻ˣ)."""

    sd: ClassVar[float] = math.pi / math.sqrt(3)
    peak: ClassVar[float] = 1 / 4
    information: ClassVar[float] = math.pi**2 / 9

    def tail(self, x: Array, upper: Array | bool) -> Array:
        return special.expit(xp.where(upper, -x, x))

    def log_tail(self, x: Array, upper: Array | bool) -> Array:
        x = xp.where(upper, -x, x)
        return xp.minimum(x, 0) - xp.log1p(xp.exp(-xp.abs(x)))

    def log_pdf(self, x: Array) -> Array:
        return -xp.abs(x) - 2 * xp.log1p(xp.exp(-xp.abs(x)))

    def quantile(self, below: Array, above: Array) -> Array:
        return xp.log(below / above)

    def interval(self, a: Array, b: Array) -> Interval:
        # The mass is P(ε > a) · P(ε ≤ b) · (1 − exp(a − b)).
        a, b = xp.maximum(a, -FAR), xp.minimum(b, FAR)
        below, above, rest = special.expit(a), special.expit(-b), -xp.expm1(a - b)
        log_mass = self.log_tail(a, True) + self.log_tail(b, False) + xp.log(rest)
        at_a, at_b = (each + xp.exp(a - b) / rest for each in (below, above))
        by_a, by_b = below * special.expit(-a), above * special.expit(b)
        return Interval(a, b, log_mass, at_a, at_b, below - above, by_a, by_b)


@record
class GumbelMinNoise(SmoothNoise):
    """P(ε > x) = exp(−eˣ), the law of the log of an exponential."""

    mean: ClassVar[float] = -np.euler_gamma
    sd: ClassVar[float] = math.pi / math.sqrt(6)
    peak: ClassVar[float] = 1 / math.e
    information: ClassVar[float] = math.pi**2 / 6
    farthest: ClassVar[float] = 5.0
    """Above this, where the tail is e⁻¹⁴⁸, the log of a mass falls as a square, so that it stays finite."""

    def log_tail(self, x: Array, upper: Array | bool) -> Array:
        hazard = xp.exp(xp.clip(x, -_EXP_REACH, _EXP_REACH))
        return xp.where(upper, -hazard, xp.log(-xp.expm1(-hazard)) + xp.minimum(x + _EXP_REACH, 0))

    def log_pdf(self, x: Array) -> Array:
        x = xp.minimum(x, _EXP_REACH)
        return x - xp.exp(x)

    def quantile(self, below: Array, above: Array) -> Array:
        return xp.log(-xp.where(below < above, xp.log1p(-below), xp.log(above)))

    def from_log_survival(self, log_above: Array) -> Array:
        return xp.log(-log_above)

    def interval(self, a: Array, b: Array) -> Interval:
        # With the cumulative hazards A = eᵃ and B = eᵇ, the mass is exp(−A) · (1 − exp(−D)) for D = B − A.
        a, b = xp.maximum(a, -FAR), xp.minimum(b, FAR)
        beyond = xp.maximum(a - self.farthest, 0)
        low, high = xp.minimum(a, self.farthest), xp.minimum(b - beyond, _EXP_REACH)
        A, rest = xp.exp(low), -xp.expm1(low - high)
        log_D = high + xp.log(rest)
        D = xp.exp(xp.maximum(log_D, -_EXP_REACH))
        ratio = D / -xp.expm1(-D)
        h = ratio * xp.exp(-D)
        fall = h * xp.where(D < _SERIES_BELOW, 1 / 2 + D / 12, (ratio - 1) / D)  # of h in D
        log_mass = self.log_tail(log_D, False) - A * (1 + beyond * (1 + beyond / 2))
        score = A * (1 + beyond)
        at_a, at_b = score + h * xp.exp(low - high) / rest, h / rest
        return Interval(a, b, log_mass, at_a, at_b, score - h, A * (1 - fall), xp.exp(high) * fall)


@record
class _FarGumbelMinNoise(GumbelMinNoise):
    farthest: ClassVar[float] = 20.0


def under_late_entry(noise: SmoothNoise) -> SmoothNoise:
    """The same law, exact far into its upper tail. A row that enters late may lie there and fit well."""
    return _FarGumbelMinNoise() if isinstance(noise, GumbelMinNoise) else noise


_MIRROR = GumbelMinNoise()


@record
class GumbelMaxNoise(SmoothNoise):
    """P(ε ≤ x) = exp(−e⁻ˣ), the mirror image of the last."""

    mean: ClassVar[float] = -_MIRROR.mean
    sd: ClassVar[float] = _MIRROR.sd
    peak: ClassVar[float] = _MIRROR.peak
    information: ClassVar[float] = _MIRROR.information

    def log_tail(self, x: Array, upper: Array | bool) -> Array:
        return _MIRROR.log_tail(-x, xp.logical_not(upper))

    def log_pdf(self, x: Array) -> Array:
        return _MIRROR.log_pdf(-x)

    def quantile(self, below: Array, above: Array) -> Array:
        return -_MIRROR.quantile(above, below)

    def interval(self, a: Array, b: Array) -> Interval:
        z = _MIRROR.interval(-b, -a)
        return Interval(-z.b, -z.a, z.log_mass, z.at_b, z.at_a, -z.mean, z.by_b, z.by_a)


NOISES: dict[str, SmoothNoise] = {
    "normal": NormalNoise(),
    "logistic": LogisticNoise(),
    "gumbel_min": GumbelMinNoise(),
    "gumbel_max": GumbelMaxNoise(),
}

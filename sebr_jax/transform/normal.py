"""The normal distribution's tails and truncations, stable in float32."""

import math

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri

from sebr_jax.core.typing import Array, Bool

_FARTHEST = 10.0


def cdf(x: Array) -> Array:
    return 0.5 * lax.erfc(x * -math.sqrt(0.5))


def log_pdf(x: Array) -> Array:
    return -0.5 * x * x - 0.5 * math.log(2 * math.pi)


def tail(x: Array, upper: Bool[Array, "..."]) -> Array:
    """P(Z > x) where `upper`, else P(Z ≤ x); each keeps its relative accuracy when small."""
    return cdf(jnp.where(upper, -x, x))


def _lower_side(a: Array, b: Array) -> tuple[Array, Array, Array, Array]:
    """Write Z on (a, b) as sign · (W + shift), for W on an interval whose mass is not lost."""
    flip = a > -b
    a, b = jnp.where(flip, -b, a), jnp.where(flip, -a, b)
    shift = jnp.minimum(b + _FARTHEST, 0)
    return jnp.maximum(a - shift, -2 * _FARTHEST), b - shift, jnp.where(flip, -1, 1), shift


def truncated_quantile(u: Array, a: Array, b: Array) -> Array:
    """The u-th quantile of Z given a < Z ≤ b. One end may be infinite."""
    flipped = a > -b
    a, b, sign, shift = _lower_side(a, b)
    below, u = cdf(a), jnp.where(flipped, 1 - u, u)
    return sign * (jnp.clip(ndtri(below + u * (cdf(b) - below)), a, b) + shift)


def truncated_moments(a: Array, b: Array) -> tuple[Array, Array]:
    """The mean and variance of Z given a < Z ≤ b. One end may be infinite."""
    a, b, sign, shift = _lower_side(a, b)
    narrow = b - a < 0.02  # the ratios below cancel, and Z is all but uniform
    mass = jnp.where(narrow, 1, cdf(b) - cdf(a))
    at_a, at_b = jnp.exp(log_pdf(a)) / mass, jnp.exp(log_pdf(b)) / mass
    mean = jnp.where(narrow, (a + b) / 2, jnp.clip(at_a - at_b, a, b))
    variance = jnp.where(narrow, 1, 1 + a * at_a - b * at_b - mean**2)
    return sign * (mean + shift), jnp.clip(variance, 0, (b - a) ** 2 / 12)

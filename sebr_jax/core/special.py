"""Special functions, from SciPy on the host and JAX under a trace."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.scipy.special
import numpy as np
import scipy.special

from sebr_jax.core.derivatives import constant_if_infinite, differentiated_as
from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array


def _either(name: str) -> Callable[[Any], Array]:
    return lambda x: getattr(scipy.special if on_host() else jax.scipy.special, name)(x)


erf = _either("erf")
erfc = _either("erfc")
erfcx = _either("erfcx")
erfinv = _either("erfinv")
expit = _either("expit")
gammaln = _either("gammaln")
log_ndtr = _either("log_ndtr")
_exact_ndtri = _either("ndtri")

_NUMERATOR = (
    1.25331434,
    -0.703843615,
    0.625179072,
    -0.202756369,
    0.0989177701,
    -0.0154339451,
    0.00770256952,
    -0.00139461765,
    0.000807065018,
)
_DENOMINATOR = (
    1.0,
    -0.561571809,
    0.236811734,
    -0.0135382301,
    0.00027029797,
    0.0047731454,
    -0.000902398488,
    0.000569034743,
)
"""Φ⁻¹(u) / (2u − 1) is the ratio of these polynomials in √(−log 4u(1 − u)),
fitted to 2e-7 for all float32."""


def polynomial(coefficients: Sequence[Any], x: Array) -> Array:
    """Σ coefficients[k]·xᵏ, by Horner's rule."""
    return functools.reduce(lambda total, each: total * x + each, coefficients[::-1])


def ndtri(u: Any) -> Array:
    """Φ⁻¹. In float32 it has no branch, and takes a third of the time and code of the exact one."""
    if getattr(u, "dtype", None) != np.float32:
        return _exact_ndtri(u)
    r = xp.sqrt(xp.abs(xp.log(xp.maximum(4 * u * (1 - u), np.finfo(u.dtype).tiny))))
    return (2 * u - 1) * polynomial(_NUMERATOR, r) / polynomial(_DENOMINATOR, r)


def softmax(logits: Array, axis: int = -1) -> Array:
    weights = xp.exp(logits - logits.max(axis=axis, keepdims=True))
    return weights / weights.sum(axis=axis, keepdims=True)


def log_mean_exp(values: Array, axis: int) -> Array:
    largest = values.max(axis=axis, keepdims=True)
    largest = xp.where(xp.isfinite(largest), largest, 0)
    mean = xp.exp(values - largest).mean(axis=axis)
    return constant_if_infinite(xp.log(mean) + largest.squeeze(axis))


def safe_ratio(numerator: Any, denominator: Any, default: float = 0.0) -> Array:
    """numerator / denominator where the denominator is positive, else `default`."""
    positive = denominator > 0
    if not on_host():
        # A division by zero would spoil a gradient even where it is not chosen.
        denominator = xp.where(positive, denominator, 1)
    return xp.where(positive, numerator / denominator, default)


def _finite_score(x: Array, loc: Array, scale: Array) -> Array:
    infinite = xp.isinf(x)
    return xp.where(infinite, 0, (xp.where(infinite, 0, x) - loc) / scale)


standard_score = differentiated_as(lambda x, loc, scale: (x - loc) / scale, _finite_score)
"""Gives (x − loc) / scale, with a derivative of zero where x is infinite."""


def sign_of(positive: Any, dtype: Any) -> Array:
    """1 where `positive`, else −1, in a precision that NumPy will not widen."""
    return xp.where(positive, 1, -1).astype(dtype)

"""Special functions, from SciPy on the host and JAX under a trace."""

from collections.abc import Callable
from typing import Any

import jax.scipy.special
import scipy.special

from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array


def _either(name: str) -> Callable[[Any], Array]:
    return lambda x: getattr(scipy.special if on_host() else jax.scipy.special, name)(x)


erf = _either("erf")
erfc = _either("erfc")
erfinv = _either("erfinv")
expit = _either("expit")
gammaln = _either("gammaln")
log_ndtr = _either("log_ndtr")
ndtri = _either("ndtri")


def softmax(logits: Array, axis: int = -1) -> Array:
    weights = xp.exp(logits - logits.max(axis=axis, keepdims=True))
    return weights / weights.sum(axis=axis, keepdims=True)


def log_mean_exp(values: Array, axis: int) -> Array:
    largest = values.max(axis=axis, keepdims=True)
    largest = xp.where(xp.isfinite(largest), largest, 0)
    return xp.log(xp.exp(values - largest).mean(axis=axis)) + largest.squeeze(axis)


def safe_ratio(numerator: Any, denominator: Any, default: float = 0.0) -> Array:
    """numerator / denominator where the denominator is positive, else `default`."""
    return xp.where(denominator > 0, numerator / denominator, default)


def sign_of(positive: Any, dtype: Any) -> Array:
    """1 where `positive`, else −1, in a precision that NumPy will not widen."""
    return xp.where(positive, 1, -1).astype(dtype)

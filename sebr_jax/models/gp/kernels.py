"""Stationary correlation functions with a nugget, and their parameters on the real line."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from sebr_jax.core.records import record, static
from sebr_jax.core.typing import Array, Float
from sebr_jax.models.gp.matern import matern

FIXED_SMOOTHNESS = {
    "matern12": 0.5,
    "matern32": 1.5,
    "matern52": 2.5,
    "squared_exponential": math.inf,
}
KERNELS = ("matern", *FIXED_SMOOTHNESS)

_LOG_SMOOTHNESS_LIMITS = math.log(0.2), math.log(8)
"""The log smoothness is held within these limits, the range that the tables of `matern` cover."""
_PRIOR_SD = 3.0
_LEAST_SQUARE = 1e-24
"""This is added to a squared distance before its root is taken, as the root's slope at zero is infinite."""
_UNRELATED = 1e8
"""Squared distances are capped at this, where every kernel is zero, to keep gradients finite beyond it."""


def least_nugget(dtype: Any) -> float:
    """The nugget below which the Cholesky factorization of a smooth kernel can fail."""
    return 1e-4 if dtype == jnp.float32 else 1e-8


@record
class Kernel:
    """Cov(z) = variance · (correlation + nugget·I), at the distance r = ‖(a − b) / range‖.

    Matérn kernels take √(2ν)·r, so the range means about the same at every smoothness ν.
    """

    range: Float[Array, " dims"]
    smoothness: Float[Array, ""]
    nugget: Float[Array, ""]
    name: str = static()

    @classmethod
    def from_free(cls, name: str, free: Float[Array, " free"]) -> "Kernel":
        """The kernel of (nugget, [smoothness], ranges), each mapped to the real line."""
        nugget = least_nugget(free.dtype) + jnp.exp(free[0] - 1)
        if name in FIXED_SMOOTHNESS:
            smoothness = jnp.asarray(FIXED_SMOOTHNESS[name], free.dtype)
            return cls(jnp.exp(free[1:]), smoothness, nugget, name)
        low, high = _LOG_SMOOTHNESS_LIMITS
        smoothness = jnp.exp(low + (high - low) * jax.nn.sigmoid(free[1]))
        return cls(jnp.exp(free[2:]), smoothness, nugget, name)

    def __call__(self, a: Float[Array, "... n d"], b: Float[Array, "... m d"]) -> Array:
        squared, weights = self._squared_differences(a, b), self.range**-2
        if len(weights) == 1:
            return self._correlation(sum(squared) * weights[0])
        return self._correlation(sum(each * w for each, w in zip(squared, weights, strict=True)))

    def covariance(self, locs: Float[Array, "... n d"], nugget: Array | None = None) -> Array:
        identity = jnp.eye(locs.shape[-2], dtype=locs.dtype)
        return self(locs, locs) + (self.nugget if nugget is None else nugget) * identity

    def log_spectral_density(self, frequencies: Float[Array, "m d"]) -> Float[Array, " m"]:
        """Up to a constant, the log density of a Student t with 2ν degrees of freedom."""
        squared = ((frequencies * self.range) ** 2).sum(axis=1)
        if self.name == "squared_exponential":
            return -squared / 2
        power = self.smoothness + frequencies.shape[1] / 2
        return -power * jnp.log1p(squared / (2 * self.smoothness))

    @staticmethod
    def _squared_differences(a: Array, b: Array) -> list[Array]:
        # One term per dimension: XLA vectorizes this, but not a sum over a short last axis.
        return [(a[..., :, None, j] - b[..., None, :, j]) ** 2 for j in range(a.shape[-1])]

    def _correlation(self, squared: Any) -> Array:
        squared = jnp.minimum(squared, _UNRELATED)
        if self.name == "matern":
            return matern(2 * self.smoothness * squared, self.smoothness)
        if self.name == "squared_exponential":
            return jnp.exp(-squared / 2)
        x = jnp.sqrt(2 * self.smoothness * squared + _LEAST_SQUARE)
        polynomial: Any = {"matern12": 1, "matern32": 1 + x, "matern52": 1 + x + x**2 / 3}
        return polynomial[self.name] * jnp.exp(-x)


def num_free(name: str, num_ranges: int) -> int:
    return 1 + (name == "matern") + num_ranges


def log_prior(free: Float[Array, " free"]) -> Array:
    """Weak normal priors, which keep parameters that the data do not determine finite."""
    return -0.5 * jnp.sum((free / _PRIOR_SD) ** 2)

"""The Matérn correlation at any smoothness, differentiable in distance and in smoothness.

JAX has no Bessel K, but 2^(1−ν)/Γ(ν) · x^ν·K_ν(x) = E[exp(−x² / 4G)] for G ~ Gamma(ν), and the
trapezoid rule in log G converges geometrically. It is applied on a table of log x, which is then
interpolated, so each entry of a kernel matrix costs one logarithm and one cubic.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma, gammaln

from sebr_jax.core.typing import Array, Float

_LOG_X_LIMITS, _NODES = (-17.0, 4.0), 640
_LOG_G_STEP = 0.3
_LOG_G = np.arange(-39.0, 4.6, _LOG_G_STEP)
_STEP = (_LOG_X_LIMITS[1] - _LOG_X_LIMITS[0]) / (_NODES - 1)
_LARGEST_LOG_EXPONENT = 6
"""The log of a term's exponent is capped at this to prevent overflow; the term is then below 10⁻⁴³."""


def _tables(smoothness: Array) -> tuple[Array, Array, Array]:
    """The correlation at each node, and its derivatives by node number and by ν."""
    dtype = smoothness.dtype
    log_g = jnp.asarray(_LOG_G, dtype)
    log_x = _LOG_X_LIMITS[0] + _STEP * jnp.arange(_NODES, dtype=dtype)
    weight = _LOG_G_STEP * jnp.exp(smoothness * log_g - jnp.exp(log_g) - gammaln(smoothness))
    # Dividing out the computed total removes the rounding that all weights share.
    below_first_node = jnp.exp(smoothness * (log_g[0] - _LOG_G_STEP / 2) - gammaln(smoothness + 1))
    weight = weight / (weight.sum() + below_first_node)
    exponent = jnp.exp(jnp.minimum(2 * log_x[:, None] - log_g, _LARGEST_LOG_EXPONENT)) / 4
    terms = jnp.exp(-exponent)
    by_smoothness = terms @ (weight * (log_g - digamma(smoothness)))
    return terms @ weight, (exponent * terms) @ weight * (-2 * _STEP), by_smoothness


def _evaluate(squared: Array, smoothness: Array) -> tuple[Array, Array, Array]:
    values, slopes, by_smoothness = _tables(smoothness)
    place = (0.5 * jnp.log(squared) - _LOG_X_LIMITS[0]) / _STEP
    apart = ~(place <= 0)
    place = jnp.clip(place, 0, _NODES - 1)
    cell = jnp.minimum(place.astype(jnp.int32), _NODES - 2)
    t = place - cell

    def at(table: Array) -> Array:
        return jnp.take(table, cell, mode="clip")

    rise = jnp.diff(values)
    c1 = at(slopes)
    c2, c3 = at(3 * rise - 2 * slopes[:-1] - slopes[1:]), at(slopes[:-1] + slopes[1:] - 2 * rise)
    value = at(values) + t * (c1 + t * (c2 + t * c3))
    by_squared = (c1 + t * (2 * c2 + 3 * t * c3)) / (2 * _STEP * jnp.where(apart, squared, 1))
    by_nu = at(by_smoothness) + t * at(jnp.diff(by_smoothness))
    return jnp.where(apart, value, 1), jnp.where(apart, by_squared, 0), jnp.where(apart, by_nu, 0)


@jax.custom_jvp
def matern(squared: Float[Array, "..."], smoothness: Float[Array, ""]) -> Float[Array, "..."]:
    """2^(1−ν)/Γ(ν) · x^ν·K_ν(x) at x² = `squared`, for ν in [0.2, 8]."""
    return _evaluate(squared, smoothness)[0]


@matern.defjvp
def _matern_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # Tabulated derivatives keep the reverse pass elementwise; through the look-up it would scatter.
    value, by_squared, by_smoothness = _evaluate(*primals)
    return value, by_squared * tangents[0] + by_smoothness * tangents[1]

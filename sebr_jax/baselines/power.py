"""The signed Box-Cox transformation, and draws of it as the g of a fit."""

import jax.numpy as jnp
import numpy as np

from sebr_jax.core import checks, special
from sebr_jax.core.derivatives import differentiated_as
from sebr_jax.core.records import per_draw, record
from sebr_jax.core.settings import usual_promotion
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Data, Float
from sebr_jax.transform.curve.transformation import Image, Path

LOG_NEEDS_POSITIVE = "With power=0, the logarithm, y must be positive."
_LEAST_POWER = 1e-20
"""This power stands for λ = 0; the formulas below are then the logarithm and its inverse, to rounding."""
_SERIES_BELOW = 0.03
"""Where λ·log y or λz is smaller than this, a derivative in λ would lose its digits to cancellation,
so six terms of a series give it, to 1e-7."""
_EXPM1_OVER_X = 1, 1 / 2, 1 / 6, 1 / 24, 1 / 120, 1 / 720
_LOG1P_OVER_X = 1, -1 / 2, 1 / 3, -1 / 4, 1 / 5, -1 / 6


@usual_promotion()
def box_cox(y: Data, power: Data) -> Array:
    """(sign(y)·|y|^λ − 1) / λ, which is log y at λ = 0.

    Args:
        y: Values, of any shape. At λ = 0 they must be positive.
        power: λ.

    Returns:
        An array of y's shape.
    """
    y, power = checks.as_numbers(y, "y"), _checked_power(power)
    defined = (power > 0) | ~(y <= 0)
    checks.require(defined, y, "y", LOG_NEEDS_POSITIVE)
    return jnp.where(defined, _box_cox(jnp.asarray(y), power), jnp.nan)


def signed_power(y: Array, power: Array) -> Array:
    """`box_cox` for use inside a fit: at λ = 0, a y ≤ 0 lies far below all others."""
    power = xp.maximum(power, _LEAST_POWER)
    exponent = power * xp.log(xp.abs(y))
    return xp.where(y > 0, xp.expm1(exponent), -xp.exp(exponent) - 1) / power


def log_size(y: Array) -> Array:
    """log |y|, with zero where y is, so that those rows drop out of a sum."""
    return xp.log(xp.where(y == 0, 1, xp.abs(y)))


@usual_promotion()
def box_cox_inverse(z: Data, power: Data) -> Array:
    """sign(λz + 1)·|λz + 1|^(1/λ), which is exp z at λ = 0.

    Args:
        z: Transformed values, of any shape.
        power: λ.

    Returns:
        An array of z's shape.
    """
    return _box_cox_inverse(jnp.asarray(checks.as_numbers(z, "z")), _checked_power(power))


def signed_root(z: Array, power: Array) -> Array:
    power = xp.maximum(power, _LEAST_POWER)
    step = power * z
    return xp.sign(step + 1) * xp.exp(xp.log1p(xp.where(step < -1, -2 - step, step)) / power)


def _signed(x: Array, exponent: Array) -> Array:
    return jnp.where(x < 0, -1, 1) * jnp.abs(x) ** exponent


def _smooth_power(y: Array, power: Array) -> Array:
    """`signed_power` in a form that has its derivatives at λ = 0 and at y = 0."""
    log_y = jnp.log(jnp.where(y > 0, y, 1))
    near = (y > 0) & (jnp.abs(power * log_y) < _SERIES_BELOW)
    series, power = (
        log_y * special.polynomial(_EXPM1_OVER_X, power * log_y),
        jnp.where(near, 1, power),
    )
    return jnp.where(near, series, (_signed(y, power) - 1) / power)


def _smooth_root(z: Array, power: Array) -> Array:
    """The same for `signed_root`."""
    near = jnp.abs(power * z) < _SERIES_BELOW
    series = jnp.exp(jnp.where(near, z * special.polynomial(_LOG1P_OVER_X, power * z), 0))
    return jnp.where(near, series, _signed(power * z + 1, 1 / jnp.where(near, 1, power)))


_box_cox = differentiated_as(signed_power, _smooth_power)
_box_cox_inverse = differentiated_as(signed_root, _smooth_root)


def _checked_power(power: Data) -> Array:
    power = checks.as_numbers(power, "power")
    checks.require(
        power >= 0, power, "power", "The signed Box-Cox family needs a power of 0 or more."
    )
    return power


@record
class PowerTransformation:
    """g(y) = (box_cox(y / unit, power) − loc) / scale; without a power, (y − loc) / scale."""

    power: Float[Array, " draws"] | None = per_draw()
    loc: Float[Array, " draws"] = per_draw()
    scale: Float[Array, " draws"] = per_draw()
    unit: Float[Array, ""]

    def typical_y(self) -> np.ndarray:
        # Near y = unit, every power gives about y / unit − 1.
        center = np.asarray(self.loc).mean() + (self.power is not None)
        return np.asarray(self.unit) * (center + np.asarray(self.scale).mean() * np.array([-1, 1]))

    def forward(self, y: Array) -> Image:
        y = y / self.unit
        raw = y
        log_slope = -xp.log(self.scale * self.unit)[:, None] + xp.zeros_like(y)
        if self.power is not None:
            power = self.power[:, None]
            raw = signed_power(y, power)
            log_slope = log_slope + xp.where(power == 1, 0, (power - 1) * xp.log(xp.abs(y)))
        value = (raw - self.loc[:, None]) / self.scale[:, None]
        return Image(value, value, value, log_slope)

    def inverse(self, z: Array) -> Array:
        raw = self.loc[:, None] + self.scale[:, None] * z
        return self.unit * (raw if self.power is None else signed_root(raw, self.power[:, None]))

    def path(self) -> Path:
        def y(v: Array) -> Array:
            return self.inverse(v[None])[0]

        return Path(y, lambda v: self.forward(y(v)).value.T)

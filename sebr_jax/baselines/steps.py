"""Run a model's regression step on y itself, or on a Box-Cox transformation that it samples."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax

from sebr_jax.baselines.power import PowerTransformation, signed_power
from sebr_jax.core import checks, randomness
from sebr_jax.core.options import Options
from sebr_jax.core.records import record
from sebr_jax.core.tracing import is_traced
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.models.gaussian import Misfit
from sebr_jax.models.sampling import Draw, Step, sample
from sebr_jax.transform.response import check_response

_PRIOR_MEAN, _PRIOR_SD, _GREATEST_POWER = 0.5, 0.5, 2.0
_MAX_SHRINKS = 50


class GaussianStep(Step, Protocol):
    def misfit(self, state: Any, /) -> Misfit: ...


def checked_response(y: Any, dtype: Any) -> Any:
    check_response(y, dtype)
    return y.astype(dtype)


def checked_power(power: Any, y: Any) -> Any:
    """A fixed power, or None for one that is sampled."""
    if power is None:
        if not is_traced(y) and (y == 0).any():
            checks.warn(
                "y has exact zeros, where a Box-Cox model has no density; they are left out of "
                "the Jacobian. Shift y, or use the semiparametric model, which gives them an atom."
            )
        return None
    power = checks.as_scalar(power, "power", y.dtype, lower=-1e-30)
    checks.require(
        (power > 0) | (y > 0), y, "y", "With power=0, the logarithm, y must be positive."
    )
    return power


def standardized(z: Float[Array, " n"]) -> tuple[Array, Array, Array]:
    """The prior on σ suits a unit scale, so every step sees z with mean 0 and variance 1."""
    loc = z.mean()
    largest = jnp.abs(z - loc).max()
    scale = largest * ((z - loc) / largest).std()
    return (z - loc) / scale, loc, scale


def _compose(
    power: Array | None, loc: Array, scale: Array, unit: Array, draws: Draw
) -> PowerTransformation:
    return PowerTransformation(power, loc + scale * draws.intercept, scale * draws.sigma, unit)


def sample_untransformed(
    key: Key, y: Array, step: Step, options: Options, rescale: bool = True
) -> tuple[PowerTransformation, Draw]:
    z, loc, scale = standardized(y) if rescale else (y - y.mean(), y.mean(), jnp.ones((), y.dtype))
    draws = sample(
        key, lambda ids: (None, jnp.broadcast_to(z, (len(ids), len(z)))), step, len(y), options
    )[1]
    return _compose(None, loc, scale, jnp.ones_like(loc), draws), draws


def sample_box_cox(
    key: Key, y: Array, step: GaussianStep, power: Array | None, options: Options
) -> tuple[PowerTransformation, Draw]:
    unit = typical_size(y)
    draws = sample(
        key, lambda ids: (None, None), BoxCoxStep(y / unit, step, power), len(y), options
    )[1]
    (power, loc, scale), extra = draws.extra
    return _compose(power, loc, scale, unit, draws), draws._replace(extra=extra)


def typical_size(y: Array) -> Array:
    """The geometric mean of |y|. Far below 1, y^λ − 1 would lose its digits."""
    return jnp.exp(jnp.mean(jnp.log(jnp.abs(y)), where=y != 0))


def starting_power(power: Array | None, dtype: Any) -> Array:
    return jnp.asarray(_PRIOR_MEAN if power is None else power, dtype)


class _Slice(NamedTuple):
    lower: Array
    upper: Array
    point: Array
    accepted: Array
    tries: Array


@record
class BoxCoxStep:
    """Draw λ under the prior N(0.5, 0.5²) on (0, 2), then take the regression's own step.

    λ is slice-sampled with θ and σ integrated out. Given them it can barely move, since the
    scale of g(y) changes with it.
    """

    y: Float[Array, " n"]
    regression: GaussianStep
    fixed_power: Float[Array, ""] | None

    def start(self) -> tuple[Array, Any]:
        return starting_power(self.fixed_power, self.y.dtype), self.regression.start()

    def __call__(
        self, key: Key, state: tuple[Array, Any], z: None
    ) -> tuple[tuple[Array, Any], Draw]:
        (power, inner), (power_key, step_key) = state, randomness.split(key)
        if self.fixed_power is None:
            power = self._slice(power_key, power, self.regression.misfit(inner))
        latent, loc, scale = standardized(signed_power(self.y, power))
        inner, draw = self.regression(step_key, inner, latent)
        return (power, inner), draw._replace(extra=((power, loc, scale), draw.extra))

    def _slice(self, key: Key, power: Array, misfit: Misfit) -> Array:
        log_size = jnp.log(jnp.where(self.y == 0, 1, jnp.abs(self.y))).sum()

        def log_density(power: Array) -> Array:
            z, _, scale = standardized(signed_power(self.y, power))
            squares, freedom = misfit(z)
            likelihood = (power - 1) * log_size - freedom * (jnp.log(squares) / 2 + jnp.log(scale))
            return likelihood - 0.5 * ((power - _PRIOR_MEAN) / _PRIOR_SD) ** 2

        u = randomness.uniform(key, (_MAX_SHRINKS + 1,), power.dtype)
        level = log_density(power) + jnp.log(u[-1])

        def shrink(now: _Slice) -> _Slice:
            point = now.lower + u[now.tries] * (now.upper - now.lower)
            lower, upper = (
                jnp.where(point < power, point, now.lower),
                jnp.where(point < power, now.upper, point),
            )
            return _Slice(lower, upper, point, log_density(point) >= level, now.tries + 1)

        first = _Slice(
            0 * power, 0 * power + _GREATEST_POWER, power, jnp.array(False), jnp.int32(0)
        )
        last = lax.while_loop(lambda now: ~now.accepted & (now.tries < _MAX_SHRINKS), shrink, first)
        return jnp.where(last.accepted, last.point, power)

"""A model's regression step on a Box-Cox transformation whose power it samples."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp

from sebr_jax.baselines.power import log_size, signed_power
from sebr_jax.core import flow, randomness
from sebr_jax.core.records import record
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.core.weighting import Weighting
from sebr_jax.engine.protocol import Draw, Step
from sebr_jax.models.gaussian import PenalizedRss
from sebr_jax.transform.draws.z import LatentData

_PRIOR_MEAN, _PRIOR_SD, _GREATEST_POWER = 0.5, 0.5, 2.0
"""The paper's prior on the power is a normal with this mean and sd, truncated to (0, the greatest power)."""
_MAX_SHRINKS = 50
"""The slice's bracket shrinks at most this many times. Each about halves it, so they reach rounding."""


class GaussianStep(Step, Protocol):
    def penalized_rss(self, state: Any, /) -> PenalizedRss: ...


def standardized(z: Float[Array, " n"], weighting: Weighting) -> tuple[Array, Array, Array]:
    """z with mean 0 and variance 1, which the prior on σ suits; and the mean and sd that it had."""
    loc = weighting.mean(z)
    largest = xp.abs(z - loc).max()
    scale = largest * xp.sqrt(weighting.mean(((z - loc) / largest) ** 2))
    return (z - loc) / scale, loc, scale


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
    weighting: Weighting
    regression: GaussianStep
    fixed_power: Float[Array, ""] | None

    def start(self) -> tuple[Array, Any]:
        return starting_power(self.fixed_power, self.y.dtype), self.regression.start()

    def variates(self, key: Key) -> tuple[Array, Any]:
        power_key, step_key = randomness.split(key)
        u = randomness.uniform(power_key, (_MAX_SHRINKS + 1,), self.y.dtype)
        return u, self.regression.variates(step_key)

    def __call__(
        self, variates: tuple[Array, Any], state: tuple[Array, Any], _: Any
    ) -> tuple[tuple[Array, Any], Draw]:
        power, inner = state
        if self.fixed_power is None:
            power = self._slice(variates[0], power, self.regression.penalized_rss(inner))
        z, loc, scale = standardized(signed_power(self.y, power), self.weighting)
        inner, draw = self.regression(variates[1], inner, LatentData(z, jnp.zeros_like(loc)))
        return (power, inner), draw._replace(extra=((power, loc, scale), draw.extra))

    def _slice(self, u: Array, power: Array, rss: PenalizedRss) -> Array:
        log_sum = self.weighting.weight @ log_size(self.y)

        def log_density(power: Array) -> Array:
            z, _, scale = standardized(signed_power(self.y, power), self.weighting)
            squares, freedom = rss(z)
            likelihood = (power - 1) * log_sum - freedom * (jnp.log(squares) / 2 + jnp.log(scale))
            return likelihood - 0.5 * ((power - _PRIOR_MEAN) / _PRIOR_SD) ** 2

        level = log_density(power) + jnp.log(u[-1])

        def shrink(now: _Slice) -> _Slice:
            point = now.lower + u[now.tries] * (now.upper - now.lower)
            lower = jnp.where(point < power, point, now.lower)
            upper = jnp.where(point < power, now.upper, point)
            return _Slice(lower, upper, point, log_density(point) >= level, now.tries + 1)

        first = _Slice(
            0 * power, 0 * power + _GREATEST_POWER, power, jnp.array(False), jnp.int32(0)
        )
        last = flow.while_loop(
            lambda now: ~now.accepted & (now.tries < _MAX_SHRINKS), shrink, first
        )
        return jnp.where(last.accepted, last.point, power)

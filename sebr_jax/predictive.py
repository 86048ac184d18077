"""The posterior predictive law: the average over draws of g⁻¹(loc(x) + scale(x)·ε).

Each function streams over blocks of rows, so its memory does not grow with their number.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax
from jax.nn import logsumexp
from jax.scipy.special import ndtri

from sebr_jax.core import randomness
from sebr_jax.core.batching import map_rows
from sebr_jax.core.records import record
from sebr_jax.core.tracing import compiled
from sebr_jax.core.typing import Array, Bool, Float, Key
from sebr_jax.noise import Noise
from sebr_jax.transform.transformation import Path, Transformation

_BLOCK_ELEMENTS = 2**20
_SEARCH_BLOCK_ELEMENTS = 2**18
"""A block searches until its slowest row is done, so blocks are smaller there."""
_MAX_ROOT_STEPS = 60


class Predictor(Protocol):
    """A model's regression function, on the identified scale."""

    @property
    def num_draws(self) -> int: ...

    @property
    def num_inputs(self) -> int: ...

    def encode(self, X: Float[Array, "m inputs"]) -> Float[Array, "m features"]:
        """The part that needs no draws; it runs in float64 on the host when X is concrete."""

    def locate(self, features: Float[Array, "m features"]) -> tuple[Float[Array, "draws m"], Array]:
        """The location of z, and a scale that broadcasts against it."""


@record
class Predictive:
    transformation: Transformation
    predictor: Predictor
    noise: Noise
    ok: Bool[Array, ""]

    def by_rows(
        self,
        function: Callable[..., Array],
        features: Array,
        *others: Array,
        elements: int = _BLOCK_ELEMENTS,
    ) -> Array:
        """Apply `function(loc, scale, *others)`, whose last axis is the rows, block by block."""

        def block(features: Array, *others: Array) -> Array:
            result = function(*self.predictor.locate(features), *others).T
            valid = self.ok & jnp.isfinite(features).all(axis=1)
            return jnp.where(valid.reshape(-1, *[1] * (result.ndim - 1)), result, jnp.nan)

        size = max(elements // self.predictor.num_draws, 1)
        return map_rows(block, (features, *others), size).T


@compiled
def sample(law: Predictive, key: Key, features: Array) -> Float[Array, "draws m"]:
    def draw(loc: Array, scale: Array, keys: Key) -> Array:
        u = randomness.uniform_columns(keys, len(loc), loc.dtype)
        return law.transformation.inverse(loc + scale * law.noise.from_uniform(u))

    keys = randomness.keys_for(randomness.stream(key, "predict"), jnp.arange(len(features)))
    return law.by_rows(draw, features, keys)


@compiled
def at_location(law: Predictive, features: Array) -> Float[Array, "draws m"]:
    return law.by_rows(lambda loc, _: law.transformation.inverse(loc), features)


@compiled
def cdf(law: Predictive, features: Array, y: Array, *, strict: bool = False) -> Float[Array, " m"]:
    def average(loc: Array, scale: Array, y: Array) -> Array:
        image = law.transformation.forward(y)
        edge = image.lower if strict else image.upper
        probability = law.noise.tail((edge - loc) / scale, jnp.array(False)).mean(axis=0)
        return jnp.where(jnp.isnan(y), jnp.nan, jnp.minimum(probability, 1))

    return law.by_rows(average, features, y)


@compiled
def log_prob(law: Predictive, features: Array, y: Array) -> Float[Array, " m"]:
    def average(loc: Array, scale: Array, y: Array) -> Array:
        image = law.transformation.forward(y)
        a, b = (image.lower - loc) / scale, (image.upper - loc) / scale
        upper = a > -b
        near, far = (
            law.noise.log_tail(jnp.where(upper, *ends), upper) for ends in ((a, b), (b, a))
        )
        log_mass = jnp.where(
            a < b, near + jnp.log(-jnp.expm1(jnp.minimum(far - near, 0))), -jnp.inf
        )
        log_density = law.noise.log_pdf(b) + image.log_slope - jnp.log(scale)
        log_density = jnp.where(jnp.isfinite(b), log_density, -jnp.inf)
        each = jnp.where((image.lower < image.upper).any(axis=0), log_mass, log_density)
        return jnp.where(jnp.isnan(y), jnp.nan, logsumexp(each, axis=0) - math.log(len(loc)))

    return law.by_rows(average, features, y)


@compiled
def mean(law: Predictive, features: Array) -> Float[Array, " m"]:
    """By the trapezoid rule over ε's normal score, on a grid that each draw shifts."""

    def integrate(loc: Array, scale: Array) -> Array:
        num_draws = len(loc)
        num_nodes = max(12, 12_000 // num_draws)
        shifts = (jnp.arange(num_draws, dtype=loc.dtype)[:, None] + 0.5) / num_draws
        scores = 11 * ((jnp.arange(num_nodes, dtype=loc.dtype)[:, None, None] + shifts) / num_nodes)
        scores = scores - 5.5
        weights = jnp.exp(-0.5 * scores**2)
        # Summing departures from a typical value keeps the digits of a y far from zero.
        typical = law.transformation.inverse(loc)[0]

        def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
            score, weight = node
            y = law.transformation.inverse(loc + scale * law.noise.from_normal(score))
            return total + (weight * (y - typical)).sum(axis=0), None

        nodes = scores, weights / weights.sum()
        return typical + lax.scan(add, jnp.zeros_like(typical), nodes)[0]

    return law.by_rows(integrate, features)


@compiled
def quantile(law: Predictive, features: Array, q: Array) -> Float[Array, "q m"]:
    path = law.transformation.path()

    def solve(loc: Array, scale: Array) -> Array:
        order = jnp.argsort(q)
        loc, scale = loc.T, jnp.atleast_2d(scale).T
        y = lax.map(lambda level: _one_quantile(path, law.noise, loc, scale, level), q[order])
        y = lax.cummax(y, axis=0)[jnp.argsort(order)]  # close levels must not cross by rounding
        return jnp.where(((q > 0) & (q < 1))[:, None], y, jnp.nan)

    return law.by_rows(solve, features, elements=_SEARCH_BLOCK_ELEMENTS)


class _Search(NamedTuple):
    point: Array
    previous: Array
    previous_gap: Array
    lower: Array
    upper: Array
    done: Array
    steps: Array


def _one_quantile(
    path: Path, noise: Noise, loc: Array, scale: Array, q: Array
) -> Float[Array, " m"]:
    """Solve F(y | x) = q by a safeguarded secant method, along the path of g.

    Along that path the normal score of F is nearly a straight line, so few steps are needed.
    """
    upper, target = q > 0.5, ndtri(q)
    tolerance = 3e-4 if loc.dtype == jnp.float32 else 1e-7

    def gap_at(point: Array) -> Array:
        mass = noise.tail((path(point)[1] - loc) / scale, upper).mean(axis=1)
        return jnp.where(upper, -1, 1) * ndtri(jnp.clip(mass, 1e-35, 1 - 1e-7)) - target

    typical_scale = scale.mean(axis=1)
    stride = typical_scale * (noise.from_normal(target + 0.5) - noise.from_normal(target - 0.5))

    def step(now: _Search) -> _Search:
        gap = gap_at(now.point)
        lower = jnp.where(gap < 0, now.point, now.lower)
        higher = jnp.where(gap < 0, now.upper, now.point)
        run = (now.point - now.previous) / (gap - now.previous_gap)
        farthest = stride * 4 * 1.5 ** now.steps.astype(loc.dtype)
        move = -gap * jnp.where(run > 0, jnp.minimum(run, farthest), stride)
        trial, middle = now.point + move, (lower + higher) / 2
        slow = (now.steps > 8) & (now.steps % 2 == 0)
        halve = jnp.isfinite(middle) & (slow | (trial < lower) | (trial > higher))
        close = (
            ~(jnp.abs(gap) > tolerance) | (trial == now.point) | (higher - lower < tolerance / 99)
        )
        trial = jnp.where(halve, jnp.where(close, now.point, middle), trial)
        point = jnp.where(now.done, now.point, trial)
        return _Search(point, now.point, gap, lower, higher, now.done | close, now.steps + 1)

    start = loc.mean(axis=1) + typical_scale * noise.from_normal(target)
    unknown, far = jnp.full_like(start, jnp.nan), jnp.full_like(start, jnp.inf)
    first = _Search(start, unknown, unknown, -far, far, jnp.zeros(len(start), bool), jnp.int32(0))
    last = lax.while_loop(lambda now: ~now.done.all() & (now.steps < _MAX_ROOT_STEPS), step, first)
    return path(last.point)[0]

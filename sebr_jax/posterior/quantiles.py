"""Predictive quantiles: solve F(y | x) = q by a safeguarded secant method, along the path of g.

Along that path the normal score of F is nearly a straight line, so few steps are needed.
"""

import functools
import math
from typing import Any

import jax
import numpy as np

from sebr_jax.core import flow, special
from sebr_jax.core.derivatives import differentiated_as, implicit
from sebr_jax.core.scans import running_max
from sebr_jax.core.tracing import is_traced, narrow, xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.core.workarounds import row_means
from sebr_jax.posterior.law import Block, Law
from sebr_jax.posterior.predictive import FEW_IMAGES, FEW_INVERSES
from sebr_jax.posterior.streaming import Method, run
from sebr_jax.transform.curve.transformation import Path
from sebr_jax.transform.curve.warped import WarpedTransformation
from sebr_jax.transform.numerics.noise import NormalNoise

_TOLERANCE = {"float32": 3e-4, "float64": 1e-7}
"""The search ends when the normal score of F is within this of its target.
One more step is taken from there, which leaves far less."""
LEAST_LEVEL = 1e-35
"""A quantile's level must exceed this, since the search cannot tell a smaller mass from it."""
_MASS_LIMITS = LEAST_LEVEL, 1 - 1e-7
"""A tail's mass is held within these limits, whose normal scores are finite in float32."""
_FIRST_REACH, _REACH_GROWTH = 4, 1.5
"""A step is held to a reach that starts at this many strides and grows by this factor with each step,
because where F is flat a secant points far away."""
_FREE_STEPS = 8
"""After this many steps, every second one halves the bracket, which bounds the number of steps."""
_MAX_STEPS = 60
"""The search stops after this many steps if a level has no root, such as an invalid one under a trace."""
_JUMP_WIDTH = 0.01
"""A bracket narrower than this share of the tolerance holds a jump of F, and is the answer."""
_SHORTEST_SECANT = 1e-3
"""A secant spans at least this much in normal scores; a shorter one would be mostly rounding."""
_QUICK_ROUNDS = (1, 5e-4), (4, 5e-6)
"""Each quick round takes a number of secants, and has a limit on the product of the last two gaps.

A row below the limit is settled. The error left is that product times a curvature: about a twentieth,
but far more in the rows that one secant does not settle.
"""
_LEAST_QUICK_TAIL = 0.00099
"""The quick rounds serve only tails larger than this.
Below 0.001, an error function in float32 has too few digits."""


def _smaller_tail(block: Block, path: Path, point: Array, q: Array) -> Float[Array, " m"]:
    """The predictive chance beyond each row's point, on the side of the level q that is nearer."""
    return block.noise.tail((path.g(point) - block.loc) / block.scale, q > 0.5).mean(axis=1)


def _solve(block: Block, path: Path, q: Array) -> Float[Array, " m"]:
    """The point of the path at which each row's predictive CDF is q."""
    target, tolerance = special.ndtri(q), _TOLERANCE[q.dtype.name]
    start, stride = _normal_guess(block, path, target)

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        (point, previous, previous_gap, low, high, done), steps = state
        score = special.ndtri(xp.clip(_smaller_tail(block, path, point, q), *_MASS_LIMITS))
        gap = xp.where(q > 0.5, -score, score) - target
        low, high = xp.where(gap < 0, point, low), xp.where(gap < 0, high, point)
        run = (point - previous) / (gap - previous_gap)
        reach = stride * _FIRST_REACH * _REACH_GROWTH ** steps.astype(q.dtype)
        trial = point - gap * xp.where(run > 0, xp.minimum(run, reach), stride)
        middle = (low + high) / 2
        slow = (steps > _FREE_STEPS) & (steps % 2 == 0)
        halve = xp.isfinite(middle) & (slow | (trial < low) | (trial > high))
        stuck = (trial == point) | (high - low < _JUMP_WIDTH * tolerance)
        close = stuck | ~(xp.abs(gap) > tolerance)
        trial = xp.where(halve, xp.where(close, point, middle), trial)
        after = xp.where(done > 0, point, trial), point, gap, low, high, xp.maximum(done, close)
        return xp.stack(after), steps + 1

    def unfinished(state: tuple[Array, Array]) -> Array:
        # A row that is done stays where it is, so all data sets of a stack can go on together.
        return flow.anywhere(state[0][-1] == 0) & (state[1] < _MAX_STEPS)

    # The state is one array, since each array of a loop's state costs two kernels.
    unknown = np.array([np.nan, np.nan, -np.inf, np.inf, 0], q.dtype)[:, None]
    first = xp.concatenate([start[None], xp.broadcast_to(unknown, (len(unknown), start.size))])
    return flow.while_loop(unfinished, step, (first, xp.zeros((), np.int32)))[0][0]


def _points(block: Block, q: Array) -> Float[Array, "q m"]:
    path = block.transformation.path()
    return flow.for_each(lambda level: _solve(block, path, level), q)


def _excess(points: Float[Array, "q m"], block: Block, q: Array) -> Float[Array, "q m"]:
    """F(point) − q, up to a constant."""
    smaller_tail = functools.partial(_smaller_tail, block, block.transformation.path())
    tails = jax.vmap(smaller_tail)(points, q)
    return xp.where(q[:, None] > 0.5, -tails, tails) - q[:, None]


_roots = implicit(_points, _excess)


def _normal_guess(block: Block, path: Path, target: Array) -> tuple[Array, Array]:
    """The point, and its change per unit of normal score, if g − loc were normal over the draws."""
    loc = block.loc

    def by_row(values: Array) -> Array:
        return xp.broadcast_to(values, loc.shape).mean(axis=1) if values.ndim else values

    def noise_at(score: Array) -> Array:
        return by_row(block.noise.from_normal(score))

    scale, center = by_row(block.scale), loc.mean(axis=1)
    stride = scale * (noise_at(target + 0.5) - noise_at(target - 0.5))
    plain = center + scale * noise_at(target)
    departure = path.g(plain) - loc - (plain - center)[:, None]
    wider = xp.sqrt(stride**2 + (departure * departure).mean(axis=1))
    return plain + (wider - stride) * target, wider


def _quick_quantiles(secants: int, limit: float, block: Block, q: Array) -> Float[Array, "q m"]:
    """A fixed number of secant steps in float32. Even one settles all but a few rows."""
    transformation, loc, scale = narrow((block.transformation, block.loc, block.scale), np.float32)
    g, center = transformation.path().g, row_means(loc)
    sd = xp.sqrt(row_means((g(center) - loc) ** 2 + scale**2))

    def solve(level: Array) -> Array:
        target = special.ndtri(level).astype(np.float32)

        def gap_at(point: Array) -> Array:
            mean = row_means(special.erf((g(point) - loc) * (math.sqrt(0.5) / scale)))
            return math.sqrt(2) * special.erfinv(mean) - target

        def secant(_: int, state: Any) -> Any:
            point, gap, run = state[:3]
            length = xp.maximum(xp.abs(gap), _SHORTEST_SECANT)
            moved = point - run * special.sign_of(gap > 0, np.float32) * length
            new_gap = gap_at(moved)
            return moved, new_gap, (moved - point) / (new_gap - gap), xp.abs(gap * new_gap)

        first = center + sd * target
        point, gap, run, product = flow.repeat(secants, secant, (first, gap_at(first), sd, sd))
        return xp.where(product < limit, point - gap * run, np.nan)

    points = flow.for_each(solve, q)
    y = block.transformation.path().y(points.ravel().astype(q.dtype)).reshape(points.shape)
    return _ordered(xp.where(xp.isnan(points), np.nan, y), q)


_QUICK = tuple(functools.partial(_quick_quantiles, *each) for each in _QUICK_ROUNDS)


def _quantiles(block: Block, q: Array) -> Float[Array, "q m"]:
    points = _roots(block, q)
    return _ordered(block.transformation.path().y(points.ravel()).reshape(points.shape), q)


def _ordered(y: Float[Array, "q m"], q: Array) -> Float[Array, "q m"]:
    """Close levels must not cross by rounding. An invalid one is NaN, and moves no other."""
    order, valid = xp.argsort(q), ((q > LEAST_LEVEL) & (q < 1))[:, None]
    rising = running_max(xp.where(valid, y, -np.inf)[order])
    return xp.where(valid, rising[xp.argsort(order)], np.nan)


# In float32 our Φ⁻¹ takes the root of zero at the median, where its own derivative is not finite.
_normal_score = differentiated_as(special.ndtri, jax.scipy.special.ndtri)


def _each_quantile(block: Block, q: Array) -> Float[Array, "draws q m"]:
    """Within one draw there is nothing to solve."""

    def at(score: Array) -> Array:
        noise = block.noise.from_normal(score)
        return block.transformation.inverse((block.loc + block.scale * noise).T)

    y = xp.moveaxis(flow.for_each(at, _normal_score(q)), 0, 1)
    return xp.where(((q > 0) & (q < 1))[:, None], y, np.nan)


def quantile(law: Law, features: Array, q: Array, *, per_draw: bool = False) -> Array:
    if per_draw:
        return run(Method(_each_quantile, FEW_INVERSES), law, features, shared=q)
    warped = isinstance(law.transformation, WarpedTransformation)
    central = not is_traced(q) and np.abs(np.asarray(q) - 0.5).max() < 0.5 - _LEAST_QUICK_TAIL
    usual = warped and central and isinstance(law.noise, NormalNoise)
    method = Method(_quantiles, FEW_IMAGES // 2, quick=_QUICK if usual else ())
    return run(method, law, features, shared=q)

"""Maximize a smooth function with Optax's L-BFGS directions and a backtracking line search.

The loop evaluates the function at one place only, so it is compiled once, and it stops at the
noise level of a float32 likelihood, where Optax's zoom search keeps trying.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sebr_jax.core import flow
from sebr_jax.core.flow import choose
from sebr_jax.core.typing import Array, Bool, Float

_MAX_EVALUATIONS = 100
_MEMORY = 8
_LONGEST_STEP = 1.5
"""A step is at most this long in the free parameters, which are roughly logarithms."""
_SHORTEST_STEP = 1e-2
"""A search has stalled once its step has shrunk to this share of the proposed step."""
_BACKTRACK = 3
"""A step that fails is divided by this."""
_NEGLIGIBLE_GAIN = 1.0
"""A search that stalls this close to the predicted optimum, in log likelihood, has converged."""


class _Search(NamedTuple):
    point: Array
    loss: Array
    direction: Array
    gain: Array
    length: Array
    memory: Any
    evaluations: Array


class Optimum(NamedTuple):
    point: Float[Array, " free"]
    converged: Bool[Array, ""]
    """Whether the gain still predicted there is small."""
    memory: Any
    """The curvature learned so far, which shortens the search on a similar function."""


def _lbfgs() -> Any:
    import optax

    return optax.scale_by_lbfgs(memory_size=_MEMORY)


def starting_at(point: Float[Array, " free"]) -> Optimum:
    memory = _lbfgs().init(point)
    memory = memory._replace(weights_memory=memory.weights_memory.astype(point.dtype))
    return Optimum(point, jnp.array(False), memory)


def _rewound(memory: Any, point: Array, gradient: Array) -> Any:
    """Set up the last update again, since gradients of two functions must not be differenced."""
    last = (memory.count - 2) % _MEMORY
    return memory._replace(
        count=jnp.maximum(memory.count - 1, 0),
        params=point - memory.diff_params_memory[last],
        updates=gradient - memory.diff_updates_memory[last],
    )


def maximize(objective: Callable[[Array], Array], start: Optimum, tolerance: float) -> Optimum:
    loss_and_gradient = jax.value_and_grad(lambda point: -objective(point))

    def try_step(now: _Search) -> _Search:
        point = now.point + now.length * now.direction
        loss, gradient = loss_and_gradient(point)
        memory = choose(now.evaluations == 0, _rewound(now.memory, point, gradient), now.memory)
        uphill, memory = _lbfgs().update(gradient, memory, point)
        # Without a curvature condition the model can be indefinite; then go along the gradient.
        direction = jnp.where(uphill @ gradient > 0, -uphill, -gradient)
        direction = direction * jnp.minimum(1, _LONGEST_STEP / jnp.linalg.norm(direction))
        count, one = now.evaluations + 1, jnp.ones_like(now.length)
        moved = _Search(point, loss, direction, -direction @ gradient, one, memory, count)
        shortened = now._replace(length=now.length / _BACKTRACK, evaluations=count)
        better = (loss < now.loss) & jnp.isfinite(gradient).all()
        return choose(better, moved, shortened)

    def unfinished(now: _Search) -> Array:
        promising = (now.gain > tolerance) & (now.length > _SHORTEST_STEP)
        return promising & (now.evaluations < _MAX_EVALUATIONS)

    far, one = jnp.asarray(jnp.inf, start.point.dtype), jnp.ones((), start.point.dtype)
    first = _Search(start.point, far, 0 * start.point, far, one, start.memory, jnp.int32(0))
    last = flow.while_loop(unfinished, try_step, first)
    stalled = last.length <= _SHORTEST_STEP
    converged = (last.gain <= tolerance) | (stalled & (last.gain < _NEGLIGIBLE_GAIN))
    # The curvature that led to a stall could stall the next search too.
    return Optimum(
        last.point, converged, choose(stalled, starting_at(last.point).memory, last.memory)
    )

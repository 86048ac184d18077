"""Maximize a smooth function with Optax's L-BFGS directions and a backtracking line search.

The loop evaluates the function at one place only, so it is compiled once, and it stops at the
noise level of a float32 likelihood, where Optax's zoom search keeps trying.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from sebr_jax.core.typing import Array, Bool, Float

MAX_EVALUATIONS = 100
_LONGEST_STEP = 1.5
_SHORTEST_STEP = 1e-2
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


def maximize(
    objective: Callable[[Array], Array], start: Float[Array, " free"], tolerance: float
) -> tuple[Float[Array, " free"], Bool[Array, ""]]:
    """The best point, and whether the gain still predicted there is small."""
    import optax

    lbfgs = optax.scale_by_lbfgs(memory_size=8)
    loss_and_gradient = jax.value_and_grad(lambda point: -objective(point))

    def try_step(now: _Search) -> _Search:
        point = now.point + now.length * now.direction
        loss, gradient = loss_and_gradient(point)
        uphill, memory = lbfgs.update(gradient, now.memory, point)
        # Without a curvature condition the model can be indefinite; then follow the gradient.
        direction = jnp.where(uphill @ gradient > 0, -uphill, -gradient)
        direction = direction * jnp.minimum(1, _LONGEST_STEP / jnp.linalg.norm(direction))
        count, one = now.evaluations + 1, jnp.ones_like(now.length)
        moved = _Search(point, loss, direction, -direction @ gradient, one, memory, count)
        shortened = now._replace(length=now.length / 3, evaluations=count)
        better = (loss < now.loss) & jnp.isfinite(gradient).all()
        return jax.tree.map(lambda a, b: jnp.where(better, a, b).astype(b.dtype), moved, shortened)

    def unfinished(now: _Search) -> Array:
        promising = (now.gain > tolerance) & (now.length > _SHORTEST_STEP)
        return promising & (now.evaluations < MAX_EVALUATIONS)

    far, one = jnp.asarray(jnp.inf, start.dtype), jnp.ones((), start.dtype)
    first = _Search(start, far, jnp.zeros_like(start), far, one, lbfgs.init(start), jnp.int32(0))
    last = lax.while_loop(unfinished, try_step, first)
    stalled = (last.length <= _SHORTEST_STEP) & (last.gain < _NEGLIGIBLE_GAIN)
    return last.point, stalled | (last.gain <= tolerance)

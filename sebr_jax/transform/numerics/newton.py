"""Newton's method with backtracking, for every concave or nearly concave objective."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sebr_jax.core import flow
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float, Int, Tree

_ROUNDING = 8
"""A fall of the objective by less than this many machine epsilons of its value is ignored as rounding."""


class Expansion(NamedTuple):
    """What an objective reports of itself at a point."""

    value: Float[Array, ""]
    step: Float[Array, " size"]
    converged: Bool[Array, ""]
    """Whether that step is so small that it should be the last."""
    kept: Tree = None
    """Arrays that the caller needs from the last point, such as a factor of the Hessian."""
    gradient: Float[Array, " size"] | None = None
    """Without it, a step that fails is only halved."""


class Fallback(NamedTuple):
    """A safe start, for when the objective at the first one is below `floor`."""

    point: Float[Array, " size"]
    floor: Float[Array, ""]


class Maximum(NamedTuple):
    point: Float[Array, " size"]
    kept: Tree
    evaluations: Int[Array, ""]
    converged: Bool[Array, ""]


_State = tuple[Array, Expansion, Array, Array]
"""The best point, its expansion, the gradient times its step, and the number of evaluations."""


def maximize(
    expand: Callable[[Array], Expansion],
    start: Array,
    max_evaluations: int,
    blank: Tree = None,
    fallback: Fallback | None = None,
) -> Maximum:
    """The maximum nearest `start`. `blank` has the shapes of what an expansion keeps."""
    slack, num_starts = _ROUNDING * np.finfo(start.dtype).eps, 1 if fallback is None else 2

    def try_step(state: _State) -> _State:
        point, here, rise, evaluations = state
        there = expand(point + here.step)
        # A point outside the objective's domain gives a NaN, which fails here too.
        better = there.value >= here.value - slack * xp.abs(there.value)
        share: Array | float = 0.5
        next_rise = rise
        if there.gradient is not None:
            share = _where_tangents_meet(there.value - here.value, rise, there.gradient @ here.step)
            next_rise = there.gradient @ there.step
        whole_step = there.step.sum() if there.gradient is None else next_rise
        better = better & xp.isfinite(there.value + whole_step)
        if fallback is not None:
            # The first step leads from the fallback to the start, and is all or nothing.
            share = xp.where(evaluations == 0, 0, share)
            here = here._replace(value=xp.where(evaluations == 0, -np.inf, here.value))
        onward = point + here.step, there._replace(gradient=None), next_rise
        shorter = point, here._replace(step=share * here.step), share * rise
        return *flow.choose(better, onward, shorter), evaluations + 1

    def unfinished(state: _State) -> Array:
        _, here, _, evaluations = state
        # If no start is valid, there is no step to shorten.
        hopeful = (here.value > -np.inf) | (evaluations < num_starts)
        return ~here.converged & hopeful & (evaluations < max_evaluations)

    origin, floor = fallback or (start, xp.full((), -np.inf, start.dtype))
    to_start = Expansion(floor, start - origin, xp.zeros((), bool), blank)
    first = origin, to_start, xp.zeros((), start.dtype), xp.zeros((), np.int32)
    point, last, _, evaluations = flow.while_loop(unfinished, try_step, first)
    return Maximum(point + last.step * last.converged, last.kept, evaluations, last.converged)


def _where_tangents_meet(change: Array, first_slope: Array, last_slope: Array) -> Array:
    """The share of a failed step to try next, from the objective's change and slopes along it.

    It is a half for a parabola. At a sharp corner, which a far row makes, it is the corner itself,
    where the next Hessian sees that row. Halving would only creep up to it.
    """
    share = (change - last_slope) / (first_slope - last_slope)
    return xp.where((share > 0) & (share < 1), share, 0.5)

"""Newton's method with step halving, for every concave or nearly concave objective."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sebr_jax.core import flow
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float, Int

_ROUNDING = 8
"""Times the precision: a fall of the objective by less than this share of it is not one."""


class Expansion(NamedTuple):
    """What an objective reports of itself at a point."""

    value: Float[Array, ""]
    step: Float[Array, " size"]
    converged: Bool[Array, ""]
    """Whether that step is so small that it should be the last."""
    kept: Any = None
    """Arrays that the caller needs from the last point, such as a factor of the Hessian."""


class Maximum(NamedTuple):
    point: Float[Array, " size"]
    kept: Any
    evaluations: Int[Array, ""]
    converged: Bool[Array, ""]


def maximize(
    expand: Callable[[Array], Expansion], start: Array, max_evaluations: int, blank: Any = None
) -> Maximum:
    """The maximum nearest `start`. `blank` has the shapes of what an expansion keeps."""
    slack = _ROUNDING * np.finfo(start.dtype).eps

    def try_step(state: tuple[Array, Expansion, Array]) -> tuple[Array, Expansion, Array]:
        point, here, evaluations = state
        there = expand(point + here.step)
        # A point outside the objective's domain gives a NaN, which fails here too.
        better = there.value >= here.value - slack * xp.abs(there.value)
        better = better & xp.isfinite(there.value + there.step.sum())
        halved = here._replace(step=here.step / 2)
        return *flow.choose(better, (point + here.step, there), (point, halved)), evaluations + 1

    def unfinished(state: tuple[Array, Expansion, Array]) -> Array:
        _, here, evaluations = state
        # If the start itself is invalid, there is no step to halve.
        hopeful = (here.value > -np.inf) | (evaluations == 0)
        return ~here.converged & hopeful & (evaluations < max_evaluations)

    nowhere = Expansion(
        xp.full((), -np.inf, start.dtype), xp.zeros_like(start), xp.zeros((), bool), blank
    )
    first = start, nowhere, xp.zeros((), np.int32)
    point, last, evaluations = flow.while_loop(unfinished, try_step, first)
    return Maximum(point + last.step * last.converged, last.kept, evaluations, last.converged)

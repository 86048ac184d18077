"""Minimize a smoothed check loss under many sets of row weights at once, by over-relaxed ADMM.

The weights enter only an elementwise clip. So all fits share one projection, and a step is two
matrix products.
"""

from typing import NamedTuple

from sebr_jax.core import flow, linalg
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float

RELAXATION = 1.7
"""ADMM is over-relaxed by this factor. One between 1.5 and 1.8 about halves the steps that it needs."""


class Ridge(NamedTuple):
    """min Σ metric·(v − columns·β)² + ‖penalty·β − target‖², for β = to_coefficients @ b."""

    basis: Float[Array, "n q"]
    """The fitted values are basis @ b."""
    project: Float[Array, "q n"]
    from_target: Float[Array, "q targets"]
    """b = project @ v + from_target @ target."""
    to_coefficients: Float[Array, "q q"]

    @classmethod
    def of(cls, columns: Array, metric: Float[Array, " n"], penalty: Array) -> "Ridge":
        stacked = xp.concatenate([xp.sqrt(metric)[:, None] * columns, penalty])
        inverse = linalg.inverse_triangle(stacked)
        basis = columns @ inverse
        return cls(basis, basis.T * metric, (penalty @ inverse).T, inverse)

    def residuals(self, v: Float[Array, "n fits"]) -> Float[Array, "n fits"]:
        return v - self.basis @ (self.project @ v)


class Loss(NamedTuple):
    """A smoothed check loss, whose slope rises from τ − 1 to τ along a line of length 2·ramp."""

    tau: Float[Array, ""]
    ramp: Float[Array, ""]

    @property
    def offset(self) -> Array:
        """The distance from the zero of that slope to the middle of its line, where the quantile is."""
        return self.ramp * (2 * self.tau - 1)


def minimize(
    system: Ridge,
    loss: Loss,
    z: Array,
    keep: Array,
    shift: Array,
    weight: Array,
    state: Array,
    steps: int,
) -> tuple[Float[Array, "q fits"], Float[Array, "n fits"]]:
    """The b of least penalized loss, and the state from which a similar problem can start.

    `weight` is each row's in units of its metric. Each step takes b = keep·(project @ v) + shift,
    so each fit can have a diagonal prior of its own, and `shift` holds the priors' centres.
    """
    start = keep * (system.project @ z) + shift
    lower, upper = (loss.tau - 1) * weight, loss.tau * weight
    gain = weight / (weight + 2 * loss.ramp)

    def step(_: int, now: tuple[Array, Array]) -> tuple[Array, Array]:
        state = now[1]
        dual = xp.minimum(xp.maximum(gain * state, lower), upper)
        residual = state - dual
        b = start - keep * (system.project @ (residual - dual))
        return b, state + RELAXATION * (z - residual - system.basis @ b)

    return flow.repeat(steps, step, (start, state))

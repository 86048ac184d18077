"""Give normal draws the shape of a posterior that is known along a few axes."""

from collections.abc import Callable

import numpy as np

from sebr_jax.core import special
from sebr_jax.core.records import record
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.transform.numerics.noise import NORMAL

_POINTS = np.sinh(np.linspace(-4, 4, 41))
"""The likelihood is evaluated at these points, in posterior sd.
They are a fifth apart near the mode, and reach 27 for the tail of a Cauchy prior."""
_FINE = np.sinh(np.linspace(-4, 4, 161))
_LEAST_RISE = 1e-6
"""The tabulated scores rise by at least this from point to point, so that they have an inverse."""
_LEAST_MASS = 1e-30
"""A tail's mass is at least this, so that its normal score is finite in float32."""


def points(dtype: np.dtype) -> Float[Array, " points"]:
    """Where along each axis the likelihood is evaluated."""
    return xp.asarray(_POINTS.astype(dtype))


def at_scores(
    scores: Float[Array, "axes draws"], table: Float[Array, "axes points"], grid: np.ndarray
) -> Float[Array, "axes draws"]:
    """The places along the grid at which each axis's table has these scores."""
    known = table[..., None]
    rises = xp.maximum(xp.diff(known, axis=1), _LEAST_RISE)
    passed = xp.minimum(xp.maximum(scores[:, None] - known[:, :-1], 0), rises) / rises
    return grid[0].item() + (passed * np.diff(grid).astype(scores.dtype)[:, None]).sum(axis=1)


@record
class Reshaping:
    score: Float[Array, "axes size"]
    """Gives a draw's normal score along each axis."""
    direction: Float[Array, "size axes"]
    """Its move for each unit of that score."""
    table: Float[Array, "axes fine"]
    """The normal score of the posterior's mass below each point."""

    @classmethod
    def of(
        cls,
        score: Array,
        direction: Array,
        log_likelihood: Float[Array, "axes points"],
        log_prior: Callable[[Array], Array],
    ) -> "Reshaping":
        """The prior may be a narrow spike, so it is evaluated on a finer grid than the likelihood."""
        dtype = log_likelihood.dtype
        hats = np.array([np.interp(_FINE, _POINTS, each) for each in np.eye(len(_POINTS))], dtype)
        log_density = log_likelihood @ hats + log_prior(xp.asarray(_FINE.astype(dtype)))
        heights = log_density - log_density.max(axis=1, keepdims=True)
        fall, higher = xp.abs(xp.diff(heights)), xp.maximum(heights[:, 1:], heights[:, :-1])
        mass = xp.exp(higher) * special.safe_ratio(-xp.expm1(-fall), fall, default=1)
        mass = mass * np.diff(_FINE).astype(dtype)
        mass = mass / mass.sum(axis=1, keepdims=True)
        is_below = np.tri(len(_FINE), len(_FINE) - 1, -1, dtype=dtype).T
        tails = (xp.maximum(mass @ each, _LEAST_MASS) for each in (is_below, 1 - is_below))
        return cls(score, direction, NORMAL.quantile(*tails))

    def __call__(self, moves: Float[Array, "size draws"]) -> Float[Array, "size draws"]:
        scores = self.score @ moves
        return moves + self.direction @ (at_scores(scores, self.table, _FINE) - scores)

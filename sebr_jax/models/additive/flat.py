"""The axis of the slopes along which the likelihood is flat on one side, if there is one.

A normal law there puts the inner end of an interval too far out. So, as in the linear model, it is the
signed root of the posterior's deviance along that axis that is normal.
"""

import numpy as np

from sebr_jax.core import linalg
from sebr_jax.core.batching import reduce_rows
from sebr_jax.core.records import record
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.models.linear.separation import FLAT_FALL, LEAST_PRIOR_SHARE
from sebr_jax.transform.pilot.ordinal import OrdinalRows
from sebr_jax.transform.pilot.reshaping import at_scores

_POINTS = np.linspace(-10, 10, 61)
"""The likelihood is evaluated at these points along the axis, in posterior sd."""


@record
class FlatAxis:
    score: Float[Array, " straight"]
    """Gives the normal score along the axis of a move of the intercept and the slopes."""
    direction: Float[Array, " straight"]
    """Their move for each unit of that score; zeros if no axis is flat."""
    signed_roots: Float[Array, " points"]

    @classmethod
    def of(
        cls, rows: OrdinalRows, edges: Array, mean: Array, root: Array, first: int = 1
    ) -> "FlatAxis":
        """The intercept and whitened slopes have this mean and root of their covariance, given all else.

        The mean is less the prior's. The axis lies among the slopes from `first` on.
        """
        t = _POINTS.astype(mean.dtype)
        variances, axes = linalg.eigh(root[first:] @ root[first:].T)
        score = xp.pad(axes[:, -1] / xp.sqrt(variances[-1]), (first, 0))
        direction = root @ (score @ root)

        def block(rows: OrdinalRows) -> Array:
            moved = (rows.X @ direction) * t[:, None]
            ends = (rows.base.standardize(each - moved) for each in rows.limits.read(edges))
            log_mass = xp.maximum(rows.base.noise.log_mass(*ends), -1 / np.finfo(np.float32).eps)
            return xp.where(rows.weight > 0, log_mass, 0) @ rows.weight

        values = reduce_rows(block, (rows,), len(t))
        is_flat = xp.maximum(values[0], values[-1]) > values.max() - FLAT_FALL
        values = values - ((mean + t[:, None] * direction)[:, 1:] ** 2).sum(axis=1) / 2
        roots = xp.sqrt(2 * (values.max() - values))
        signed_roots = xp.where(np.arange(len(t)) < values.argmax(), -roots, roots)
        return cls(score, direction * (is_flat & (variances[-1] > LEAST_PRIOR_SHARE)), signed_roots)

    def bent(self, moves: Float[Array, "size draws"]) -> Float[Array, "size draws"]:
        """The moves of all coefficients, of which the intercept and the slopes come first."""
        size, scores = len(self.score), self.score @ moves[: len(self.score)]
        (t,) = at_scores(scores[None], self.signed_roots[None], _POINTS).astype(moves.dtype)
        return moves + xp.outer(xp.pad(self.direction, (0, len(moves) - size)), t - scores)

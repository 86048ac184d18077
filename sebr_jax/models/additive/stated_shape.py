"""The posterior along each stated slope's axis, where the prior and the rows are not both normal.

The normal approximation is corrected by each row's true chance over its normal factor, with the rest of
the row's mean integrated out (Cseke and Heskes, 2011), and by the prior over its own normal.
"""

import numpy as np

from sebr_jax.core import flow, linalg
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool
from sebr_jax.models.additive import sites
from sebr_jax.models.additive.search import Expansion, Point
from sebr_jax.models.additive.sites import Observed
from sebr_jax.models.additive.stated_slopes import StatedSlopes
from sebr_jax.models.linear.separation import LEAST_PRIOR_SHARE
from sebr_jax.transform.pilot import reshaping
from sebr_jax.transform.pilot.cells import Cells
from sebr_jax.transform.pilot.reshaping import Reshaping
from sebr_jax.transform.pilot.stated import nearest_orthonormal


def stated_shape(
    stated: StatedSlopes, cells: Cells, observed: Observed, mode: Point, near: Expansion
) -> tuple[Reshaping, Bool[Array, " q"]]:
    """What reshapes the moves of all coefficients, and which stated slopes conflict with the data."""
    own, size = slice(1, 1 + stated.num_stated), len(near.coefficients)
    with_all, sds = near.covariance.with_inner[:, own], mode.straight_sd[: stated.num_stated]
    root = linalg.cholesky(with_all[own])
    score = nearest_orthonormal(root) @ linalg.invert_root(root)
    directions, t = score @ with_all.T, reshaping.points(sds.dtype)
    departure = near.coefficients[own] - stated.prior.center / sds
    mean, variance = (
        near.rows.times(near.coefficients[:, None])[:, 0],
        near.covariance.of_rows(near.rows),
    )

    def of_rows(direction: Array) -> Array:
        pull = near.rows.times(direction[:, None])[:, 0]
        left = xp.maximum(variance - pull * pull, 0)
        return flow.for_each(
            lambda t: sites.misfit(cells, mode.shape, observed, near.sites, mean + t * pull, left),
            t,
        )

    weak = (directions[:, own] ** 2).sum(axis=1) > LEAST_PRIOR_SHARE
    none = xp.zeros((stated.num_stated, len(t)), t.dtype)
    misfit = flow.replace_rows(none, weak, lambda each: flow.for_each(of_rows, each), directions)

    def whitened(t: Array) -> Array:
        return departure + directions[:, None, own] * t[:, None]

    log_likelihood = misfit + ((whitened(t) ** 2).sum(axis=-1) - t * t) / 2

    # All that is given the cuts, whose own uncertainty widens the draws.
    by_shape = near.jacobian[own, : len(mode.shape)] @ near.law.shape_root
    widening = xp.sqrt(1 + ((score @ by_shape) ** 2).sum(axis=1))
    score = (score / widening[:, None]) @ np.eye(stated.num_stated, size, 1, dtype=t.dtype)
    variances = (xp.diagonal(with_all[own]) + (by_shape**2).sum(axis=1)) * sds**2
    conflicts = stated.prior.conflicts(departure * sds, variances, sds**-2)
    moves = directions.T * widening * weak
    found = Reshaping.of(
        score, moves, log_likelihood, lambda t: stated.prior.log_density(whitened(t) * sds)
    )
    return found, conflicts

"""The test and the variances of one response, where rows of a cluster may depend on each other.

The score of the tested slopes is a sum over clusters. Its variance is taken in two ways: by the sandwich,
and as a random intercept would make it. The larger counts, since the sandwich sees no noise in an arm
that has few events, and the random intercept none that comes from a slope.
"""

from typing import NamedTuple

import jax
import numpy as np

from sebr_jax.core import flow, linalg
from sebr_jax.core.special import safe_ratio
from sebr_jax.core.sums import sum_by_level
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float, Int
from sebr_jax.screening.likelihood import Local, Modes, Rows

_LEAST_VARIANCE = 0.02
"""A clustered variance is at least this share of that for independent rows,
so that an estimated correlation of 1 does not leave none."""
_EVENED = 0.25
"""The clusters' parts of the score are noisy, so this share of their squares is spread evenly among them.
Simulation chose it."""
_STEPS, _LEAST_CURVATURE = 5, 1e-3
"""Newton's method takes this many steps toward the saddle, with this much added to the curvature.
That leaves an error of a few hundredths of the deviance, even if all clusters have the same sign."""


class Clustered(NamedTuple):
    statistic: Float[Array, ""]
    """It is to be referred to χ² with q degrees of freedom."""
    variances: Float[Array, "2 q q"]
    """Of the tested slopes at the mode, in both ways, where independent rows would give the identity."""
    freedom: Float[Array, ""]


def clustered(
    rows: Rows, modes: Modes, cluster: Int[Array, " n"], level: Array, deviance: Array, q: int
) -> Clustered:
    """The test is of the score, as if each cluster's part could as well have had the other sign.

    `level` is the column that stands for each row's intercept.
    """
    parts, variances = jax.vmap(lambda local: _scores(rows, local, cluster, q))(modes.local)
    count, freedom = _count_clusters(rows, cluster, level, q)
    score, roots = parts[0].sum(axis=0), jax.vmap(linalg.inverse_root)(variances[0])
    whitened = score @ roots
    # Where the score is skewed, the deviance may be the smaller of the two, and is then the safer.
    square = (whitened**2).sum(axis=1).min() * xp.minimum(safe_ratio(deviance, score @ score), 1)
    along = parts[0] @ (roots[0] @ whitened[0])
    shares = safe_ratio(along**2, along @ along)
    sizes = xp.sqrt((1 - _EVENED) * shares + _EVENED * (shares > 0) / count)
    statistic = _deviance_of_signs(xp.sqrt(square), sizes) * (freedom + q / 2) / count
    return Clustered(statistic, variances[1] * (count / freedom), freedom)


def _deviance_of_signs(total: Array, sizes: Float[Array, " clusters"]) -> Array:
    """The square of the normal score of `total`, among sums of these sizes with random signs.

    It is the saddlepoint approximation r*, for the cumulant function K(t) = Σ log cosh(t·size).
    Newton's method rises toward the saddle from below, so too few steps err toward no discovery.
    """

    def slopes(t: Array) -> tuple[Array, Array]:
        means = xp.tanh(t * sizes)
        return sizes @ means, sizes**2 @ (1 - means**2) + _LEAST_CURVATURE

    def step(_: Array, t: Array) -> Array:
        slope, curvature = slopes(t)
        return t + (total - slope) / curvature

    t = flow.repeat(_STEPS, step, total)
    # In this form of log cosh, a small size keeps its digits and a large one does not overflow.
    deviance = 2 * (t * total - (t * sizes + xp.log1p(xp.expm1(-2 * t * sizes) / 2)).sum())
    ratio = xp.minimum(safe_ratio(t * t * slopes(t)[1], deviance, default=1), 1)
    return xp.maximum(deviance + xp.log(ratio), 0)


def _scores(rows: Rows, local: Local, cluster: Array, q: int) -> tuple[Array, Array]:
    """Each cluster's whitened score of the tested slopes, with all else at its best; and both variances."""
    z, w = rows.interval(local.point), rows.weight
    axes = local.root[:, -q:]
    a, b = jax.vmap(lambda axis: rows.limits(local.following @ axis, axis, 0), 1)(axes)
    # The last two are the score and the information of a shift of the row's own location.
    by_row = xp.vstack([z.at_b * b - z.at_a * a, z.by_a * a + z.by_b * b, z.mean, z.by_a + z.by_b])
    sums = sum_by_level((w * by_row).T, cluster, len(cluster))
    products = sums.T @ sums
    among_pairs = products - (w * by_row) @ by_row.T
    intercepts = safe_ratio(among_pairs[-2, -2], among_pairs[-1, -1])
    pooled = np.eye(q, dtype=w.dtype) + intercepts * among_pairs[q:-2, q:-2]
    return sums[:, :q], jax.vmap(_floored)(xp.stack([products[:q, :q], pooled]))


def _floored(variance: Float[Array, "q q"]) -> Array:
    """Its diagonal is raised by the shortfall of any entry."""
    return variance + xp.diag(xp.maximum(_LEAST_VARIANCE - xp.diagonal(variance), 0))


def _count_clusters(rows: Rows, cluster: Array, level: Array, q: int) -> tuple[Array, Array]:
    """How many have a row, and the degrees of freedom that the columns leave among them.

    Fitting the other columns takes a share of the variance out of the clusters' scores. It is that of
    least squares, and for a column that is constant within equal clusters it is one cluster's for each.
    """
    w, others = rows.weight, xp.vstack([level, rows.X[:-q]])
    products = (rows.X[-q:, None] * others).reshape(-1, len(w))
    sums = sum_by_level((w * xp.vstack([others[0], products])).T, cluster, len(cluster))
    count, taken = (sums[:, 0] > 0).sum(dtype=w.dtype), ((sums[:, 1:] / w.sum()) ** 2).sum() / q
    return count, count * (1 - taken) - q

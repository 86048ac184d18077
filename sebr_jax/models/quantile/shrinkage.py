"""Shrink a quantile's slopes toward those of least squares, by as much as the data allow.

With even noise the two are the same, and least squares finds them far better: it uses every row,
where an extreme quantile has few beyond it. So their difference has a normal prior, whose variance
is (1 − B)/B times that of its estimate, and each draw takes its own B from a score test of it.
Many idle columns would drown one that differs, so each slope's own score lowers its B further.
"""

from typing import NamedTuple

from sebr_jax.core.scans import lookup
from sebr_jax.core.special import expit, safe_ratio
from sebr_jax.core.sums import sum_by_level
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.core.weighting import Weighting

_SATURATION = 0.7
"""Below this value, the common part of B falls as its square, because the score is bounded and
so understates a large difference."""
_HALF_FREED = 6.0
"""A slope whose own squared score is this large has its B halved. It stands for prior odds of
exp(−3), or 1 to 20, that a slope differs. Lower odds leave small differences uncovered."""
_LEAST_FACTOR = 1e-6
"""B is at least this, which keeps the prior's variance finite."""


def smoothed_sign(residual: Array, middle: Array, ramp: Array) -> Array:
    """The slope of the smoothed check loss about `middle`, up to a constant."""
    return xp.minimum(xp.maximum((residual - middle) / (2 * ramp), -0.5), 0.5)


def by_spread(
    basis: Float[Array, "n p"], columns: Float[Array, "n p"], z: Array, weighting: Weighting
) -> Float[Array, "p p"]:
    """The standardized columns in terms of the basis, those that most change the spread first.

    Made orthogonal in this order, such a column keeps an axis, and so a score, to itself.
    """
    weighted = basis.T * weighting.weight
    residual = z - weighting.mean(z) - basis @ (weighted @ z)
    coordinates = weighted @ columns
    evidence = xp.abs(weighted @ xp.abs(residual) @ coordinates)
    return lookup(coordinates.T, xp.argsort(-evidence)).T


class Shrinkage(NamedTuple):
    """The prior, on the coordinates b of a `Ridge`."""

    shrunk: Float[Array, "q 1"]
    """1 for a slope, and 0 for the constant and for a column that is set aside."""
    rank: Float[Array, ""]
    variance: Float[Array, ""]
    """Of one slope's score, if the noise is even."""
    own_variance: Float[Array, "q 1"]
    """Of each slope's score. It is never less than the last, since a rare level says little of it."""
    uneven: Float[Array, "q 1"]
    """Each slope's squared score for a change of spread, which the few signs beyond τ may miss."""
    curvature: Float[Array, ""]
    """Of the expected loss in b, in ADMM's units."""

    @classmethod
    def of(
        cls,
        influence: Float[Array, "n q"],
        shrunk: Float[Array, " q"],
        uneven: Float[Array, " q"],
        weighting: Weighting,
        curvature: Array,
    ) -> "Shrinkage":
        """`influence` is what one copy of each row adds to the score."""
        weight, cluster, rank = weighting.weight, weighting.cluster, xp.maximum(shrunk.sum(), 1)
        if cluster is None:
            squares = weight @ (influence * influence)
        else:
            sums = sum_by_level(influence * weight[:, None], cluster, len(cluster))
            squares = (sums * sums).sum(axis=0)
        variance = squares @ shrunk / rank
        own_variance = xp.maximum(squares, variance)[:, None]
        return cls(shrunk[:, None], rank, variance, own_variance, uneven[:, None], curvature)

    def chi_square(self, normal: Array) -> Array:
        """A χ² with a degree of freedom for each slope, by Wilson and Hilferty's cube."""
        spread = (2 / 9) / self.rank
        return self.rank * (1 - spread + normal * xp.sqrt(spread)) ** 3

    def factor(
        self, score: Float[Array, "q fits"], resampled: Float[Array, "q fits"], chi_square: Array
    ) -> Float[Array, "q fits"]:
        """Each slope's B. The part common to all comes from the score statistic, which is χ²/B.

        `resampled` is the score under a draw's weights. So the draws in which a slope lies far from
        least squares are those that free it, and its interval reaches nearly as far as with no prior.
        """
        ratio = safe_ratio(chi_square * self.variance, self.shrunk.T @ (score * score), default=1)
        common = xp.minimum(xp.minimum(ratio, ratio * ratio / _SATURATION), 1)
        evidence = xp.maximum(resampled * resampled / self.own_variance, self.uneven)
        own = expit((_HALF_FREED - evidence) / 2)
        return xp.maximum(common * own, _LEAST_FACTOR)

    def on_centre(self, factor: Float[Array, "q fits"]) -> Float[Array, "q fits"]:
        """The share that a step of ADMM gives the prior's centre, so that the minimum gives it B."""
        prior = self.curvature * factor
        return self.shrunk * (prior / (1 - factor + prior))

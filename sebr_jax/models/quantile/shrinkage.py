"""Shrink a quantile's slopes toward those of least squares, by as much as the data allow.

With even noise the two are the same, and least squares finds them far better: it uses every row,
where an extreme quantile has few beyond it. So their difference has a normal prior, whose variance
is (1 − B)/B times that of its estimate, and each draw takes its own B from a score test of it.
"""

from typing import NamedTuple

from sebr_jax.core.special import safe_ratio
from sebr_jax.core.sums import sum_by_level
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.core.weighting import Weighting
from sebr_jax.models.quantile.admm import Ridge

_SATURATION = 0.7
"""The score is bounded, so it understates a large difference. Below this, B falls as its square."""
_LEAST_RATIO = 1e-3
"""Keeps the prior's variance finite."""


def smoothed_sign(residual: Array, middle: Array, ramp: Array) -> Array:
    """The slope of the smoothed check loss about `middle`, up to a constant."""
    return xp.minimum(xp.maximum((residual - middle) / (2 * ramp), -0.5), 0.5)


class Shrinkage(NamedTuple):
    """The prior, on the coordinates b of a `Ridge`."""

    shrunk: Float[Array, "q 1"]
    """1 for a slope, and 0 for the constant and for a column that is set aside."""
    rank: Float[Array, ""]
    variance: Float[Array, ""]
    """Of one slope's score, if the noise is even."""
    curvature: Float[Array, ""]
    """Of the expected loss in b, in ADMM's units."""

    @classmethod
    def of(
        cls,
        influence: Float[Array, "n q"],
        shrunk: Float[Array, " q"],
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
        return cls(shrunk[:, None], rank, squares @ shrunk / rank, curvature)

    def chi_square(self, normal: Array) -> Array:
        """A χ² with a degree of freedom for each slope, by Wilson and Hilferty's cube."""
        spread = (2 / 9) / self.rank
        return self.rank * (1 - spread + normal * xp.sqrt(spread)) ** 3

    def factor(
        self, system: Ridge, signs: Float[Array, "n fits"], chi_square: Array
    ) -> Float[Array, " fits"]:
        """B, from the score statistic, which is distributed as χ²/B."""
        score = self.shrunk * (system.project @ signs)
        ratio = safe_ratio(chi_square * self.variance, (score * score).sum(axis=0), default=1)
        ratio = xp.maximum(ratio, _LEAST_RATIO)
        return xp.minimum(xp.minimum(ratio, ratio * ratio / _SATURATION), 1)

    def on_centre(self, factor: Float[Array, " fits"]) -> Float[Array, "q fits"]:
        """The share that a step of ADMM gives the prior's centre, so that the minimum gives it B."""
        prior = self.curvature * factor
        return self.shrunk * (prior / (1 - factor + prior))

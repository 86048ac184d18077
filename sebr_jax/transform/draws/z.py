"""The latent data z of each draw: g(y), or for a tied or censored row, a draw between its limits."""

from typing import NamedTuple

import numpy as np

from sebr_jax.core import flow, randomness
from sebr_jax.core.records import record, static
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.core.weighting import Weighting
from sebr_jax.transform.mixture.estimate import Estimate
from sebr_jax.transform.mixture.latent import LocationScale, Truncatable
from sebr_jax.transform.numerics.interpolation import Interpolation
from sebr_jax.transform.pilot.kinds import Pilot, RegressionPilot
from sebr_jax.transform.pilot.uncertainty import LeastSquares, LinearJacobian
from sebr_jax.transform.response.ranks import RowBounds


class LatentData(NamedTuple):
    """What a regression step is given of each draw of g."""

    z: Float[Array, "*draws n"]
    within: Float[Array, "*draws"]
    """The sum of squares that z leaves out: among the copies of rows that count more than once."""
    inflation: Float[Array, "*draws"] | float = 1.0
    """The factor by which the noise in the draws of g is expected to inflate the residuals."""
    weights: Float[Array, "*draws n"] | None = None
    g: Float[Array, "*draws nodes"] | None = None
    """The draw's bootstrap weights and its g, for a step that uses them too."""

    @classmethod
    def exact(cls, z: Float[Array, "draws n"]) -> "LatentData":
        """For z that is known in every row."""
        none = xp.zeros(len(z), z.dtype)
        return cls(z, none, none + 1)

    def rss(self, residual_squares: Array) -> Array:
        """The residual sum of squares that tells of σ."""
        return (residual_squares + self.within) / self.inflation


@record
class RowLimits:
    """Every leaf has a row for each row of the data, so that the host can take just the tied ones."""

    bounds: RowBounds
    lower: Interpolation
    upper: Interpolation
    law: Truncatable
    """Of each z before its y is seen."""
    jacobian: LinearJacobian | None

    @classmethod
    def of(cls, estimate: Estimate, pilot: Pilot[object]) -> "RowLimits":
        bounds = estimate.response.bounds
        jacobian = pilot.jacobian if isinstance(pilot, RegressionPilot) else None
        lower = upper = estimate.places(bounds.lower)
        if not flow.surely_none(bounds.lower != bounds.upper):
            upper = estimate.places(bounds.upper)
        return cls(bounds, lower, upper, pilot.row_law, jacobian)

    @property
    def normal_law(self) -> LocationScale:
        """The law, where a regression with normal errors follows."""
        return self.law.location_scale()

    def limits(self, g: Float[Array, "nodes draws"]) -> tuple[Array, Array]:
        """g(y−) and g(y), as (draws, rows)."""
        return self.bounds.opened(self.lower.read_within(g).T, self.upper.read_within(g).T)

    def law_given(self, deviation: Array | None) -> Truncatable:
        """The law of each z under each draw of the pilot, as (draws, rows)."""
        if self.jacobian is None or deviation is None:
            return self.law
        law = self.normal_law
        return LocationScale(law.loc + (self.jacobian.matrix @ deviation).T, law.scale)

    def moments(self, g: Array, deviation: Array | None) -> tuple[Array, Array]:
        """The mean and variance of each z given its limits, as (rows, draws)."""
        law = self.law_given(deviation).location_scale()
        mean, variance = law.truncated_moments(*self.limits(g))
        return mean.T, variance.T


@record
class DrawsOfZ:
    rows: RowLimits
    weighting: Weighting
    inflation: Float[Array, ""]
    pool: bool = static()

    def __call__(
        self, key: Key, ids: Array, g: Array, deviation: Array | None, weights: Array
    ) -> LatentData:
        """Equation (R7)."""
        z, tied = self.rows.lower.read_within(g), self.rows.bounds.is_interval
        within = xp.zeros(len(ids), z.dtype)
        if not flow.surely_none(tied):
            z = self._drawn(z, g, deviation, key, ids)
            if self.pool and not self.weighting.binary:
                z, within = self._pooled(z, g, deviation)
        return LatentData(z.T, within, xp.broadcast_to(self.inflation, len(ids)), weights.T, g.T)

    def _drawn(
        self, exact: Array, g: Array, deviation: Array | None, key: Key, ids: Array
    ) -> Array:
        keys = randomness.keys_for(key, ids)

        def between_limits(rows: RowLimits, number: Array) -> Array:
            u = randomness.uniform_at(keys, number, exact.dtype)
            return rows.law_given(deviation).truncated_quantile(u.T, *rows.limits(g)).T

        tied, number = self.rows.bounds.is_interval, xp.arange(len(exact), dtype=np.uint32)
        return flow.replace_rows(exact, tied, between_limits, self.rows, number)

    def _pooled(self, one: Array, g: Array, deviation: Array | None) -> tuple[Array, Array]:
        """The mean z of a row's w copies, and their sum of squares about it, from the draw of one.

        With d = z − mean, the copies' sums of d and d² are taken as √w·d and w·v + √w·(d² − v),
        which have the means, variances and covariance of sums of w independent draws.
        """
        w = self.weighting.weight[:, None]
        counted = self.rows.bounds.is_interval[:, None] & (w > 0) & (w != 1)

        def all_copies(_: tuple[Array, Array]) -> tuple[Array, Array]:
            mean, variance = self.rows.moments(g, deviation)
            d = one - mean
            within = (w - 1) * variance + (xp.sqrt(w) - 1) * (d * d - variance)
            z = xp.where(counted, mean + d / xp.sqrt(w), one)
            return z, xp.where(counted, within, 0).sum(axis=0)

        return flow.if_any(counted, all_copies, (one, xp.zeros_like(one[0])))


def inflation(
    rows: RowLimits, estimate: Estimate, by_weights: Array, regression: LeastSquares
) -> Float[Array, ""]:
    """1 + the sum of squares that the bootstrap adds to the residuals, over their degrees of freedom.

    This is κ of equation (R8). z moves by Dᵀ times the move of g, and the regression absorbs a part.
    """
    weighting = estimate.response.weighting
    z, root = rows.normal_law.interval(*rows.bounds.limits(estimate.g)), weighting.root
    lower, upper = (
        each.hats(len(by_weights), by_weights.dtype).T for each in (rows.lower, rows.upper)
    )
    D = lower * (root * z.by_a) + upper * (root * z.by_b)
    fitted, covariance = regression.fitted(D), (by_weights * weighting.weight) @ by_weights.T
    added = ((D @ D.T - fitted @ fitted.T) * covariance).sum()
    return 1 + added / xp.maximum(weighting.total - regression.num_free, 1)

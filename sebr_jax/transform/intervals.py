"""Draw z for the rows that only bound it: ties, whose z lies between two values of g."""

from typing import Any, NamedTuple

from sebr_jax.core import flow
from sebr_jax.core.records import record
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.core.weighting import Weighting
from sebr_jax.core.workarounds import product
from sebr_jax.transform.latent import Truncatable
from sebr_jax.transform.nodes import Places
from sebr_jax.transform.ranks import RowBounds


class Imputed(NamedTuple):
    z: Float[Array, "n draws"]
    hidden: Float[Array, " draws"]
    """The sum of squares that z leaves out."""


@record
class Intervals:
    """Every leaf has a row for each row of the data, so that the host can take just the tied ones."""

    bounds: RowBounds
    lower: Places
    upper: Places
    law: Truncatable
    loc_shocks: Float[Array, "n shocks"] | None

    def limits(self, g: Array, shocks: Array | None) -> tuple[Any, Array, Array]:
        """The shock to each row's mean, and its limits less that shock, as (draws, rows)."""
        moved = (
            0 if self.loc_shocks is None or shocks is None else product(self.loc_shocks, shocks).T
        )
        lower, upper = self.bounds.opened(self.lower.read(g).T, self.upper.read(g).T)
        return moved, lower - moved, upper - moved

    def drawn(self, exact: Array, g: Array, shocks: Array | None, u: Array) -> Array:
        def one_copy(rows: Intervals, u: Array) -> Array:
            moved, lower, upper = rows.limits(g, shocks)
            return (rows.law.truncated_quantile(u.T, lower, upper) + moved).T

        return flow.replace_rows(exact, self.bounds.is_interval, one_copy, self, u)

    def _moments(self, g: Array, shocks: Array | None) -> tuple[Array, Array]:
        moved, lower, upper = self.limits(g, shocks)
        mean, variance = self.law.truncated_moments(lower, upper)  # type: ignore[attr-defined]
        return (mean + moved).T, variance.T

    def expected(self, exact: Imputed, g: Array, shocks: Array | None, weights: Array) -> Imputed:
        """For a survey, where the bootstrap's weights carry all of the variation."""
        mean, variance = self._moments(g, shocks)
        tied = self.bounds.is_interval[:, None]
        return Imputed(
            xp.where(tied, mean, exact.z), xp.where(tied, variance * weights, 0).sum(axis=0)
        )

    def pooled(self, one: Imputed, g: Array, shocks: Array | None, weighting: Weighting) -> Imputed:
        """The mean z of a row's w copies, and their sum of squares about it, from the draw of one.

        With d = z − mean, the copies' sums of d and d² are taken as √w·d and w·v + √w·(d² − v),
        which have the means, variances and covariance of sums of w independent draws.
        """
        counted = self.bounds.is_interval & weighting.present & (weighting.weight != 1)

        def all_copies(one: Imputed) -> Imputed:
            mean, variance = self._moments(g, shocks)
            w, d = weighting.weight[:, None], one.z - mean
            within = (w - 1) * variance + (xp.sqrt(w) - 1) * (d * d - variance)
            z = xp.where(counted[:, None], mean + d / xp.sqrt(w), one.z)
            return Imputed(z, xp.where(counted[:, None], within, 0).sum(axis=0))

        return flow.if_any(counted, all_copies, one)

"""Draw z for the rows that only bound it: ties, whose z lies between two values of g."""

from typing import Any, NamedTuple

from sebr_jax.core import flow
from sebr_jax.core.records import record
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.core.weighting import Weighting
from sebr_jax.transform.latent import NormalLatent, Truncatable
from sebr_jax.transform.nodes import Places
from sebr_jax.transform.ranks import RowBounds
from sebr_jax.transform.shocks import Moves, moved_means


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
    loc_shocks: Float[Array, "n shocks"] | Moves | None

    def shocked_law(self, shocks: Array | None) -> Any:
        """The law with each draw's own noise, where the shocks move that too."""
        if shocks is None or not isinstance(self.loc_shocks, Moves):
            return self.law
        assert isinstance(self.law, NormalLatent)
        stretch = self.loc_shocks.stretches(shocks)
        return (
            self.law if stretch is None else NormalLatent(self.law.loc, self.law.scale * stretch.T)
        )

    def limits(self, g: Array, shocks: Array | None) -> tuple[Any, Array, Array]:
        """The shock to each row's mean, and its limits less that shock, as (draws, rows)."""
        moved: Any = 0
        if self.loc_shocks is not None and shocks is not None:
            moved = moved_means(self.loc_shocks, shocks).T
        lower, upper = self.bounds.opened(self.lower.read(g).T, self.upper.read(g).T)
        return moved, lower - moved, upper - moved

    def drawn(self, exact: Array, g: Array, shocks: Array | None, u: Array) -> Array:
        def one_copy(rows: Intervals, u: Array) -> Array:
            moved, lower, upper = rows.limits(g, shocks)
            return (rows.shocked_law(shocks).truncated_quantile(u.T, lower, upper) + moved).T

        return flow.replace_rows(exact, self.bounds.is_interval, one_copy, self, u)

    def _moments(self, g: Array, shocks: Array | None) -> tuple[Array, Array]:
        moved, lower, upper = self.limits(g, shocks)
        mean, variance = self.shocked_law(shocks).truncated_moments(lower, upper)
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
            if isinstance(self.loc_shocks, Moves) and isinstance(self.law, NormalLatent):
                within = within / self.law.scale[:, None] ** 2  # as a `Smoother` weights its rows
            z = xp.where(counted[:, None], mean + d / xp.sqrt(w), one.z)
            return Imputed(z, xp.where(counted[:, None], within, 0).sum(axis=0))

        return flow.if_any(counted, all_copies, one)

"""The law of Z given each x_i: the components of the mixture F_Z."""

from typing import Protocol

from sebr_jax.core.records import record
from sebr_jax.core.typing import Array, Bool, Float
from sebr_jax.transform import normal

REACH = 6
"""Standard deviations beyond which a normal has less mass, 1e-9, than any bootstrap weight."""


class Latent(Protocol):
    """n distributions on the real line. With a method `grid`, they place their own table."""

    @property
    def loc(self) -> Float[Array, " n"]:
        """Where each has its mass."""

    def resolution(self) -> Float[Array, ""]:
        """The least distance over which any of their densities changes markedly."""

    def reach(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """Limits beyond which none has mass that a bootstrap weight could match."""

    def tail(self, t: Float[Array, "m 1"], upper: Bool[Array, "m 1"]) -> Float[Array, "m n"]:
        """P(Z > t) where `upper`, else P(Z ≤ t)."""


class Truncatable(Protocol):
    """n distributions that can be cut to an interval. The rows are on the last axis."""

    def truncated_quantile(
        self, u: Float[Array, "m n"], lower: Float[Array, "m n"], upper: Float[Array, "m n"]
    ) -> Float[Array, "m n"]:
        """The u-th quantile of Z given lower < Z ≤ upper."""


@record
class NormalLatent:
    loc: Float[Array, " n"]
    scale: Float[Array, " n"]

    def resolution(self) -> Array:
        return self.scale.min()

    def reach(self) -> tuple[Array, Array]:
        return (self.loc - REACH * self.scale).min(), (self.loc + REACH * self.scale).max()

    def tail(self, t: Array, upper: Array) -> Array:
        return normal.tail((t - self.loc) / self.scale, upper)

    def truncated_quantile(self, u: Array, lower: Array, upper: Array) -> Array:
        bounds = (lower - self.loc) / self.scale, (upper - self.loc) / self.scale
        return self.loc + self.scale * normal.truncated_quantile(u, *bounds)

    def truncated_moments(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        bounds = (lower - self.loc) / self.scale, (upper - self.loc) / self.scale
        mean, variance = normal.truncated_moments(*bounds)
        return self.loc + self.scale * mean, self.scale**2 * variance


@record
class UnitNormalLatent(NormalLatent):
    """Every scale is 1, which lets F_Z be found exactly at any n."""

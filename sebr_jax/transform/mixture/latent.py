"""The law of Z given each x_i: the components of the mixture F_Z."""

from typing import Protocol

from sebr_jax.core.records import record
from sebr_jax.core.typing import Array, Bool, Float
from sebr_jax.transform.numerics import normal
from sebr_jax.transform.numerics.noise import NormalNoise, SmoothNoise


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

    def location_scale(self) -> "LocationScale":
        """The same laws, perhaps of an increasing function of Z, as loc + scale · ε."""


@record
class LocationScale:
    """Z = loc + scale · ε in each row. Only under normal noise is it `Truncatable`."""

    loc: Float[Array, " n"]
    scale: Float[Array, " n"]
    noise: SmoothNoise = NormalNoise()

    def standardize(self, t: Array) -> Array:
        return (t - self.loc) / self.scale

    def location_scale(self) -> "LocationScale":
        return self

    def resolution(self) -> Array:
        return self.scale.min() * self.noise.sd

    def reach(self) -> tuple[Array, Array]:
        margin = self.noise.reach * self.scale
        return (self.loc - margin).min(), (self.loc + margin).max()

    def tail(self, t: Array, upper: Array) -> Array:
        return self.noise.tail(self.standardize(t), upper)

    def interval(self, lower: Array, upper: Array) -> normal.Interval:
        """ε, given lower < Z ≤ upper."""
        return self.noise.interval(self.standardize(lower), self.standardize(upper))

    def truncated_quantile(self, u: Array, lower: Array, upper: Array) -> Array:
        bounds = self.standardize(lower), self.standardize(upper)
        return self.loc + self.scale * normal.truncated_quantile(u, *bounds)

    def truncated_moments(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        mean, variance = normal.truncated_moments(self.standardize(lower), self.standardize(upper))
        return self.loc + self.scale * mean, self.scale**2 * variance


@record
class UnitScale(LocationScale):
    """Every sd is 1, which lets F_Z be found exactly at any n."""

"""Each row's ordinal likelihood as a normal factor in its mean, by expectation propagation.

Given the other rows, a row's mean is N(m, v), its *cavity*, and so its z is N(m, s² + v). The
chance of its cells under that law gives its factor, and also the slopes of the marginal likelihood
in the *shape*: the cuts, and then δ. With narrow cells this is REML; unlike a joint mode, it stays
nearly unbiased for a binary y in small groups. Under other noise than the normal, that chance is found by
quadrature. Whatever the noise, all is in units of its sd.
"""

from typing import NamedTuple

from sebr_jax.core.batching import by_rows, reduce_rows
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.core.weighting import gram
from sebr_jax.transform.numerics import normal
from sebr_jax.transform.numerics.blurred import blurred_interval
from sebr_jax.transform.numerics.noise import NORMAL, NormalNoise, SmoothNoise
from sebr_jax.transform.pilot.cells import Cells, Limits
from sebr_jax.transform.pilot.ordinal import RowTerms

_LOG_SCALE_LIMIT = 10.0
"""The log of a row's noise sd is held within ± this, so that far outside the data the sd and
its square stay within float32."""
_LEAST_LEFT = 1e-3
"""Without its own factor, a row's mean keeps at least this share of its posterior precision.
That floor is for a row that has its own column."""
_LEAST_NOISE = 0.1
"""No row is taken to say more of its mean than an exact z with this share of the noise's variance."""


def noise_sd(log_scale: Array) -> Array:
    return xp.exp(xp.clip(log_scale, -_LOG_SCALE_LIMIT, _LOG_SCALE_LIMIT))


class Observed(NamedTuple):
    """A row's z lies in one cell, or if it is censored between two limits among the cuts."""

    limits: Limits
    weight: Float[Array, " n"]
    spread: Float[Array, "n spread"]
    noise: SmoothNoise = NORMAL

    @property
    def is_normal(self) -> bool:
        return isinstance(self.noise, NormalNoise)


class Cavity(NamedTuple):
    mean: Float[Array, " n"]
    variance: Float[Array, " n"]


class Sites(NamedTuple):
    """The slope of a row's log factor at μ is score − precision·(μ − mean) + cross·Δshape."""

    mean: Float[Array, " n"]
    score: Float[Array, " n"]
    precision: Float[Array, " n"]
    cross: Float[Array, "n shape"]

    def cavity(self, mean: Array, variance: Array, move: Array, weight: Array) -> Cavity:
        """The posterior of each mean, after the shape has moved, without one copy of its factor."""
        score = self.score - self.precision * (mean - self.mean) + self.cross @ move
        variance = variance * xp.minimum(weight, 1)
        variance = variance / xp.maximum(1 - self.precision * variance, _LEAST_LEFT)
        return Cavity(mean - variance * score, variance)


class _Standardized(NamedTuple):
    z: normal.Interval
    sd: Array
    curvature: Array
    """Of the log chance, in the standardized m."""
    precision_ratio: Array
    """The factor's precision over the curvature of the log chance in m."""
    a_slopes: Float[Array, "n shape"]
    b_slopes: Float[Array, "n shape"]

    @classmethod
    def of(cls, cells: Cells, shape: Array, rows: Observed, cavity: Cavity) -> "_Standardized":
        used = cells.used
        edges = cells.edges(shape[: len(used)])
        noise = noise_sd(rows.spread @ shape[len(used) :]) ** 2
        total = noise + cavity.variance
        sd, (lower, upper) = xp.sqrt(total), rows.limits.read(edges)
        a, b = (lower - cavity.mean) / sd, (upper - cavity.mean) / sd
        by_lower, by_upper = rows.limits.read(xp.eye(len(edges), dtype=sd.dtype)[:, 1:-1] * used)

        def slopes(limit: Array, by_cuts: Array, end: Array) -> Array:
            by_scale = xp.where(xp.abs(limit) < normal.FAR, -end * noise / total, 0)
            return xp.concatenate([by_cuts / sd[:, None], by_scale[:, None] * rows.spread], axis=1)

        if rows.is_normal:
            z = normal.Interval.of(a, b)
            curvature, left = 1 - z.variance, noise + cavity.variance * z.variance
        else:
            z = blurred_interval(rows.noise, a, b, cavity.variance / total)
            curvature = z.by_a + z.by_b
            left = xp.maximum(total - cavity.variance * curvature, _LEAST_NOISE * noise)
        by_shape = slopes(lower, by_lower, a), slopes(upper, by_upper, b)
        return cls(z, sd, curvature, total / left, *by_shape)

    @property
    def cross(self) -> Float[Array, "n shape"]:
        by_a, by_b = self.z.by_a / self.sd, self.z.by_b / self.sd
        return by_a[:, None] * self.a_slopes + by_b[:, None] * self.b_slopes


def match(
    cells: Cells, shape: Array, rows: Observed, cavity: Cavity
) -> tuple[Sites, Float[Array, " shape"], Float[Array, "shape shape"]]:
    """The factors, and the gradient and Gauss–Newton information of the shape at their means."""

    def standardize(rows: Observed, cavity: Cavity) -> tuple[Sites, _Standardized]:
        row = _Standardized.of(cells, shape, rows, cavity)
        score = row.z.mean / row.sd
        sites = Sites(
            mean=cavity.mean + cavity.variance * score,
            score=score,
            precision=row.precision_ratio * row.curvature / row.sd**2,
            cross=row.precision_ratio[:, None] * row.cross,
        )
        return sites, row

    def total(
        sites: Sites, row: _Standardized, weight: Array, variance: Array
    ) -> tuple[Array, ...]:
        at_a, at_b = (xp.where(weight > 0, each, 0) for each in (row.z.at_a, row.z.at_b))
        terms = RowTerms.of(row.z._replace(at_a=at_a, at_b=at_b), weight)
        _, gradient, information = terms.along(row.a_slopes, row.b_slopes)
        return gradient, information + gram(sites.cross, weight * variance / row.precision_ratio)

    sites, row = by_rows(standardize, (rows, cavity), len(shape))
    gradient, information = reduce_rows(
        total, (sites, row, rows.weight, cavity.variance), len(shape)
    )
    if not rows.is_normal and rows.spread.shape[1]:
        # More noise stretches z only if both of its parts are normal. This is the rest of the change.
        z, share = row.z, cavity.variance / row.sd**2
        rest = share * (z.a * z.at_a - z.b * z.at_b - z.mean**2 + row.curvature)
        rest = xp.where(rows.weight > 0, rows.weight * rest, 0)
        gradient = gradient + xp.pad(rest @ rows.spread, (len(cells.used), 0))
    return sites, gradient, information


def misfit(
    cells: Cells, shape: Array, rows: Observed, sites: Sites, mean: Array, variance: Array
) -> Float[Array, ""]:
    """The log of the rows' chances over their normal factors, where their means have this posterior."""
    cavity, away = (
        sites.cavity(mean, variance, xp.zeros_like(shape), rows.weight),
        mean - sites.mean,
    )
    log_factor = away * (sites.score - sites.precision * away / 2)
    log_factor -= cavity.variance * (sites.score - sites.precision * away) ** 2 / 2
    log_mass = xp.maximum(_Standardized.of(cells, shape, rows, cavity).z.log_mass, -normal.FAR)
    return xp.where(rows.weight > 0, log_mass - log_factor, 0) @ rows.weight

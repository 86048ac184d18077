"""A NumPyro distribution as loc + scale · ε, with tails of ε that can be differentiated.

A `cdf` often has no derivative in its shape, and no digits far in its upper tail. So a chance is an
integral of the density. The `cdf` gives only its value, and only where that is not small.
"""

import functools
import math
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sebr_jax.core import special
from sebr_jax.core.records import record, static
from sebr_jax.core.tracing import is_traced, narrow
from sebr_jax.core.typing import Array
from sebr_jax.transform.mixture.distribution_cdf import Distribution, cdf_of, quantiles_of
from sebr_jax.transform.mixture.latent import LocationScale
from sebr_jax.transform.mixture.link import Link
from sebr_jax.transform.numerics import normal
from sebr_jax.transform.numerics.noise import NormalNoise, SmoothNoise
from sebr_jax.transform.numerics.other_noises import GumbelMaxNoise, GumbelMinNoise, LogisticNoise
from sebr_jax.transform.numerics.roots import increasing_root

_T, _SPACING = np.linspace(-3.3, 3.3, 20, retstep=True)
_DISTANCES = np.exp(np.sinh(_T))
_WEIGHTS = _SPACING * np.cosh(_T) * _DISTANCES
"""These are the weights of the double exponential quadrature rule on (0, ∞).
It is right to 1e-4 for tails from a Cauchy's to a normal's."""
_MOST_AT_ONCE = 2**18
"""With more points than this, the quadrature takes its nodes one at a time, to save memory."""
_FARTHEST = 1e8
"""A limit beyond this counts as infinite. The square of its farthest quadrature node still fits float32."""
_NARROWEST = 1e-12
"""An interval of zero width is given this width instead."""
_LEAST_LOG = -1e9
"""This stands for the log of zero, whose differences would be NaN."""
_GREATEST_LOG_RATIO = 60.0
"""The log ratio of two densities is capped at this, to stay within float32 where the density
rises again toward a second mode."""
_LEAST_FROM_CDF = 1e-3
"""A mass above this comes from the `cdf`, which in float32 gives it to four digits, as quadrature does."""
_QUARTILES = np.array([0.25, 0.5, 0.75])
_NORMAL_IQR = 1.349


@record
class DistributionNoise(SmoothNoise):
    """ε = (link⁻¹(Z) − loc) / scale. Its median is 0, and it need not be log-concave."""

    sd: ClassVar[float] = 1
    """The sd is 1 only roughly, since the variance may be infinite."""
    reach: ClassVar[float] = 1e6

    distribution: Distribution
    loc: Array
    scale: Array
    link: Link = static(default=Link())
    symmetric: bool = static(default=False)
    """Whether the density is known to fall smoothly and alike on both sides. No `cdf` is then used."""

    def log_pdf(self, x: Array) -> Array:
        link, t = self.link, self.loc + self.scale * x
        log_density = self.distribution.log_prob(link.onto(t)) + link.log_slope(t)
        inside = self.symmetric or cdf_of(self.distribution).holds(link.onto(t))
        log_density = jnp.where(inside & (log_density > _LEAST_LOG), log_density, _LEAST_LOG)
        return (log_density + jnp.log(self.scale)).astype(x.dtype)

    def log_tail(self, x: Array, upper: Array | bool) -> Array:
        outer = self._log_outer(x)
        return jnp.where(upper == (x > 0), outer, jnp.log1p(-jnp.exp(outer)))

    def log_mass(self, a: Array, b: Array) -> Array:
        a, b = jnp.broadcast_arrays(a, b, self.log_pdf(jnp.zeros((), a.dtype)))[:2]
        # The interval's parts below and above the median, each from its inner end outward.
        inner = jnp.stack([jnp.where(b > 0, 0, b), jnp.where(a > 0, a, 0)])
        is_part = jnp.stack([a <= 0, b > 0]) & (a < b)
        parts = self._log_outward(inner, jnp.where(is_part, jnp.stack([a, b]), inner + 1))
        return jnp.logaddexp(*jnp.where(is_part, parts, _LEAST_LOG))

    def interval(self, a: Array, b: Array) -> normal.Interval:
        a, b = jnp.maximum(a, -normal.FAR), jnp.minimum(b, normal.FAR)
        log_mass = self.log_mass(a, b)
        (log_a, slope_a), (log_b, slope_b) = self._with_slope(a), self._with_slope(b)
        at_a, at_b = jnp.exp(log_a - log_mass), jnp.exp(log_b - log_mass)
        mean = at_a - at_b
        # Where the law is not log-concave, Newton's method goes without the negative curvature.
        by_a = jnp.maximum(at_a * (slope_a + mean), 0)
        by_b = jnp.maximum(-at_b * (slope_b + mean), 0)
        return normal.Interval(a, b, log_mass, at_a, at_b, mean, by_a, by_b)

    def quantile(self, below: Array, above: Array) -> Array:
        side, tail = special.sign_of(below > above, below.dtype), jnp.minimum(below, above)
        target = jnp.log(jnp.maximum(tail, jnp.finfo(tail.dtype).tiny))

        def excess(warped: Array) -> Array:
            return target - self._log_outer(side * jnp.sinh(warped))

        start = jnp.arcsinh(jnp.sqrt(-2 * jnp.minimum(target + math.log(2), -1e-6)))
        start = jnp.broadcast_to(start, jax.eval_shape(excess, start).shape)
        bracket = jnp.zeros_like(start), jnp.full_like(start, np.arcsinh(_FARTHEST))
        last_step = jnp.finfo(tail.dtype).eps ** (1 / 3)
        return side * jnp.sinh(increasing_root(excess, start, bracket, last_step))

    def _with_slope(self, x: Array) -> tuple[Array, Array]:
        value, slope = jax.jvp(self.log_pdf, (x,), (jnp.ones_like(x),))
        return value, jnp.where(jnp.isfinite(slope), slope, 0)

    def _log_outer(self, x: Array) -> Array:
        """The log of the mass beyond x, on its own side of the median."""
        return self._log_outward(x, _far_side(x))

    def _log_outward(self, inner: Array, outer: Array) -> Array:
        """The log of the mass between two points on one side of the median."""
        finite = ~(jnp.abs(inner) > _FARTHEST)
        inner, outer = jnp.where(finite, inner, 0), jnp.clip(outer, -normal.FAR, normal.FAR)
        log_mass = _log_between(self, inner, outer)
        if self.symmetric:
            # This cancels the rounding of the density's constant, which a large df makes severe.
            zero = jnp.zeros((), inner.dtype)
            log_mass = log_mass - _log_between(self, zero, _far_side(zero)) - math.log(2)
        return jnp.where(finite, log_mass, _LEAST_LOG)


def _far_side(x: Array) -> Array:
    return normal.FAR * special.sign_of(x > 0, x.dtype)


def _integral(
    noise: DistributionNoise, inner: Array, outer: Array, factor: Callable[[Array, Array], Array]
) -> Array:
    """∫ factor(t, f(t) / f(inner)) dt between the two, by a rule for (0, ∞) that is bent to fit."""
    log_density, slope = noise._with_slope(inner)
    width = jnp.maximum(jnp.abs(outer - inner), _NARROWEST)
    width = jnp.where(jnp.abs(outer) < normal.FAR, width, normal.FAR**2)
    length = lax.rsqrt(jnp.minimum(slope**2, _FARTHEST) + 1 / (1 + inner**2) + width**-2)

    def term(distance: Array, weight: Array) -> Array:
        bend = 1 / (1 + length * distance / width)
        t = inner + jnp.where(outer > inner, length, -length) * distance * bend
        ratio = jnp.exp(jnp.minimum(noise.log_pdf(t) - log_density, _GREATEST_LOG_RATIO))
        return weight * bend**2 * factor(t, ratio)

    rule = jnp.asarray(_DISTANCES, inner.dtype), jnp.asarray(_WEIGHTS, inner.dtype)
    if jax.export.is_symbolic_dim(length.size) or length.size > _MOST_AT_ONCE:
        total = lax.scan(lambda total, node: (total + term(*node), None), 0 * length, rule)[0]
        return length * total
    return length * jax.vmap(term)(*rule).sum(axis=0)


@jax.custom_jvp
def _log_between(noise: DistributionNoise, inner: Array, outer: Array) -> Array:
    by_rule = noise.log_pdf(inner) + jnp.log(_integral(noise, inner, outer, lambda _, ratio: ratio))
    if noise.symmetric:
        return by_rule
    ends = noise.loc + noise.scale * jnp.stack(jnp.broadcast_arrays(inner, outer, by_rule)[:2])
    mass = jnp.abs(jnp.subtract(*cdf_of(noise.distribution)(noise.link.onto(ends))))
    # The rule agrees that such a mass is small, unless it has met a second mode.
    small = jnp.minimum(by_rule, math.log(2 * _LEAST_FROM_CDF))
    return jnp.where(mass <= _LEAST_FROM_CDF, small, jnp.log(mass)).astype(inner.dtype)


@_log_between.defjvp
def _log_between_jvp(
    primals: tuple[DistributionNoise, Array, Array],
    tangents: tuple[DistributionNoise, Array, Array],
) -> tuple[Array, Array]:
    """It moves by the density at each end, and by the mean change of the log density between them."""
    (noise, inner, outer), (noise_change, inner_change, outer_change) = primals, tangents

    def change(t: Array, ratio: Array) -> Array:
        # Where the density has vanished, its derivative may be NaN.
        felt = ratio > jnp.finfo(t.dtype).tiny
        at = functools.partial(DistributionNoise.log_pdf, x=jnp.where(felt, t, 0))
        return jnp.where(felt, ratio, 0) * jax.jvp(at, (noise,), (noise_change,))[1]

    value, total = _log_between(*primals), _integral(*primals, lambda _, ratio: ratio)
    at_inner, at_outer = (jnp.exp(noise.log_pdf(end) - value) for end in (inner, outer))
    by_ends = at_outer * outer_change - at_inner * inner_change
    return value, _integral(*primals, change) / total + jnp.where(outer > inner, by_ends, -by_ends)


def location_scale(distribution: Distribution, link: Link, dtype: np.dtype) -> LocationScale:
    """The law of link⁻¹(Z) in each row, with a location and a scale that can be differentiated."""
    import numpyro.distributions as dist

    shape, law = distribution.batch_shape, distribution
    while isinstance(law, dist.ExpandedDistribution):
        law = law.base_dist
    law, zero = narrow(law, dtype), jnp.zeros((), dtype)
    known = {dist.Normal: NormalNoise, dist.Logistic: LogisticNoise, dist.Gumbel: GumbelMaxNoise}
    noise: SmoothNoise
    if type(law) in known:
        noise = known[type(law)]()
    elif type(law) in (dist.StudentT, dist.Cauchy, dist.Laplace):
        standard = type(law)(*([law.df] if hasattr(law, "df") else []), zero, zero + 1)
        noise = DistributionNoise(narrow(standard, dtype), zero, zero + 1, symmetric=True)
    elif _is_mirrored_gumbel(law):
        base, mirror, noise = law.base_dist, law.transforms[0], GumbelMinNoise()
        law = LocationScale(mirror(base.loc), -mirror.scale * base.scale)
    else:
        law = noise = _by_quartiles(law, link, dtype)
    loc, scale = (jnp.broadcast_to(each, shape).astype(dtype) for each in (law.loc, law.scale))
    return LocationScale(loc, scale, noise)


def _is_mirrored_gumbel(law: Distribution) -> bool:
    """NumPyro has no class for the law of a proportional hazards model."""
    import numpyro.distributions as dist

    if type(law) is not dist.TransformedDistribution or type(law.base_dist) is not dist.Gumbel:
        return False
    affine = [type(each) for each in law.transforms] == [dist.transforms.AffineTransform]
    return affine and not is_traced(scale := law.transforms[0].scale) and bool(np.all(scale < 0))


def _by_quartiles(distribution: Distribution, link: Link, dtype: np.dtype) -> DistributionNoise:
    """Centred on its median, with the interquartile range of a standard normal."""

    def between(quartiles: Array) -> DistributionNoise:
        low, median, high = quartiles
        return DistributionNoise(distribution, median, (high - low) / _NORMAL_IQR, link)

    held = lax.stop_gradient(distribution)
    found = quantiles_of(held, _QUARTILES.astype(dtype), link.onto)
    # The tail beyond a quartile stays as it is, which gives the quartile's derivative.
    noise = between(found)
    x = (found - noise.loc) / noise.scale
    tails = jnp.exp(noise._log_outer(x))
    slope = lax.stop_gradient(jnp.exp(noise.log_pdf(x)) / noise.scale)
    moved = special.safe_ratio(tails - lax.stop_gradient(tails), slope)
    return between(found + jnp.where(x > 0, moved, -moved))

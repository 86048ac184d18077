"""The CDF of a NumPyro distribution on the whole line, and its quantiles.

NumPyro defines a CDF only inside the support, and the support that it reports for a transformed
law may be too wide. So composite laws are taken apart here.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from sebr_jax.core.typing import Array, Values
from sebr_jax.transform.numerics.search import bisect

Distribution: TypeAlias = Any
Transform: TypeAlias = Any
"""This stands for NumPyro's classes, which are imported only where they are used, to keep start-up short."""

_FARTHEST_ARCSINH = 40
"""Quantiles are sought out to sinh(40), about 1e17, whose square float32 still holds."""
_QUANTILE_STEPS = 32
"""This many bisections narrow a quantile's bracket, on the arcsinh scale, to 2e-8."""


class Cdf(NamedTuple):
    """A CDF on the whole line, from one that holds between two bounds."""

    inside: Callable[[Array], Array]
    lower: Array | float
    upper: Array | float

    def __call__(self, t: Array) -> Array:
        inside = self.inside(jnp.clip(t, self.lower, self.upper)).astype(t.dtype)
        return jnp.where(t <= self.lower, 0, jnp.where(t >= self.upper, 1, inside))

    def holds(self, t: Array) -> Array:
        return (t > self.lower) & (t < self.upper)


def quantiles_of(
    distribution: Distribution,
    levels: Values,
    onto: Callable[[Array], Array] = lambda t: t,
) -> Array:
    """The t at which the CDF of onto(t) has each level, with the levels on the first axis."""
    # Bisection on an arcsinh scale finds a quantile of any size without being given a bracket.
    cdf, shape = cdf_of(distribution), distribution.batch_shape
    far = jnp.full((len(levels), *shape), _FARTHEST_ARCSINH, levels.dtype)
    levels = levels.reshape(-1, *[1] * len(shape))
    return jnp.sinh(bisect(lambda x: cdf(onto(jnp.sinh(x))) < levels, -far, far, _QUANTILE_STEPS))


def one_of_stack(stack: Distribution, number: Array | int, rank: int = 2) -> Distribution:
    """The law at one place of the first batch axis, which a part has if its batch has `rank` axes."""
    import numpyro.distributions as dist

    if len(stack.batch_shape) < rank:
        return stack

    def take(part: Array) -> Array:
        if isinstance(part, dist.Distribution):
            is_family = part is getattr(stack, "component_distribution", None)
            return one_of_stack(part, number, rank + is_family)
        if jnp.ndim(part) < rank:
            return part
        return jnp.take(part, number, axis=0, mode="clip")

    def is_part(node: object) -> bool:
        return node is not stack and isinstance(node, dist.Distribution)

    one = jax.tree.map(take, stack, is_leaf=is_part)
    dist.Distribution.__init__(one, stack.batch_shape[1:], stack.event_shape, validate_args=False)
    return one


def cdf_of(distribution: Distribution) -> Cdf:
    """It raises for a law that is discrete, and when called, for one that has no `cdf`."""
    import numpyro.distributions as dist

    if isinstance(distribution, dist.ExpandedDistribution):
        return cdf_of(distribution.base_dist)
    if isinstance(distribution, dist.FoldedDistribution):
        return _folded(cdf_of(distribution.base_dist))
    if isinstance(distribution, dist.MixtureSameFamily):
        family = cdf_of(distribution.component_distribution)
        return _mixed_family(distribution.mixing_distribution.probs, family)
    if isinstance(distribution, dist.MixtureGeneral):
        components = [cdf_of(each) for each in distribution.component_distributions]
        return _mixed(distribution.mixing_distribution.probs, components)
    # A subclass with a cdf of its own, such as the log-normal, is taken at its word.
    if type(distribution).cdf is dist.TransformedDistribution.cdf:
        base = cdf_of(distribution.base_dist)
        return functools.reduce(_transformed, distribution.transforms, base)
    return _plain(distribution)


def _plain(distribution: Distribution) -> Cdf:
    name = type(distribution).__name__
    support = distribution.support
    if support.is_discrete:
        raise ValueError(f"The law of z must be continuous, but {name} is discrete.")

    def inside(t: Array) -> Array:
        try:
            return distribution.cdf(t)
        except NotImplementedError as error:
            raise ValueError(f"The law of z must have a cdf, but {name} has none.") from error

    lower = getattr(support, "lower_bound", -jnp.inf)
    upper = getattr(support, "upper_bound", jnp.inf)
    return Cdf(inside, lower, upper)


def _transformed(base: Cdf, transform: Transform) -> Cdf:
    try:
        decreasing = transform.sign < 0
    except NotImplementedError as error:
        raise ValueError(
            f"The law of z has no cdf, because its {type(transform).__name__} has no sign. Use monotone "
            "transforms, and give one of your own the attribute sign = 1 or -1."
        ) from error

    def inside(t: Array) -> Array:
        below = base(transform.inv(t))
        return jnp.where(decreasing, 1 - below, below)

    ends = [transform(jnp.asarray(end, float)) for end in (base.lower, base.upper)]
    return Cdf(inside, jnp.minimum(*ends), jnp.maximum(*ends))


def _folded(base: Cdf) -> Cdf:
    return Cdf(lambda t: base(t) - base(-t), 0.0, jnp.inf)


def _mixed_family(shares: Array, components: Cdf) -> Cdf:
    """The components lie along the last axis of one law."""

    def inside(t: Array) -> Array:
        return (shares * components(t[..., None])).sum(axis=-1)

    lower = jnp.atleast_1d(components.lower).min(axis=-1)
    upper = jnp.atleast_1d(components.upper).max(axis=-1)
    return Cdf(inside, lower, upper)


def _mixed(shares: Array, components: list[Cdf]) -> Cdf:
    def inside(t: Array) -> Array:
        return (shares * jnp.stack([each(t) for each in components], axis=-1)).sum(axis=-1)

    lower = functools.reduce(jnp.minimum, [each.lower for each in components])
    upper = functools.reduce(jnp.maximum, [each.upper for each in components])
    return Cdf(inside, lower, upper)

"""A NumPyro distribution as the law of Z given each x_i, through its CDF alone.

NumPyro defines a CDF only inside the support, and the support that it reports for a transformed
law may be too wide. So composite laws are taken apart here, and the CDF that results is checked.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from sebr_jax.core.records import record
from sebr_jax.core.typing import Array, Bool, Float
from sebr_jax.transform.mixture.latent import LocationScale
from sebr_jax.transform.mixture.table import place_grid
from sebr_jax.transform.numerics.search import bisect

_LEVELS = np.array([1e-7, 0.25, 0.5, 0.75, 1 - 1e-6])
"""The quartiles, and the farthest levels that a float32 CDF resolves."""
_FARTHEST_ARCSINH = 40
"""Quantiles are sought out to sinh(40), about 1e17, whose square float32 still holds."""
_QUANTILE_STEPS = 32
"""Halvings that narrow that range to 2e-8."""
_TRUNCATED_STEPS = 16
"""Halvings within a tie's interval, where a random draw needs fewer digits."""
_END_HALVINGS = 12
"""Extra nodes in each outer cell of the table. They resolve a level 4,096 times smaller."""
_PROBES = 32
"""Points across all the rows' range at which each CDF is checked."""
_CDF_ROUNDING = 1e-3
"""How far a CDF may fall or leave [0, 1]; float32 special functions can lose half their digits."""
_LARGEST_JUMP = 0.05
"""A CDF that passes a level by more has an atom there, or is too narrow for the precision."""

INVALID_CDF = (
    "The cdf of latent is not valid: in every row it must rise from 0 to 1, with no jump and no "
    "NaN. Check that its parameters are finite, that its support is declared, that its transforms "
    "are monotone, and that its scale is not lost in rounding beside its location."
)


def check_distribution(latent: Any, n: int) -> None:
    """What can be told without its values; `DistributionLatent.is_valid` tells the rest."""
    from numpyro.distributions import Distribution

    if not isinstance(latent, Distribution):
        raise ValueError(f"latent must be a NumPyro distribution, not {type(latent).__name__}.")
    if latent.batch_shape != (n,) or latent.event_shape:
        raise ValueError(
            f"latent must have batch shape ({n},), one scalar law for each y, but has batch shape "
            f"{latent.batch_shape} and event shape {latent.event_shape}."
        )


@record
class DistributionLatent:
    """A `Latent` that is also `Truncatable`."""

    distribution: Any
    quantiles: Float[Array, "levels n"]

    @classmethod
    def of(cls, distribution: Any, dtype: Any) -> "DistributionLatent":
        # Bisection on an arcsinh scale finds a quantile of any size without being given a bracket.
        cdf = _law_of(distribution)
        levels = _LEVELS.astype(dtype)[:, None]
        far = jnp.full((len(levels), *distribution.batch_shape), _FARTHEST_ARCSINH, dtype)
        warped = bisect(lambda x: cdf(jnp.sinh(x)) < levels, -far, far, _QUANTILE_STEPS)
        return cls(distribution, jnp.sinh(warped))

    @property
    def loc(self) -> Array:
        return self.quantiles[2]

    def resolution(self) -> Array:
        return jnp.diff(self.quantiles[1:4], axis=0).min()

    def reach(self) -> tuple[Array, Array]:
        return self.quantiles[0].min(), self.quantiles[-1].max()

    def grid(self) -> Float[Array, " nodes"]:
        """Nodes for the table of F_Z, crowded toward the ends, where a bound makes log odds steep."""
        nodes = place_grid(self)
        shares = 0.5 ** np.arange(1, _END_HALVINGS + 1, dtype=nodes.dtype)
        near_first = nodes[0] + (nodes[1] - nodes[0]) * shares[::-1]
        near_last = nodes[-1] - (nodes[-1] - nodes[-2]) * shares
        return jnp.concatenate([nodes[:1], near_first, nodes[1:-1], near_last, nodes[-1:]])

    def is_valid(self) -> Bool[Array, ""]:
        """Whether each CDF takes its levels at its quantiles, and rises within [0, 1]."""
        probes = jnp.linspace(*self.reach(), _PROBES, dtype=self.loc.dtype)[:, None]
        points = jnp.concatenate([self.quantiles, self._for_each_row(probes)])
        at_quantiles, at_probes = jnp.split(_law_of(self.distribution)(points), [len(_LEVELS)])
        continuous = jnp.abs(at_quantiles - _LEVELS.astype(points.dtype)[:, None]) < _LARGEST_JUMP
        rising = jnp.diff(at_probes, axis=0, prepend=0.0, append=1.0) > -_CDF_ROUNDING
        return continuous.all() & rising.all() & (self.resolution() > 0)

    def tail(self, t: Array, upper: Array) -> Array:
        below = _law_of(self.distribution)(self._for_each_row(t))
        return jnp.where(upper, 1 - below, below)

    def truncated_quantile(self, u: Array, lower: Array, upper: Array) -> Array:
        cdf = _law_of(self.distribution)
        lower = jnp.where(jnp.isinf(lower), jnp.minimum(self.quantiles[0], upper), lower)
        upper = jnp.where(jnp.isinf(upper), jnp.maximum(self.quantiles[-1], lower), upper)
        below, above = cdf(lower), cdf(upper)
        level = below + u * (above - below)
        unit = self.quantiles[3] - self.quantiles[1]

        def unwarp(x: Array) -> Array:
            return self.loc + unit * jnp.sinh(x)

        low, high = (jnp.arcsinh((edge - self.loc) / unit) for edge in (lower, upper))
        drawn = unwarp(bisect(lambda x: cdf(unwarp(x)) < level, low, high, _TRUNCATED_STEPS))
        # Where the CDF cannot resolve the interval, its mass is at the edge nearer the middle.
        return jnp.clip(jnp.where(above > below, drawn, self.loc), lower, upper)

    def location_scale(self) -> LocationScale:
        raise NotImplementedError

    def _for_each_row(self, t: Float[Array, "m 1"]) -> Float[Array, "m n"]:
        return jnp.broadcast_to(t, (len(t), len(self.loc)))


class _Law(NamedTuple):
    """A CDF on the whole line, from one that holds between two bounds."""

    inside: Callable[[Array], Array]
    lower: Any
    upper: Any

    def __call__(self, t: Array) -> Array:
        inside = self.inside(jnp.clip(t, self.lower, self.upper)).astype(t.dtype)
        return jnp.where(t <= self.lower, 0, jnp.where(t >= self.upper, 1, inside))


def _law_of(distribution: Any) -> _Law:
    import numpyro.distributions as dist

    if isinstance(distribution, dist.ExpandedDistribution):
        return _law_of(distribution.base_dist)
    if isinstance(distribution, dist.FoldedDistribution):
        return _folded(_law_of(distribution.base_dist))
    if isinstance(distribution, dist.MixtureSameFamily):
        family = _law_of(distribution.component_distribution)
        return _mixed_family(distribution.mixing_distribution.probs, family)
    if isinstance(distribution, dist.MixtureGeneral):
        components = [_law_of(each) for each in distribution.component_distributions]
        return _mixed(distribution.mixing_distribution.probs, components)
    # A subclass with a cdf of its own, such as the log-normal, is taken at its word.
    if type(distribution).cdf is dist.TransformedDistribution.cdf:
        base = _law_of(distribution.base_dist)
        return functools.reduce(_transformed, distribution.transforms, base)
    return _plain(distribution)


def _plain(distribution: Any) -> _Law:
    name = type(distribution).__name__
    support = distribution.support
    if support.is_discrete:
        raise ValueError(f"latent must be continuous, but {name} is discrete.")

    def inside(t: Array) -> Array:
        try:
            return distribution.cdf(t)
        except NotImplementedError as error:
            raise ValueError(f"latent must have a cdf, but {name} has none.") from error

    lower = getattr(support, "lower_bound", -jnp.inf)
    upper = getattr(support, "upper_bound", jnp.inf)
    return _Law(inside, lower, upper)


def _transformed(base: _Law, transform: Any) -> _Law:
    try:
        decreasing = transform.sign < 0
    except NotImplementedError as error:
        raise ValueError(
            f"latent has no cdf, because its {type(transform).__name__} has no sign. Use monotone "
            "transforms, and give one of your own the attribute sign = 1 or -1."
        ) from error

    def inside(t: Array) -> Array:
        below = base(transform.inv(t))
        return jnp.where(decreasing, 1 - below, below)

    ends = [transform(jnp.asarray(end, float)) for end in (base.lower, base.upper)]
    return _Law(inside, jnp.minimum(*ends), jnp.maximum(*ends))


def _folded(base: _Law) -> _Law:
    return _Law(lambda t: base(t) - base(-t), 0.0, jnp.inf)


def _mixed_family(shares: Array, components: _Law) -> _Law:
    """The components lie along the last axis of one law."""

    def inside(t: Array) -> Array:
        return (shares * components(t[..., None])).sum(axis=-1)

    lower = jnp.atleast_1d(components.lower).min(axis=-1)
    upper = jnp.atleast_1d(components.upper).max(axis=-1)
    return _Law(inside, lower, upper)


def _mixed(shares: Array, components: list[_Law]) -> _Law:
    def inside(t: Array) -> Array:
        return (shares * jnp.stack([each(t) for each in components], axis=-1)).sum(axis=-1)

    lower = functools.reduce(jnp.minimum, [each.lower for each in components])
    upper = functools.reduce(jnp.maximum, [each.upper for each in components])
    return _Law(inside, lower, upper)

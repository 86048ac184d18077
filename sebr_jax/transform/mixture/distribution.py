"""A NumPyro distribution as the law of Z given each x_i, through its CDF alone."""

import jax.numpy as jnp
import numpy as np

from sebr_jax.core.records import record
from sebr_jax.core.typing import Array, Bool, Float
from sebr_jax.transform.mixture.distribution_cdf import Distribution, cdf_of, quantiles_of
from sebr_jax.transform.mixture.distribution_noise import location_scale
from sebr_jax.transform.mixture.latent import LocationScale
from sebr_jax.transform.mixture.link import Link
from sebr_jax.transform.mixture.table import place_grid
from sebr_jax.transform.numerics.search import bisect

_LEVELS = np.array([1e-7, 0.25, 0.5, 0.75, 1 - 1e-6])
"""Each row's quantiles are found at the quartiles, and at the farthest levels that a float32 CDF resolves."""
_TRUNCATED_STEPS = 16
"""A draw within a tie's interval takes this many bisections, since a random draw needs few digits."""
_END_HALVINGS = 12
"""Each outer cell of the table gets this many extra nodes, which resolve a level 4,096 times smaller."""
_PROBES = 32
"""Each row's CDF is checked at this many points, across the range of all the rows."""
_CDF_ROUNDING = 1e-3
"""A CDF may fall, or leave [0, 1], by this much, as float32 special functions can lose half their digits."""
_LARGEST_JUMP = 0.05
"""A CDF that misses a quantile's level by more than this has an atom there,
or is too narrow for the precision."""

INVALID_CDF = (
    "The cdf of latent is not valid: in every row it must rise from 0 to 1, with no jump and no "
    "NaN. Check that its parameters are finite, that its support is declared, that its transforms "
    "are monotone, and that its scale is not lost in rounding beside its location."
)


def check_distribution(latent: Distribution, n: int) -> None:
    """What can be told without its values; `DistributionLatent.is_valid` tells the rest."""
    import numpyro.distributions as dist

    if not isinstance(latent, dist.Distribution):
        raise ValueError(f"latent must be a NumPyro distribution, not {type(latent).__name__}.")
    if latent.batch_shape[-1:] != (n,) or len(latent.batch_shape) > 2 or latent.event_shape:
        raise ValueError(
            f"latent must have batch shape ({n},) or (draws, {n}), one scalar law for each y, but has "
            f"batch shape {latent.batch_shape} and event shape {latent.event_shape}."
        )


@record
class DistributionLatent:
    """A `Latent` that is also `Truncatable`."""

    distribution: Distribution
    quantiles: Float[Array, "levels n"]

    @classmethod
    def of(cls, distribution: Distribution, dtype: np.dtype) -> "DistributionLatent":
        return cls(distribution, quantiles_of(distribution, _LEVELS.astype(dtype)))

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
        at_quantiles, at_probes = jnp.split(cdf_of(self.distribution)(points), [len(_LEVELS)])
        continuous = jnp.abs(at_quantiles - _LEVELS.astype(points.dtype)[:, None]) < _LARGEST_JUMP
        rising = jnp.diff(at_probes, axis=0, prepend=0.0, append=1.0) > -_CDF_ROUNDING
        return continuous.all() & rising.all() & (self.resolution() > 0)

    def tail(self, t: Array, upper: Array) -> Array:
        below = cdf_of(self.distribution)(self._for_each_row(t))
        return jnp.where(upper, 1 - below, below)

    def truncated_quantile(self, u: Array, lower: Array, upper: Array) -> Array:
        cdf = cdf_of(self.distribution)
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
        return location_scale(self.distribution, Link.of(self.distribution), self.loc.dtype)

    def _for_each_row(self, t: Float[Array, "m 1"]) -> Float[Array, "m n"]:
        return jnp.broadcast_to(t, (len(t), len(self.loc)))

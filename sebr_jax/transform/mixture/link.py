"""An increasing map from the whole line onto the support of a law, whose bounds are fixed."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from sebr_jax.core.tracing import is_traced
from sebr_jax.core.typing import Array
from sebr_jax.transform.mixture.distribution_cdf import Distribution


@dataclasses.dataclass(frozen=True)
class Link:
    """The identity, an exponential from one bound, or a logistic curve between two."""

    lower: float | None = None
    upper: float | None = None

    @classmethod
    def of(cls, distribution: Distribution) -> "Link":
        """A bound counts only if it is one number, which no trace has made."""

        def fixed(name: str) -> float | None:
            bound = getattr(distribution.support, name, math.inf)
            if is_traced(bound) or not np.isfinite(bound).all() or np.ptp(np.asarray(bound)):
                return None
            return float(np.min(bound))

        return cls(fixed("lower_bound"), fixed("upper_bound"))

    def onto(self, t: Array) -> Array:
        if self.lower is None:
            return t if self.upper is None else self.upper - jnp.exp(-t)
        if self.upper is None:
            return self.lower + jnp.exp(t)
        return self.lower + (self.upper - self.lower) * jax.nn.sigmoid(t)

    def back(self, z: Array) -> Array:
        if self == Link():
            return z
        below = 1 if self.lower is None else jnp.maximum(z - self.lower, 0)
        above = 1 if self.upper is None else jnp.maximum(self.upper - z, 0)
        return jnp.log(below) - jnp.log(above)

    def log_slope(self, t: Array) -> Array:
        """Of `onto`."""
        if self.lower is None or self.upper is None:
            return t * ((self.lower is not None) - (self.upper is not None))
        return math.log(self.upper - self.lower) + jax.nn.log_sigmoid(t) + jax.nn.log_sigmoid(-t)

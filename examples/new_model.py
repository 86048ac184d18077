"""A new model through the shared driver: a ridge regression with a fixed penalty.

In the library it would be a folder under `sebr_jax/models`. It uses private modules, which may
change between releases. Weights, `vmap`, formulas and every method of a fit come with the driver.
"""

from typing import ClassVar

import numpy as np

import sebr_jax as sj
from sebr_jax.core import linalg
from sebr_jax.core.columns import standardize
from sebr_jax.core.options import Options
from sebr_jax.core.records import record
from sebr_jax.core.tracing import xp
from sebr_jax.engine import driver
from sebr_jax.engine.protocol import Draw, Traits
from sebr_jax.engine.registry import register
from sebr_jax.models.design import Design, DesignModel
from sebr_jax.models.gaussian import Variates
from sebr_jax.transform.mixture.latent import LocationScale
from sebr_jax.transform.pilot.iterations import MAX_ITERATIONS, iterate
from sebr_jax.transform.pilot.kinds import Pilot
from sebr_jax.transform.response.observations import Inputs


@record
class Ridge(DesignModel):
    """θ ~ N(0, σ² / penalty) on standardized columns. The record is its own step."""

    traits: ClassVar[Traits] = Traits(portable_step=True, collinear=True)

    penalty: float

    @classmethod
    def prepare(cls, data, options, penalty):
        return cls(Design.of(data, standardize), penalty)

    def solve(self, z):
        """The mean of z, that of θ, a root of θ's covariance over σ², and the penalized RSS."""
        basis = self.design.scaled_basis
        precision = basis.T @ basis + self.penalty * xp.eye(basis.shape[1], dtype=basis.dtype)
        root = linalg.inverse_root(precision).T
        level, centered = self.design.weighting.center(z)
        white = centered @ basis @ root.T
        return level, white @ root, root, (centered**2).sum(axis=-1) - (white**2).sum(axis=-1)

    def pilot(self, key, response, options):
        weighting = self.design.weighting

        def regress(state, z, variance):
            _, mean, _, rss = self.solve(z)
            sigma = xp.sqrt(rss / weighting.total + weighting.mean(variance))
            return state, LocationScale(self.design.basis @ mean / sigma, xp.ones_like(z))

        passes = iterate(response, regress, None, MAX_ITERATIONS)
        return Pilot(passes.law, state=None, reports=passes.reports)

    def step(self, state, options):
        return self

    def start(self):
        return None

    def variates(self, key):
        return Variates.of(key, self.design.basis.shape[1], self.design.basis.dtype)

    def __call__(self, variates, state, data):
        level, mean, root, rss = self.solve(data.z)
        n = self.design.weighting.total
        intercept, sigma = variates.location_scale(level, data.rss(rss), n - 1, n)
        return None, Draw(intercept, sigma, mean + sigma[..., None] * (variates.normals @ root))


@register(Ridge)
def sbridge(key, X, y, *, penalty=1.0, weights=None, num_draws=1000):
    inputs = Inputs({"X": X}, y, weights)
    return driver.run(sbridge, key, inputs, Options(num_draws), penalty=penalty)


rng = np.random.default_rng(0)
frame = {"a": rng.normal(size=2000), "b": rng.normal(size=2000)}
frame["y"] = np.exp(frame["a"] - 0.5 * frame["b"] + rng.normal(size=2000))
print(sj.fit("y ~ a + b", frame, model="sbridge", penalty=2.0).summary())

"""One Gibbs sweep under the horseshoe prior: θ_j ~ N(0, σ²τ²λ_j²), with half-Cauchy τ and λ_j."""

from typing import NamedTuple

import jax.numpy as jnp

from sebr_jax.core import flow, randomness
from sebr_jax.core.records import record
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.core.weighting import Weighting
from sebr_jax.engine.protocol import Draw
from sebr_jax.models.gaussian import PenalizedRss, Variates
from sebr_jax.models.sparse.ridge import Solve, ridge_gram, ridge_noise, ridge_root, ridge_solver
from sebr_jax.transform.draws.z import LatentData

_GREATEST_VARIANCE = {"float32": 1e3, "float64": 1e8}
"""The prior variance τ²λ² is capped at this, which keeps the factorization stable and is far
above what ranks can tell apart."""
_SCALE_LIMITS = 1e-12, 1e12
"""τ² and each λ² are held within these limits, so that their product stays inside float32."""
_FIRST_VARIANCE = 0.1
"""τ² starts at this, or lower if p > n: chains climb from a weak signal sooner than they would fall to it."""
_COST_PER_COLUMN = 0.2
"""When p ≫ n, each column that τ lets in lowers its log prior by this.
Simulation set it: half of it leaves a few strong slopes 10% high."""
_PROPOSAL_SD = 1.0
"""The proposal for log τ² has this sd; a handful of signals fix log τ² to about ±0.6."""


_Numbers = tuple[Variates, Array, Array]
"""The random numbers of a sweep: for σ and θ, for the local scales, and for τ."""


class Scales(NamedTuple):
    local: Float[Array, " p"]
    """λ²."""
    overall: Float[Array, ""]
    """τ²."""


@record
class HorseshoeStep:
    """A sweep in which every scale is a gamma draw, since a half-Cauchy is an inverse-gamma mixture."""

    basis: Float[Array, "n p"]
    """Centred, with unit variance, and with each row times the root of its weight."""
    weighting: Weighting

    def start(self) -> Scales:
        p = self.basis.shape[1]
        overall = _FIRST_VARIANCE * jnp.minimum(1, self.weighting.total / p) ** 2
        return Scales(jnp.ones(p, self.basis.dtype), overall)

    def variates(self, key: Key) -> _Numbers:
        n, p = self.basis.shape
        scale_key, local_key, overall_key = randomness.split(key, 3)
        return (
            Variates.of(scale_key, n + p, self.basis.dtype),
            -jnp.log(randomness.uniform(local_key, (2 * p + 1,), self.basis.dtype)),
            randomness.gamma(overall_key, (p + 1) / 2, self.basis.dtype),
        )

    def _variance(self, scales: Scales) -> Array:
        return jnp.minimum(scales.local * scales.overall, _GREATEST_VARIANCE[self.basis.dtype.name])

    def penalized_rss(self, scales: Scales) -> PenalizedRss:
        solve = ridge_solver(self.basis, self._variance(scales))
        return lambda z: (solve(self.weighting.center(z)[1])[1], self.weighting.total - 1)

    def __call__(self, variates: _Numbers, scales: Scales, data: LatentData) -> tuple[Scales, Draw]:
        numbers, exponentials, gamma = variates
        variance = self._variance(scales)
        draw = self._regress(numbers, variance, ridge_solver(self.basis, variance), data)
        local = _next_local(scales, draw, exponentials)
        rate = exponentials[-1] / (1 + 1 / scales.overall) + jnp.sum(_energy(draw) / local)
        return Scales(local, jnp.clip(rate / gamma, *_SCALE_LIMITS)), draw

    def _regress(self, numbers: Variates, variance: Array, solve: Solve, data: LatentData) -> Draw:
        n = self.weighting.total
        level, centered = self.weighting.center(data.z)
        mean, rss = solve(centered)
        intercept, sigma = numbers.location_scale(level, data.rss(rss), n - 1, n)
        noise = ridge_noise(self.basis, variance, solve, numbers.normals)
        return Draw(intercept, sigma, mean + sigma * noise)


def _energy(draw: Draw) -> Float[Array, " p"]:
    return (draw.coefficients / draw.sigma) ** 2 / 2


def _next_local(scales: Scales, draw: Draw, exponentials: Array) -> Float[Array, " p"]:
    p = len(scales.local)
    rate = exponentials[:p] / (1 + 1 / scales.local) + _energy(draw) / scales.overall
    return jnp.clip(rate / exponentials[p:-1], *_SCALE_LIMITS)


@record
class WideHorseshoeStep(HorseshoeStep):
    """The sweep for p > n, where the half-Cauchy leaves so many columns unshrunk that they eat the noise.

    σ then comes out too small and θ/σ too large. So τ's prior also charges for each column that
    it is expected to leave unshrunk, and τ takes a Metropolis step with θ and σ integrated out.
    """

    def _log_prior(self, overall: Array) -> Array:
        """The log prior density of log τ."""
        n, p = self.weighting.total, self.basis.shape[1]
        reach = jnp.sqrt(overall * n)
        cost = _COST_PER_COLUMN * jnp.maximum(1 - n / p, 0) * p * reach / (1 + reach)
        return jnp.log(overall) / 2 - jnp.log1p(overall) - cost

    def variates(self, key: Key) -> _Numbers:
        numbers, exponentials, _ = super().variates(key)
        proposal = randomness.normal(randomness.split(key, 3)[2], (), self.basis.dtype)
        return numbers, exponentials, proposal

    def __call__(self, variates: _Numbers, scales: Scales, data: LatentData) -> tuple[Scales, Draw]:
        numbers, exponentials, normal = variates
        local = self._variance(scales) / scales.overall
        gram, centered = ridge_gram(self.basis, local), self.weighting.center(data.z)[1]

        def consider(overall: Array) -> tuple[Array, Array, Array]:
            root = ridge_root(overall * gram)
            rss = data.rss(ridge_solver(self.basis, overall * local, root)(centered)[1])
            half_log_determinant = jnp.log(jnp.diagonal(root)).sum()
            evidence = -half_log_determinant - (self.weighting.total - 1) / 2 * jnp.log(rss)
            return evidence + self._log_prior(overall), overall, root

        old = consider(scales.overall)
        new = consider(jnp.clip(scales.overall * jnp.exp(_PROPOSAL_SD * normal), *_SCALE_LIMITS))
        _, overall, root = flow.choose(new[0] - old[0] > -exponentials[-1], new, old)
        solve = ridge_solver(self.basis, overall * local, root)
        draw = self._regress(numbers, overall * local, solve, data)
        return Scales(_next_local(Scales(local, overall), draw, exponentials), overall), draw

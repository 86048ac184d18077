"""The regression steps of the Gaussian process: with f held at its estimate, or drawn."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from sebr_jax.core import randomness
from sebr_jax.core.records import record
from sebr_jax.core.typing import Array, Float, Int, Key
from sebr_jax.engine.protocol import Draw
from sebr_jax.models.gaussian import PenalizedRss, Variates
from sebr_jax.models.gp.fourier import NUM_FEATURES
from sebr_jax.models.gp.kernels import Kernel
from sebr_jax.models.gp.process import Process
from sebr_jax.models.gp.solver import CovarianceFactor, least_squares
from sebr_jax.transform.draws.z import LatentData


@record
class Conditional:
    """Generalized least squares under one kernel."""

    kernel: Kernel
    factor: CovarianceFactor
    white_mean: Float[Array, "n p"]
    present: Float[Array, " n"]

    @classmethod
    def of(cls, process: Process, free: Array) -> "Conditional":
        kernel = process.kernel(free)
        factor = process.solver.factor(kernel)
        return cls(kernel, factor, jax.vmap(factor.whiten, 1, 1)(process.mean), process.present)

    @property
    def freedom(self) -> Array:
        return self.present.sum() - self.white_mean.shape[1]

    def fit(self, z: Array) -> tuple[Array, Array, Array]:
        """The coefficients, a root of their covariance, and the RSS, per unit signal variance."""
        white = self.factor.whiten(z * self.present)
        coefficients, root = least_squares(self.white_mean, white)
        return coefficients, root, jnp.sum((white - self.white_mean @ coefficients) ** 2)

    def draw(self, key: Key, z: Array) -> tuple[Array, Array, Array]:
        """The coefficients and the signal's sd, and the log marginal likelihood of z."""
        mean, root, rss = self.fit(z)
        numbers = Variates.of(key, len(mean), z.dtype)
        _, sd = numbers.location_scale(mean[0], rss, self.freedom, self.present.sum())
        evidence = jnp.log(jnp.diagonal(root)).sum() - self.present @ self.factor.log_variances / 2
        return mean + sd * root @ numbers.normals, sd, evidence - self.freedom / 2 * jnp.log(rss)


class _TakesAKey:
    """A step without a chain, which makes its own random numbers."""

    def start(self) -> None:
        return None

    def variates(self, key: Key) -> Key:
        return key


@record
class PluginStep(_TakesAKey):
    """z = μ + fitted + σ·ε/√precision: only the location and scale are drawn with each g."""

    fitted: Float[Array, " n"]
    precision: Float[Array, " n"]
    """Relative to that of the noise; zero in an absent row."""
    slopes: Conditional | None
    """The slopes of a linear mean are drawn too, so that their intervals mean something."""

    def __call__(self, key: Key, state: None, data: LatentData) -> tuple[None, Draw]:
        z = data.z
        scale_key, slope_key = randomness.split(key)
        residual, total = z - self.fitted, self.precision.sum()
        mean = self.precision @ residual / total
        rss = self.precision @ (residual - mean) ** 2
        freedom = (self.precision > 0).sum().astype(z.dtype) - 1
        numbers = Variates.of(scale_key, 0, z.dtype)
        intercept, sigma = numbers.location_scale(mean, rss, freedom, total)
        slopes = z[:1] if self.slopes is None else self.slopes.draw(slope_key, z)[0]
        return None, Draw(intercept, sigma, slopes)


class FunctionDraw(NamedTuple):
    """What Matheron's rule needs of one draw, or of a stack of them."""

    candidate: Int[Array, "..."]
    normals: Float[Array, "... features"]
    """For the Fourier features of the prior, with the signal's sd."""
    residual: Float[Array, "... n"]
    """z, less the mean and a draw of the noise."""


@record
class FunctionStep(_TakesAKey):
    """Draw the mean, the variance and f given z, under a kernel chosen among candidates.

    The choice has probability proportional to each candidate's importance weight given this z.
    """

    mean: Float[Array, "n p"]
    candidates: Conditional
    log_weights: Float[Array, " candidates"]

    @classmethod
    def of(cls, process: Process, points: Array, log_weights: Array) -> "FunctionStep":
        candidates = lax.map(lambda free: Conditional.of(process, free), points)
        return cls(process.mean, candidates, log_weights)

    def penalized_rss(self, state: None) -> PenalizedRss:
        first = jax.tree.map(lambda leaf: leaf[0], self.candidates)
        return lambda z: (first.fit(z)[2], first.freedom)

    def __call__(self, key: Key, state: None, data: LatentData) -> tuple[None, Draw]:
        z = data.z
        mean_key, function_key, choice_key = randomness.split(key, 3)
        count = len(self.log_weights)
        gumbel = -jnp.log(-jnp.log(randomness.uniform(choice_key, (count,), z.dtype)))

        # One kernel at a time, since each whitens the whole batch of z.
        coefficients, sd, evidence = lax.map(lambda each: each.draw(mean_key, z), self.candidates)
        score = evidence + self.log_weights + gumbel
        chosen = jnp.argmax(jnp.where(jnp.isfinite(score), score, -jnp.inf)).astype(jnp.int32)
        coefficients, sd = coefficients[chosen], sd[chosen]
        sigma = sd * jnp.sqrt(self.candidates.kernel.nugget[chosen])

        normals = randomness.normal(function_key, (NUM_FEATURES + len(z),), z.dtype)
        residual = z - self.mean @ coefficients - sigma * normals[NUM_FEATURES:]
        function = FunctionDraw(chosen, sd * normals[:NUM_FEATURES], residual)
        return None, Draw(coefficients[0], sigma, coefficients, function)

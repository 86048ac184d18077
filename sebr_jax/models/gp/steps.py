"""The regression steps of the Gaussian process: with f held at its estimate, or drawn."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from sebr_jax.core import randomness
from sebr_jax.core.records import record
from sebr_jax.core.typing import Array, Float, Int, Key
from sebr_jax.models.gaussian import Misfit, draw_location_scale
from sebr_jax.models.gp.kernels import Kernel
from sebr_jax.models.gp.process import Process
from sebr_jax.models.gp.solver import Factor, least_squares
from sebr_jax.models.sampling import Draw


@record
class Conditional:
    """Generalized least squares under one kernel."""

    kernel: Kernel
    factor: Factor
    white_mean: Float[Array, "n p"]

    @classmethod
    def of(cls, process: Process, free: Array) -> "Conditional":
        kernel = process.kernel(free)
        factor = process.solver.factor(kernel)
        return cls(kernel, factor, jax.vmap(factor.whiten, 1, 1)(process.mean))

    def fit(self, z: Array) -> tuple[Array, Array, Array]:
        """The coefficients, a root of their covariance, and the misfit, per unit signal variance."""
        white = self.factor.whiten(z)
        coefficients, root = least_squares(self.white_mean, white)
        return coefficients, root, jnp.sum((white - self.white_mean @ coefficients) ** 2)

    def draw(self, key: Key, z: Array) -> tuple[Array, Array, Array]:
        """The coefficients and the signal's sd, and the log marginal likelihood of z."""
        (n, p), (mean, root, misfit) = self.white_mean.shape, self.fit(z)
        _, sd, normals = draw_location_scale(key, mean[0], misfit, n - p, n, p)
        evidence = jnp.log(jnp.diagonal(root)).sum() - self.factor.log_determinant / 2
        return mean + sd * root @ normals, sd, evidence - (n - p) / 2 * jnp.log(misfit)


@record
class PluginStep:
    """z = μ + fitted + σ·scale·ε: only the location and scale are drawn with each g."""

    fitted: Float[Array, " n"]
    scale: Float[Array, " n"]
    """In units of the noise sd."""
    slopes: Conditional | None
    """The slopes of a linear mean are drawn too, so that their intervals mean something."""

    def start(self) -> None:
        return None

    def __call__(self, key: Key, state: None, z: Array) -> tuple[None, Draw]:
        scale_key, slope_key = randomness.split(key)
        weight, residual = self.scale**-2, z - self.fitted
        mean = weight @ residual / weight.sum()
        misfit = weight @ (residual - mean) ** 2
        intercept, sigma, _ = draw_location_scale(
            scale_key, mean, misfit, len(z) - 1, weight.sum(), 0
        )
        slopes = z[:1] if self.slopes is None else self.slopes.draw(slope_key, z)[0]
        return None, Draw(intercept, sigma, slopes)


class FunctionDraw(NamedTuple):
    values: Float[Array, " n"]
    candidate: Int[Array, ""]


@record
class FunctionStep:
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

    def start(self) -> None:
        return None

    def misfit(self, state: None) -> Misfit:
        first = jax.tree.map(lambda leaf: leaf[0], self.candidates)
        return lambda z: (first.fit(z)[2], len(z) - self.mean.shape[1])

    def __call__(self, key: Key, state: None, z: Array) -> tuple[None, Draw]:
        mean_key, function_key, choice_key = randomness.split(key, 3)
        count = len(self.log_weights)
        gumbel = -jnp.log(-jnp.log(randomness.uniform(choice_key, (count,), z.dtype)))

        def consider(best: tuple[Array, Draw], entry: tuple[Conditional, Array, Array]) -> Any:
            candidate, bonus, number = entry
            coefficients, sd, evidence = candidate.draw(mean_key, z)
            values = candidate.factor.draw_function(function_key, z - self.mean @ coefficients, sd)
            sigma = sd * jnp.sqrt(candidate.kernel.nugget)
            draw = Draw(coefficients[0], sigma, coefficients, FunctionDraw(values, number))
            score = jnp.where(jnp.isfinite(values).all(), evidence + bonus, -jnp.inf)
            return jax.tree.map(
                lambda a, b: jnp.where(score > best[0], a, b), (score, draw), best
            ), None

        nothing = jnp.full((), jnp.nan, z.dtype)
        first = Draw(
            nothing, nothing, nothing * self.mean[0], FunctionDraw(nothing * z, jnp.int32(0))
        )
        entries = self.candidates, self.log_weights + gumbel, jnp.arange(count, dtype=jnp.int32)
        return None, lax.scan(consider, (jnp.full_like(nothing, -jnp.inf), first), entries)[0][1]

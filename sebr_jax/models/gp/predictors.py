"""The Gaussian process at new locations."""

from typing import Any, ClassVar

import jax.numpy as jnp

from sebr_jax.core import flow
from sebr_jax.core.records import per_draw, record, static
from sebr_jax.core.typing import Array, Float, Int
from sebr_jax.models.gp.kernels import Kernel
from sebr_jax.models.gp.process import Process


@record
class _ProcessPredictor:
    portable: ClassVar[bool] = False
    unit_scale: ClassVar[bool] = False

    process: Process
    sigma: Float[Array, " draws"] = per_draw()

    @property
    def num_draws(self) -> int:
        return len(self.sigma)

    @property
    def num_inputs(self) -> int:
        parts = self.process.locations, self.process.columns
        return sum(each.num_inputs for each in parts if each is not None)

    def encode(self, X: Array) -> Array:
        return self.process.encode(X)


@record
class PluginPredictor(_ProcessPredictor):
    """f̂(x) / σ, with the variance of f added to the noise if `widened`."""

    kernel: Kernel
    coefficients: Float[Array, " p"]
    residual: Float[Array, " n"]
    widened: bool = static()

    def locate(self, features: Array) -> tuple[Array, Array]:
        (new, mean, near), nugget = self.process.decode(features), self.kernel.nugget
        fitted, variance = self.process.solver.krige(self.kernel, nugget, self.residual, new, near)
        scale = (
            jnp.sqrt(1 + variance[:, None] / nugget) if self.widened else jnp.ones((), new.dtype)
        )
        return (mean @ self.coefficients + fitted)[:, None] / self.sigma, scale


@record
class FunctionPredictor(_ProcessPredictor):
    """Each draw's own f, kriged under its own kernel."""

    kernels: Kernel
    coefficients: Float[Array, "draws p"] = per_draw()
    values: Float[Array, "draws n"] = per_draw()
    candidate: Int[Array, " draws"] = per_draw()

    def locate(self, features: Array) -> tuple[Array, Array]:
        solver, (new, mean, near) = self.process.solver, self.process.decode(features)

        def fill(known: tuple[Array, Array], entry: tuple[Kernel, Array]) -> Any:
            kernel, number = entry
            fitted, variance = solver.krige(
                kernel, solver.remaining_nugget(kernel), self.values, new, near
            )
            own, scale = (self.candidate == number)[:, None], jnp.sqrt(1 + variance / kernel.nugget)
            return (jnp.where(own, fitted, known[0]), jnp.where(own, scale, known[1])), None

        blank = jnp.zeros((self.num_draws, len(new)), new.dtype)
        entries = self.kernels, jnp.arange(len(self.kernels.nugget))
        fitted, scale = flow.scan(fill, (blank, blank), entries)[0]
        return (mean[:, 1:] @ self.coefficients[:, 1:].T + fitted.T) / self.sigma, scale.T

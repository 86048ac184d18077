"""The Gaussian process at new locations."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp

from sebr_jax.core import flow
from sebr_jax.core.records import per_draw, record, static
from sebr_jax.core.typing import Array, Float, Int
from sebr_jax.models.gp.dense import DenseSolver
from sebr_jax.models.gp.fourier import FourierSeries
from sebr_jax.models.gp.kernels import Kernel, least_nugget
from sebr_jax.models.gp.process import Process

_NUGGET_DIVISOR = 20
"""Under the dense solver, the values that a `PointwisePredictor` stored keep the noise's
variance divided by this."""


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
        fitted, variance = self.process.solver.krige(self.kernel, self.residual, new, near)
        scale = (
            jnp.sqrt(1 + variance[:, None] / nugget) if self.widened else jnp.ones((), new.dtype)
        )
        return (mean @ self.coefficients + fitted)[:, None] / self.sigma, scale


@record
class _DrawnPredictor(_ProcessPredictor):
    """A predictor in which each draw has its own mean, values to krige from, and kernel."""

    kernels: Kernel
    coefficients: Float[Array, "draws p"] = per_draw()
    values: Float[Array, "draws n"] = per_draw()
    candidate: Int[Array, " draws"] = per_draw()

    def _krige(self, kernels: Kernel, features: Array) -> tuple[Array, Array]:
        """The mean plus the kriged values, and the kriging variance, both as (m, draws)."""
        new, mean, near = self.process.decode(features)

        def fill(known: tuple[Array, Array], entry: tuple[Kernel, Array]) -> Any:
            kernel, number = entry
            fitted, variance = self.process.solver.krige(kernel, self.values, new, near)
            own = (self.candidate == number)[:, None]
            return (jnp.where(own, fitted, known[0]), jnp.where(own, variance, known[1])), None

        blank = jnp.zeros((self.num_draws, new.shape[0]), new.dtype)
        entries = kernels, jnp.arange(len(kernels.nugget))
        fitted, variance = flow.scan(fill, (blank, blank), entries)[0]
        return mean[:, 1:] @ self.coefficients[:, 1:].T + fitted.T, variance.T


@record
class PathPredictor(_DrawnPredictor):
    """Each draw's own function, by Matheron's rule: f = h + krige(z − mean − h − noise).

    h is the draw from the prior, and `values` holds what is kriged.
    """

    unit_scale: ClassVar[bool] = True

    prior: FourierSeries

    def locate(self, features: Array) -> tuple[Array, Array]:
        new = self.process.decode(features)[0]
        f = self.prior(new) + self._krige(self.kernels, features)[0]
        return f / self.sigma, jnp.ones((), new.dtype)


@record
class PointwisePredictor(_DrawnPredictor):
    """The predictor of fits saved by 0.3.0 and before: f's kriging variance is added to the noise."""

    def locate(self, features: Array) -> tuple[Array, Array]:
        nugget = remaining = self.kernels.nugget
        if isinstance(self.process.solver, DenseSolver):
            remaining = jnp.maximum(nugget / _NUGGET_DIVISOR, least_nugget(nugget.dtype))
        f, variance = self._krige(dataclasses.replace(self.kernels, nugget=remaining), features)
        return f / self.sigma, jnp.sqrt(1 + variance / nugget[self.candidate])

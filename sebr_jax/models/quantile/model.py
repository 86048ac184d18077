"""Linear quantile regression with an asymmetric Laplace working likelihood."""

from typing import Any, ClassVar

from sebr_jax.core import checks
from sebr_jax.core.options import Options
from sebr_jax.core.records import record
from sebr_jax.core.tracing import widen, xp
from sebr_jax.core.typing import Array, Bool, Data, Float, Key
from sebr_jax.models.design import Design
from sebr_jax.models.protocol import Draw, Fitted, Traits
from sebr_jax.models.quantile.pilot import published_pilot
from sebr_jax.models.quantile.step import QuantileStep
from sebr_jax.posterior import predictive
from sebr_jax.posterior.fit import Posterior
from sebr_jax.posterior.noise import LaplaceNoise
from sebr_jax.transform.observations import DataSet
from sebr_jax.transform.pilot import Pilot
from sebr_jax.transform.response import Response


@record
class QuantilePosterior(Posterior):
    tau: Float[Array, ""]

    def tau_quantile(self, X_new: Data) -> Float[Array, "draws m"]:
        """Draws of the τ-th quantile of y, g⁻¹(xᵀθ)."""
        features = self._features(X_new)
        self._require_room(len(features))
        return predictive.at_location(self._law, features)


@record
class QuantileModel:
    traits: ClassVar[Traits] = Traits(
        posterior=QuantilePosterior, random_pilot=True, quantile=True, scale_free=False
    )
    flat_intercept: ClassVar[bool] = False
    """The published g-prior covers the intercept too, and at an extreme τ that matters."""

    design: Design
    tau: Float[Array, ""]
    psi: Float[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.design.ok

    @classmethod
    def prepare(cls, data: DataSet, options: Options, tau: Any, psi: Any) -> "QuantileModel":
        checks.as_choice(options.approx, "approx", ("laplace", "prior"))
        design = Design.of(data)
        return cls(
            design, checks.as_scalar(tau, "tau", data.dtype, upper=1), design.checked_psi(psi).value
        )

    @property
    def basis(self) -> Float[Array, "n p+1"]:
        """With the intercept first; orthonormal under the weights."""
        ones = xp.ones_like(self.design.basis[:, 0])
        return xp.column_stack([ones / xp.sqrt(self.design.weighting.total), self.design.basis])

    def pilot(self, key: Key, response: Response, options: Options) -> Pilot:
        latent = published_pilot(key, response, widen(self.basis), self.tau, self.psi, options)
        return Pilot(latent, state=latent.loc)

    def state_given(self, z: Array) -> Array:
        return z

    def step(self, guess: Array, options: Options) -> QuantileStep:
        basis = self.basis
        shrunk = xp.arange(basis.shape[1]) >= (1 if self.flat_intercept else 0)
        return QuantileStep.of(basis, self.design.weighting, self.tau, shrunk / self.psi, guess)

    def finish(self, state: Any, step: Any, draws: Draw, options: Options) -> Fitted:
        return self.design.fitted(draws, noise=LaplaceNoise(self.tau), members={"tau": self.tau})


@record
class FlatInterceptQuantileModel(QuantileModel):
    """For y itself, whose origin means nothing."""

    flat_intercept: ClassVar[bool] = True

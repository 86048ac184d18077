"""Linear quantile regression: as published, by an asymmetric Laplace likelihood, and refined."""

import dataclasses
from typing import Any, ClassVar, Self

import numpy as np

from sebr_jax.core import checks, randomness
from sebr_jax.core.options import Options
from sebr_jax.core.records import record
from sebr_jax.core.tracing import is_traced, widen, xp
from sebr_jax.core.typing import Array, Data, Float, Key
from sebr_jax.engine.protocol import Draw, Fitted, Step, Traits
from sebr_jax.models.design import Design, DesignModel
from sebr_jax.models.linear.model import LinearModel
from sebr_jax.models.quantile.clustered import ClusteredStep
from sebr_jax.models.quantile.laplace_pilot import laplace_pilot
from sebr_jax.models.quantile.resampled import ResampledQuantileStep
from sebr_jax.models.quantile.step import QuantileStep
from sebr_jax.posterior import predictive
from sebr_jax.posterior.fit import Posterior
from sebr_jax.transform.mixture.estimate import point_estimate
from sebr_jax.transform.numerics.noise import LaplaceNoise
from sebr_jax.transform.pilot.kinds import Pilot, RegressionPilot
from sebr_jax.transform.response.observations import DataSet
from sebr_jax.transform.response.response import Response

_FEW_BEYOND, _BEYOND_FOR_A_COLUMN = 4, 0.25
"""A fit warns if fewer rows lie beyond the quantile than the first, plus the second for each column,
since its band then misses too often."""


@record
class QuantilePosterior(Posterior):
    """A fit of one quantile, `tau`. Its other predictions assume asymmetric Laplace noise."""

    tau: Float[Array, ""]
    """The level of the quantile."""

    def tau_quantile(self, X_new: Data) -> Float[Array, "draws m"]:
        """Draws of the τ-th quantile of y, g⁻¹(xᵀθ).

        Args:
            X_new: Covariates, (m, p).

        Returns:
            An array (draws, m).
        """
        features = self._features(X_new)
        self._require_room(len(features))
        return predictive.at_location(self._law, features)


@record
class _AtOneLevel(DesignModel):
    tau: Float[Array, ""]

    def finish(self, state: Any, step: Any, draws: Draw, options: Options) -> Fitted:
        return self.design.fitted(draws, noise=LaplaceNoise(self.tau), attributes={"tau": self.tau})


@record
class QuantileModel(_AtOneLevel):
    """The published method: a Gibbs sampler under the asymmetric Laplace likelihood."""

    traits: ClassVar[Traits] = Traits(
        posterior=QuantilePosterior, random_pilot=True, quantile=True, scale_free=False
    )
    flat_intercept: ClassVar[bool] = False
    """Whether the intercept has a flat prior. The published g-prior covers it,
    which matters at an extreme τ."""

    psi: Float[Array, ""]

    @classmethod
    def prepare(cls, data: DataSet, options: Options, tau: Any, psi: Any) -> Self:
        design = Design.of(data)
        return cls(design, _checked_tau(tau, data, options), design.checked_psi(psi).value)

    @property
    def basis(self) -> Float[Array, "n p+1"]:
        """The columns with the intercept first, orthonormal under the weights."""
        ones = xp.ones_like(self.design.basis[:, 0])
        return xp.column_stack([ones / xp.sqrt(self.design.weighting.total), self.design.basis])

    def published_pilot(self, key: Key, response: Response, options: Options) -> Pilot[Array]:
        latent = laplace_pilot(key, response, widen(self.basis), self.tau, self.psi, options)
        return Pilot(latent, state=latent.loc)

    def state_given(self, z: Array) -> Array:
        return z

    def step(self, guess: Array, options: Options) -> QuantileStep:
        basis = self.basis
        shrunk = xp.arange(basis.shape[1]) >= (1 if self.flat_intercept else 0)
        return QuantileStep.of(basis, self.design.weighting, self.tau, shrunk / self.psi, guess)


@record
class ResampledQuantileModel(_AtOneLevel):
    """The refined method: the linear model's draws of g, and the Bayesian bootstrap of the loss."""

    traits: ClassVar[Traits] = Traits(
        posterior=QuantilePosterior,
        portable_step=True,
        random_pilot=True,
        quantile=True,
        sums_suffice=False,
        independent=True,
    )

    linear: LinearModel

    @classmethod
    def prepare(cls, data: DataSet, options: Options, tau: Any, psi: Any) -> Self:
        linear = LinearModel.prepare(data, options, psi)
        tau, n = _checked_tau(tau, data, options), data.weighting.total
        if not is_traced(tau, n, linear):
            _warn_if_few_beyond(float(tau), float(n), linear.plain.shape[1])
        return cls(linear.design, tau, linear)

    def pilot(self, key: Key, response: Response, options: Options) -> Pilot[Step]:
        pilot = self.linear.pilot(key, response, options)
        basis, psi = widen(self.design.basis), self.linear.psi
        spread = pilot.jacobian.matrix if isinstance(pilot, RegressionPilot) else basis
        step = ResampledQuantileStep.of(
            basis=basis,
            standardized=widen(self.linear.plain),
            z=_one_draw(key, response, pilot),
            weighting=response.weighting,
            leverage=(spread * spread).sum(axis=1),
            tau=widen(self.tau),
            prior_precision=1 / psi.value if psi.given else 0 * psi.value,
            bend=not options.fixed_g,
        )
        pilot = dataclasses.replace(pilot, pool=False)
        if isinstance(pilot, RegressionPilot) and response.weighting.cluster is not None:
            return pilot.with_state(ClusteredStep.of(step, pilot))
        return pilot.with_state(step)

    def step(self, step: Step, options: Options) -> Step:
        return step


def _one_draw(key: Key, response: Response, pilot: Pilot[object]) -> Float[Array, " n"]:
    """One draw of z under the pilot's g. Left at one point, ties would hold the quantile flat."""
    g, bounds = point_estimate(response, pilot.latent), response.bounds
    u = randomness.uniform(key, bounds.lower.shape, np.float32).astype(g.dtype)
    drawn = pilot.row_law.truncated_quantile(u, *bounds.limits(g))
    return xp.where(bounds.is_interval, drawn, g[bounds.lower])


def _warn_if_few_beyond(tau: float, n: float, p: int) -> None:
    beyond = n * min(tau, 1 - tau)
    if beyond < _FEW_BEYOND + _BEYOND_FOR_A_COLUMN * p:
        checks.warn(
            f"At tau={tau:.3g}, only about {beyond:.3g} of the {n:.0f} rows lie beyond the quantile, "
            f"which is few for {p + 1} coefficients, so its intervals may be too narrow. Use more "
            "rows or a less extreme tau, or take the quantile from sblm."
        )


def _checked_tau(tau: Any, data: DataSet, options: Options) -> Array:
    checks.as_choice(options.approx, "approx", ("laplace", "prior"))
    return checks.as_scalar(tau, "tau", data.dtype, upper=1)


@record
class FlatInterceptQuantileModel(QuantileModel):
    """The same model with a flat prior on the intercept, for y itself, whose origin means nothing."""

    flat_intercept: ClassVar[bool] = True

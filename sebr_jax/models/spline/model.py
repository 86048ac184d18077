"""A penalized spline in one variable."""

import functools
from typing import Any, ClassVar

from sebr_jax.core import checks
from sebr_jax.core.options import Options
from sebr_jax.core.records import per_draw, record, static
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.engine.protocol import Draw, Fitted, Traits
from sebr_jax.models.design import Design, DesignModel
from sebr_jax.models.spline.basis import spline_basis
from sebr_jax.models.spline.censored import censored_spline_pilot
from sebr_jax.models.spline.penalized_pilot import published_spline_pilot, refined_spline_pilot
from sebr_jax.models.spline.step import SplineStep
from sebr_jax.posterior.fit import Posterior
from sebr_jax.transform.pilot.kinds import Pilot
from sebr_jax.transform.response.observations import DataSet
from sebr_jax.transform.response.response import Response


@record
class SplinePosterior(Posterior):
    """`theta` has one column: the slope of the curve's linear trend."""

    psi: Float[Array, " draws"] = per_draw()
    """The prior variance of the curved coefficients; smaller is smoother."""


@record
class SplineModel(DesignModel):
    traits: ClassVar[Traits] = Traits(
        covariates=("x",),
        posterior=SplinePosterior,
        portable_step=True,
        prior="normal, on the second differences of the spline",
        slope_note="It is the linear trend of the fitted curve.",
    )

    smoothing: Float[Array, ""]
    """ψ, or where its chain starts."""
    sample_smoothing: bool = static()

    @classmethod
    def prepare(cls, data: DataSet, options: Options, num_basis: int, psi: Any) -> "SplineModel":
        design = Design.of(data, functools.partial(spline_basis, count=num_basis))
        smoothing = checks.as_scalar(1.0 if psi is None else psi, "psi", data.dtype)
        return cls(design, smoothing, sample_smoothing=psi is None)

    def pilot(self, key: Key, response: Response, options: Options) -> Pilot[Array]:
        step = self.step(self.smoothing, options)
        if response.censored is not None:
            return censored_spline_pilot(response, self.design.basis, step)
        return refined_spline_pilot(response, self.design.basis, step)

    def published_pilot(self, key: Key, response: Response, options: Options) -> Pilot[Array]:
        step = self.step(self.smoothing, options)
        return published_spline_pilot(response, self.design.basis, step)

    def state_given(self, z: Array) -> Array:
        return self.smoothing

    def step(self, smoothing: Array, options: Options) -> SplineStep:
        basis = self.design.scaled_basis
        return SplineStep(
            basis=basis,
            sizes=(basis**2).sum(axis=0),
            weighting=self.design.weighting,
            psi=smoothing,
            sample_psi=self.sample_smoothing,
        )

    def finish(self, state: Array, step: SplineStep, draws: Draw, options: Options) -> Fitted:
        # The slope's prior is flat; importance weights need a proper one, so it gets unit information.
        is_slope = xp.arange(len(step.sizes)) == 0
        prior_sd = xp.where(is_slope, 1, xp.sqrt(draws.extra).mean())
        return self.design.fitted(
            draws, attributes={"psi": draws.extra}, prior_basis=self.design.basis * prior_sd
        )

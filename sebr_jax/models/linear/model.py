"""The linear model under Zellner's g-prior."""

from typing import Any, ClassVar

from sebr_jax.core.options import Options
from sebr_jax.core.records import record
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float, Key
from sebr_jax.engine.protocol import Draw, Fitted, Traits
from sebr_jax.models.design import Design, Psi
from sebr_jax.models.linear.g_prior_pilot import published_pilot, refined_pilot
from sebr_jax.models.linear.ordinal_fit import Covariates
from sebr_jax.models.linear.step import GPrior, LinearStep
from sebr_jax.transform.pilot.kinds import Pilot
from sebr_jax.transform.response.observations import DataSet
from sebr_jax.transform.response.response import Response


@record
class LinearModel:
    traits: ClassVar[Traits] = Traits(portable_step=True, thins_rows=True)

    design: Design
    plain: Float[Array, "n p"]
    """The columns standardized but not whitened, which the refined pilot needs."""
    psi: Psi

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.design.ok

    @classmethod
    def prepare(cls, data: DataSet, options: Options, psi: Any) -> "LinearModel":
        if data.weighting.survey and not (options.refined and options.approx != "prior"):
            raise ValueError(
                "sampling_weights needs method='refined' and a pilot other than approx='prior', "
                "since the pilot is resampled with the rows."
            )
        design = Design.of(data)
        plain = design.columns.unwhitened.encode(data.covariates["X"])
        return cls(design, plain, design.checked_psi(psi))

    def pilot(self, key: Key, response: Response, options: Options) -> Pilot[GPrior]:
        return refined_pilot(response, Covariates(self.plain, self.design.basis), self.psi, options)

    def published_pilot(self, key: Key, response: Response, options: Options) -> Pilot[GPrior]:
        return published_pilot(response, self.design.basis, self.psi, options)

    def state_given(self, z: Array) -> GPrior:
        return GPrior.of(self.psi, self.design.weighting.total)

    def step(self, prior: GPrior, options: Options) -> LinearStep:
        rank = self.design.columns.active.sum().astype(self.plain.dtype)
        return LinearStep(self.design.scaled_basis, self.design.weighting, rank, prior)

    def finish(self, prior: GPrior, step: Any, draws: Draw, options: Options) -> Fitted:
        return self.design.fitted(
            draws, prior_basis=self.design.basis, prior_scale=xp.sqrt(self.psi.value)
        )

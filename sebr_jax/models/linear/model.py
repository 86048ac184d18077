"""The linear model under Zellner's g-prior."""

from typing import Any, ClassVar

from sebr_jax.core.options import Options
from sebr_jax.core.records import record
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float, Key
from sebr_jax.models.design import Design
from sebr_jax.models.linear.pilot import linear_pilot
from sebr_jax.models.linear.step import GPrior, LinearStep
from sebr_jax.models.protocol import Draw, Fitted, Traits
from sebr_jax.transform.observations import DataSet
from sebr_jax.transform.pilot import Pilot
from sebr_jax.transform.response import Response


@record
class LinearModel:
    traits: ClassVar[Traits] = Traits(portable_step=True)

    design: Design
    psi: Float[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.design.ok

    @classmethod
    def prepare(cls, data: DataSet, options: Options, psi: Any) -> "LinearModel":
        design = Design.of(data)
        return cls(design, design.checked_psi(psi))

    def pilot(self, key: Key, response: Response, options: Options) -> Pilot:
        return linear_pilot(response, self.design.basis, self.psi, options)

    def state_given(self, z: Array) -> None:
        return None

    def step(self, state: None, options: Options) -> LinearStep:
        weighting = self.design.weighting
        return LinearStep(
            basis=self.design.scaled_basis,
            weighting=weighting,
            rank=self.design.columns.active.sum().astype(self.psi.dtype),
            prior=GPrior(self.psi, weighting.total, options.refined),
        )

    def finish(self, state: None, step: LinearStep, draws: Draw, options: Options) -> Fitted:
        return self.design.fitted(draws, prior_basis=xp.sqrt(self.psi) * self.design.basis)

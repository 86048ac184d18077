"""What the models that are linear in their coefficients share: a basis, and predictions from it."""

from collections.abc import Callable
from typing import Any, ClassVar, Protocol

from sebr_jax.core import checks
from sebr_jax.core.columns import whiten
from sebr_jax.core.options import Options
from sebr_jax.core.records import per_draw, record, static
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float
from sebr_jax.core.weighting import Weighting
from sebr_jax.engine.protocol import Draw, Fitted
from sebr_jax.transform.response.observations import DataSet


class Encoder(Protocol):
    """From the user's columns to the basis."""

    @property
    def num_inputs(self) -> int: ...

    def encode(self, X: Any) -> Float[Array, "rows features"]: ...

    def slopes(self, coefficients: Float[Array, "draws features"]) -> tuple[Array, Array]:
        """θ in the units of X, and xᵀθ at the centre of X."""


@record
class LinearPredictor:
    portable: ClassVar[bool] = True
    unit_scale: ClassVar[bool] = True

    columns: Encoder
    coefficients: Float[Array, "draws p"] = per_draw()

    @property
    def num_draws(self) -> int:
        return len(self.coefficients)

    @property
    def num_inputs(self) -> int:
        return self.columns.num_inputs

    def encode(self, X: Array) -> Array:
        return self.columns.encode(X)

    def locate(self, features: Array) -> tuple[Array, Array]:
        return features @ self.coefficients.T, xp.ones((), features.dtype)


@record
class Psi:
    """The scale of the g-prior."""

    value: Float[Array, ""]
    given: bool = static()
    """Whether the user chose it. Otherwise it is n."""


@record
class Design:
    """Covariates as a regression sees them."""

    columns: Any
    basis: Float[Array, "n p"]
    """Centred under the weights."""
    weighting: Weighting
    ok: Bool[Array, ""]

    @classmethod
    def of(cls, data: DataSet, encoder: Callable[..., tuple[Any, Any]] = whiten) -> "Design":
        ((name, matrix),) = data.covariates.items()
        columns, ok = encoder(matrix, data.weighting, data.dtype, data.names[name], name)
        return cls(columns, columns.encode(matrix), data.weighting, ok)

    @property
    def scaled_basis(self) -> Float[Array, "n p"]:
        """Each row times the root of its weight."""
        return self.weighting.scale_rows(self.basis)

    def checked_psi(self, psi: Any) -> Psi:
        if psi is None:
            return Psi(self.weighting.total.astype(self.basis.dtype), given=False)
        return Psi(checks.as_scalar(psi, "psi", self.basis.dtype), given=True)

    def fitted(self, draws: Draw, **others: Any) -> Fitted:
        coefficients = draws.coefficients / draws.sigma[:, None]
        theta, offset = self.columns.slopes(coefficients)
        predictor = LinearPredictor(self.columns, coefficients)
        return Fitted(draws.intercept, draws.sigma, predictor, theta, offset, **others)


@record
class DesignModel:
    """A model whose data are one `Design`, and whose fit by default has nothing but slopes."""

    design: Design

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.design.ok

    def finish(self, state: Any, step: Any, draws: Draw, options: Options) -> Fitted:
        return self.design.fitted(draws)

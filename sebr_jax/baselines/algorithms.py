"""The baselines' g: the identity, or a signed Box-Cox transformation."""

from typing import Any, ClassVar, Self, cast

from sebr_jax.baselines.power import LOG_NEEDS_POSITIVE, PowerTransformation, log_size, signed_power
from sebr_jax.baselines.steps import BoxCoxStep, GaussianStep, standardized, starting_power
from sebr_jax.core import checks
from sebr_jax.core.options import Options
from sebr_jax.core.records import record
from sebr_jax.core.tracing import is_traced, xp
from sebr_jax.core.typing import Array, Bool, Float, Key
from sebr_jax.core.weighting import Weighting
from sebr_jax.engine.protocol import Assembled, BaselineModel, Fitted, Plan, State
from sebr_jax.engine.sampling import sample
from sebr_jax.transform.draws.z import LatentData
from sebr_jax.transform.response.observations import DataSet, Inputs


@record
class _Parametric:
    y: Float[Array, " n"]
    weighting: Weighting
    ok: Bool[Array, ""]

    def plan(self, key: Key, model: object, options: Options) -> Plan[tuple[Key, Self], None]:
        return Plan((key, self), None)

    def is_valid(self, g: PowerTransformation) -> Bool[Array, ""]:
        return self.ok & xp.isfinite(g.loc / g.scale + g.scale).all()


def _identified(power: Any, loc: Array, scale: Array, unit: Array, fitted: Fitted) -> Any:
    return PowerTransformation(power, loc + scale * fitted.intercept, scale * fitted.sigma, unit)


@record
class Identity(_Parametric):
    method: ClassVar[str] = "identity"
    portable: ClassVar[bool] = True

    @classmethod
    def prepare(cls, data: DataSet, inputs: Inputs, options: Options) -> "Identity":
        return cls(data.observations.y.astype(data.dtype), data.weighting, data.observations.ok)

    @staticmethod
    def draw(
        plan: tuple[Key, "Identity"], model: BaselineModel[State], options: Options
    ) -> tuple[PowerTransformation, Fitted]:
        key, known = plan
        z, loc, scale = standardized(known.y, known.weighting)
        if not model.traits.scale_free:
            z, scale = known.y - loc, xp.ones_like(scale)

        def source(ids: Array) -> tuple[None, LatentData]:
            return None, LatentData.exact(xp.broadcast_to(z, (len(ids), len(z))))

        state = model.state_given(z)
        step = model.step(state, options)
        draws = sample(key, source, step, len(z), options, model.traits.portable_step)[1]
        fitted = model.finish(state, step, draws, options)
        return _identified(None, loc, scale, xp.ones_like(loc), fitted), fitted

    def assemble(self, plan: object, g: Any, fitted: Fitted, options: Options) -> Assembled:
        return Assembled(g, {}, self.is_valid(g))


@record
class BoxCox(_Parametric):
    method: ClassVar[str] = "box-cox"
    portable: ClassVar[bool] = False

    power: Float[Array, ""] | None
    """None where it is sampled."""

    @classmethod
    def prepare(cls, data: DataSet, inputs: Inputs, options: Options) -> "BoxCox":
        y = data.observations.y.astype(data.dtype)
        return cls(y, data.weighting, data.observations.ok, _checked_power(inputs.power, y))

    @staticmethod
    def draw(
        plan: tuple[Key, "BoxCox"], model: BaselineModel[State], options: Options
    ) -> tuple[PowerTransformation, Fitted]:
        key, known = plan
        unit = _typical_size(known.y, known.weighting)
        y = known.y / unit
        first = signed_power(y, starting_power(known.power, y.dtype))
        state = model.state_given(standardized(first, known.weighting)[0])
        regression = model.step(state, options)
        step = BoxCoxStep(y, known.weighting, cast(GaussianStep, regression), known.power)
        draws = sample(key, lambda ids: (None, None), step, len(y), options, portable=False)[1]
        (power, loc, scale), extra = draws.extra
        fitted = model.finish(state, regression, draws._replace(extra=extra), options)
        return _identified(power, loc, scale, unit, fitted), fitted

    def assemble(self, plan: object, g: Any, fitted: Fitted, options: Options) -> Assembled:
        reports = {"power_mean": g.power.mean(), "power_sd": g.power.std()}
        return Assembled(g, reports, self.is_valid(g))


def _typical_size(y: Array, weighting: Weighting) -> Array:
    """The geometric mean of |y|. Far below 1, y^λ − 1 would lose its digits."""
    weight = weighting.weight * (y != 0)
    return xp.exp(weight @ log_size(y) / weight.sum())


def _checked_power(power: Any, y: Any) -> Any:
    if power is None:
        if not is_traced(y) and (y == 0).any():
            checks.warn(
                "y has exact zeros, where a Box-Cox model has no density; they are left out of "
                "the Jacobian. Shift y, or use the semiparametric model, which gives them an atom."
            )
        return None
    power = checks.as_scalar(power, "power", y.dtype, lower=checks.JUST_BELOW_ZERO)
    checks.require((power > 0) | (y > 0), y, "y", LOG_NEEDS_POSITIVE)
    return power

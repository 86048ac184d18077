"""How a sampler treats g. Here it is unknown and drawn by the bootstrap; the baselines have others."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import jax

from sebr_jax.core import randomness
from sebr_jax.core.options import Options
from sebr_jax.core.records import per_draw, record, static
from sebr_jax.core.typing import Array, Bool, Data, Float, Int, Key
from sebr_jax.models.protocol import Fitted, Model
from sebr_jax.models.sampling import draw_ids, sample
from sebr_jax.transform.draws import Bootstrap
from sebr_jax.transform.nodes import Places
from sebr_jax.transform.observations import DataSet
from sebr_jax.transform.planning import plan_draws
from sebr_jax.transform.response import Response, prepare_response
from sebr_jax.transform.shortcut import Shortcut
from sebr_jax.transform.transformation import Transformation


class Plan(NamedTuple):
    """What is worked out once, before any draw."""

    for_draws: Any
    """Its shapes depend on the data only through their size, so that a program can be used again."""
    for_assembly: Any = None


class Assembled(NamedTuple):
    transformation: Transformation
    method: str
    reports: dict[str, Array]
    proposal: Any = None


class Link(Protocol):
    """A record of the prepared response. The driver calls its methods in this order."""

    arguments: ClassVar[tuple[str, ...]]
    """The sampler's arguments that are the link's."""
    fixed_options: ClassVar[dict[str, Any]]
    portable: ClassVar[bool]

    @property
    def ok(self) -> Bool[Array, ""]: ...

    @classmethod
    def prepare(cls, data: DataSet, options: Options, /, **arguments: Any) -> Self: ...

    def plan(self, key: Key, model: Any, options: Options, /) -> Plan: ...

    @staticmethod
    def draw(plan: Any, model: Any, options: Options, /) -> tuple[Any, Fitted]:
        """The draws of g, and those of f."""

    def assemble(self, plan: Plan, g: Any, fitted: Fitted, options: Options, /) -> Assembled: ...


@record
class Proposal:
    """What a fit keeps so that its draws can be weighted by importance later."""

    prior_basis: Float[Array, "n p"]
    places: Places
    """Of the rows, among the values of z that the transformation holds."""
    x_key: Key | None
    """Gives each draw's x weights again; None where the rows had none of their own."""
    ids: Int[Array, " draws"] = per_draw()
    packed: bool = static(default=False)

    def first_rows(self, count: int) -> "Proposal":
        """Without the rows that were added as padding."""
        basis, places = jax.tree.map(lambda leaf: leaf[:count], (self.prior_basis, self.places))
        return dataclasses.replace(self, prior_basis=basis, places=places)


class _Draws(NamedTuple):
    source: Bootstrap | Shortcut
    step_key: Key
    state: Any


@record
class UnknownLink:
    arguments: ClassVar[tuple[str, ...]] = ("support", "y_type")
    fixed_options: ClassVar[dict[str, Any]] = {}
    portable: ClassVar[bool] = True

    response: Response

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.response.ok

    @classmethod
    def prepare(
        cls, data: DataSet, options: Options, support: Data = None, y_type: Any = "auto"
    ) -> "UnknownLink":
        return cls(
            prepare_response(data.observations, support, data.dtype, options.refined, y_type)
        )

    def plan(self, key: Key, model: Model, options: Options) -> Plan:
        *pilot_keys, g_key, step_key = randomness.split(key, 2 + model.traits.random_pilot)
        pilot = model.pilot(pilot_keys[0] if pilot_keys else key, self.response, options)
        planned = plan_draws(g_key, self.response, pilot, options, model.traits.summaries)
        reports = pilot.reports if options.refined else {}
        if self.response.censored is not None:
            reports = reports | self.response.censored.reports
        return Plan(
            _Draws(planned.source, step_key, pilot.state),
            (planned.estimate, planned.places, planned.response, reports),
        )

    @staticmethod
    def draw(plan: _Draws, model: Model, options: Options) -> tuple[Array, Fitted]:
        step, n = model.step(plan.state, options), len(plan.source.resampler.weighting.weight)
        g, draws = sample(plan.step_key, plan.source, step, n, options, model.traits.portable_step)
        return g if draws.g is None else draws.g, model.finish(plan.state, step, draws, options)

    def assemble(self, plan: Plan, g: Array, fitted: Fitted, options: Options) -> Assembled:
        estimate, places, response, reports = plan.for_assembly
        z = (g - fitted.intercept[:, None]) / fitted.sigma[:, None]
        transformation = estimate.transformation(response, z)
        proposal = None
        if fitted.prior_basis is not None and response.censored is None:
            source = plan.for_draws.source
            outer_nodes = (transformation.z.shape[1] - z.shape[1]) // 2
            proposal = Proposal(
                prior_basis=fitted.prior_basis,
                places=Places(places.cell + outer_nodes, places.fraction),
                x_key=source.resampler.x_key if isinstance(source, Bootstrap) else None,
                ids=draw_ids(options),
                packed=options.refined,
            )
        return Assembled(transformation, options.method, reports, proposal)

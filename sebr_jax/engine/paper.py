"""The algorithm of Kowal and Wu (2024). Numbers such as (P1) are equations of docs/method.md.

weights ──► F_Y and F_Z ──► g = F_Z⁻¹ ∘ F_Y ──► θ given g(y)
"""

from typing import ClassVar

from sebr_jax.core import randomness
from sebr_jax.core.options import Options
from sebr_jax.core.records import record
from sebr_jax.core.scans import lookup
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float, Int, Key
from sebr_jax.core.weighting import Weighting
from sebr_jax.engine.proposal import Proposal
from sebr_jax.engine.protocol import Assembled, Fitted, Plan, PublishedModel, State
from sebr_jax.engine.sampling import Sampling, draw_ids, regress
from sebr_jax.transform.curve.deferred import Deferred, through_every_node
from sebr_jax.transform.draws.weights import bootstrap_weights
from sebr_jax.transform.draws.z import LatentData
from sebr_jax.transform.mixture.estimate import Estimate
from sebr_jax.transform.mixture.table import Table
from sebr_jax.transform.numerics.interpolation import Interpolation
from sebr_jax.transform.pilot.kinds import Pilot
from sebr_jax.transform.response.nodes import published_nodes, spread_knots
from sebr_jax.transform.response.observations import DataSet, Inputs
from sebr_jax.transform.response.ranks import published_log_odds, rank_as_published
from sebr_jax.transform.response.response import Response, prepare_response


@record
class PaperDraws:
    """The draws of g and z. Draw number i is the same in whichever batch it is asked for."""

    y_key: Key
    x_key: Key | None
    """None where x has no bootstrap weights."""
    weighting: Weighting
    order: Int[Array, " n"]
    """The rows from the least y to the greatest."""
    at_nodes: Int[Array, " nodes"]
    """The place in that order of the last row at each node."""
    table: Table
    places: Interpolation
    held: Float[Array, " nodes"] | None
    """The estimate of g, where g is fixed."""

    def __call__(self, ids: Int[Array, " draws"]) -> tuple[Float[Array, "draws nodes"], LatentData]:
        g = self._drawn(ids) if self.held is None else xp.tile(self.held[:, None], len(ids))
        return g.T, LatentData.exact(self.places.read_within(g).T)

    def _drawn(self, ids: Array) -> Float[Array, "nodes draws"]:
        # (P2) Independent Dirichlet weights for y and for x.
        y_weights = bootstrap_weights(self.y_key, ids, self.weighting)
        x_weights = self.weighting.weight[:, None]
        if self.x_key is not None:
            x_weights = bootstrap_weights(self.x_key, ids, self.weighting)
        # (P3) n / (n + 1) · F_Y, as log odds at the nodes.
        log_odds = published_log_odds(lookup(y_weights, self.order), self.weighting.total)
        # (P4) F_Z, the mixture of the pilot's laws.
        mixture = self.table.mix(x_weights)
        # (P5) g = F_Z⁻¹ ∘ F_Y.
        return mixture.invert(lookup(log_odds, self.at_nodes))


@record
class Paper:
    method: ClassVar[str] = "paper"
    portable: ClassVar[bool] = True

    response: Response

    @classmethod
    def prepare(cls, data: DataSet, inputs: Inputs, options: Options) -> "Paper":
        if inputs.upper is not None:
            raise ValueError(
                "method='paper' takes no censored rows (upper=): the published algorithm has none. "
                "Use method='refined'."
            )
        if inputs.cluster is not None:
            raise ValueError(
                "method='paper' takes no clusters (cluster=): the published algorithm has none. "
                "Use method='refined'."
            )
        response = prepare_response(data, rank_as_published, inputs.support, inputs.y_type)
        if response.choice != "auto" and response.known_type is None:
            raise ValueError(
                f"method='paper' takes no y_type={inputs.y_type!r}: the published algorithm treats "
                "every y alike. Use method='refined', or leave y_type out."
            )
        return cls(response)

    def plan(
        self, key: Key, model: PublishedModel[State], options: Options
    ) -> Plan[Sampling[PaperDraws, State], Estimate]:
        *pilot_key, g_key, step_key = randomness.split(key, 2 + model.traits.random_pilot)
        # (P1) The pilot gives the law of each z.
        pilot = model.published_pilot(pilot_key[0] if pilot_key else key, self.response, options)
        draws, estimate = self.bootstrap(g_key, pilot, options)
        return Plan(Sampling(draws, step_key, pilot.state), estimate)

    def bootstrap(
        self, key: Key, pilot: Pilot[object], options: Options
    ) -> tuple[PaperDraws, Estimate]:
        """The source of draws that a pilot gives, and its estimate of g."""
        response, (y_key, x_key) = self.response, randomness.split(key)
        nodes = spread_knots(response.marginal, published_nodes(len(response.order)))
        estimate = Estimate.of(response, pilot.latent, nodes)
        knots, all_are_nodes = response.bounds.lower, len(estimate.chosen) >= len(estimate.g)
        draws = PaperDraws(
            y_key=y_key,
            x_key=None if options.fixed_x or options.fixed_g else x_key,
            weighting=response.weighting,
            order=response.order,
            at_nodes=lookup(response.marginal.position, estimate.chosen),
            table=Table.of(pilot.latent, response.weighting.weight),
            places=Interpolation(knots) if all_are_nodes else estimate.places(knots),
            held=estimate.nodes if options.fixed_g else None,
        )
        return draws, estimate

    @staticmethod
    def draw(
        plan: Sampling[PaperDraws, State], model: PublishedModel[State], options: Options
    ) -> tuple[Array, Fitted]:
        # (P6) The model's own regression on z = g(y), for each draw of g.
        return regress(plan, model, options)

    def assemble(
        self,
        plan: Plan[Sampling[PaperDraws, State], Estimate],
        g: Array,
        fitted: Fitted,
        options: Options,
    ) -> Assembled:
        draws, proposal = plan.for_draws.source, None
        if fitted.prior_basis is not None:
            proposal = Proposal(
                fitted.prior_basis,
                draws.places,
                draws.x_key,
                draw_ids(options),
                prior_scale=fitted.prior_scale,
            )
        # (P7) g and θ on the identified scale.
        transformation = self.transformation(plan.for_assembly, fitted.identified(g))
        return Assembled(transformation, {}, self.response.ok, proposal)

    @staticmethod
    def transformation(estimate: Estimate, z: Float[Array, "draws nodes"]) -> Deferred:
        return Deferred(estimate, z, through_every_node)

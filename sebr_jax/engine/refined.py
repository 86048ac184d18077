"""The refined algorithm, the default. Numbers such as (R1) are equations of docs/method.md.

    a draw from the pilot ──► paired weights ──► g ──► z within ties ──► θ given z

Censoring changes the step for F_Y, and large data that for z. Under other noise than the normal, and in
the additive model, the pilot is final and a draw ends at g. So it does for a survey or clusters, where a
sandwich takes the place of the weights.
"""

from typing import ClassVar, NamedTuple

from sebr_jax.core import checks, randomness
from sebr_jax.core.options import Options
from sebr_jax.core.randomness import QuickKey
from sebr_jax.core.records import record
from sebr_jax.core.typing import Array, Float, Int, Key
from sebr_jax.core.weighting import Weighting
from sebr_jax.engine.proposal import Proposal
from sebr_jax.engine.protocol import Assembled, Fitted, Model, Plan, State, Traits
from sebr_jax.engine.sampling import Sampling, draw_ids, regress
from sebr_jax.transform.curve.deferred import Deferred, along_one_curve, among_warped_nodes
from sebr_jax.transform.draws.by_sandwich import SandwichDraws
from sebr_jax.transform.draws.cluster_weights import ClusterWeights
from sebr_jax.transform.draws.g import Deviations, LinearizedG, exact_shares
from sebr_jax.transform.draws.given import GivenDraws
from sebr_jax.transform.draws.of_point_estimate import PointDraws
from sebr_jax.transform.draws.redistribution import Redistribution
from sebr_jax.transform.draws.sufficient import DrawsOfStatistics, SufficientStatistics
from sebr_jax.transform.draws.weights import bootstrap_weights
from sebr_jax.transform.draws.z import DrawsOfZ, LatentData, RowLimits, inflation
from sebr_jax.transform.mixture.estimate import Estimate
from sebr_jax.transform.pilot.kinds import (
    DrawnPilot,
    FinalPilot,
    Pilot,
    PosteriorPilot,
    RegressionPilot,
)
from sebr_jax.transform.response import thinning
from sebr_jax.transform.response.nodes import refined_nodes
from sebr_jax.transform.response.observations import DataSet, Inputs
from sebr_jax.transform.response.ranks import rank_with_ties
from sebr_jax.transform.response.response import Response, prepare_response
from sebr_jax.transform.response.thinning import every_row, thin


@record
class RefinedDraws:
    """The draws of g and z. Draw number i is the same in whichever batch it is asked for."""

    keys: tuple[Key, ...]
    """For the weights, the normals and the ties."""
    weighting: Weighting
    g: LinearizedG
    deviations: Deviations
    z: DrawsOfZ | DrawsOfStatistics | None = None
    """None where the pilot is final."""
    clusters: ClusterWeights | None = None

    def __call__(
        self, ids: Int[Array, " draws"]
    ) -> tuple[Float[Array, "draws nodes"], LatentData | SufficientStatistics | Array]:
        for_weights, for_normals, for_ties = self.keys
        # (R3) One Dirichlet weight for each pair (x, y), or for each cluster.
        weights = (self.clusters or bootstrap_weights)(for_weights, ids, self.weighting)
        # (R4) A draw from the pilot's posterior, and a normal for each node.
        deviation, normals = self.deviations(for_normals, ids, weights, self.weighting)
        # (R5) g at the nodes.
        g = self.g(weights, deviation, normals)
        if self.z is None:
            # (R14) A final pilot needs no z: its draw is that of f.
            return g.T, deviation.T
        # (R7) z, drawn between its limits in tied and censored rows.
        return g.T, self.z(for_ties, ids, g, deviation, weights)


Draws = RefinedDraws | PointDraws | SandwichDraws | GivenDraws


class Summary(NamedTuple):
    """What a fit keeps of its pilot."""

    estimate: Estimate
    reports: dict[str, Array]


@record
class Refined:
    method: ClassVar[str] = "refined"
    portable: ClassVar[bool] = True

    response: Response

    @classmethod
    def prepare(cls, data: DataSet, inputs: Inputs, options: Options) -> "Refined":
        if inputs.upper is not None and options.approx == "prior":
            raise ValueError(
                "approx='prior' takes no censored rows (upper=), since the pilot must say where in "
                "its interval each row lies. Leave approx out."
            )
        if inputs.cluster is not None and not options.draws_everything:
            raise ValueError(
                "cluster= resamples the pilot, x and g together, so it takes none of "
                "approx='prior', fixed_x and fixed_g. Leave those out."
            )
        if options.approx == "rank":
            checks.warn(
                "approx='rank' changes nothing under method='refined', whose pilot already uses "
                "only the ranks. Leave it out, or pass method='paper'."
            )
        return cls(prepare_response(data, rank_with_ties, inputs.support, inputs.y_type))

    def plan(
        self, key: Key, model: Model[State], options: Options
    ) -> Plan[Sampling[Draws, State], Summary]:
        pilot_key, g_key, step_key = randomness.split(QuickKey(key), 3)
        # (R1) The pilot gives the law of each z, and its own posterior.
        pilot = model.pilot(pilot_key, self.response, options)
        thinned = thins_rows(model.traits, self.response.weighting, options)
        draws, estimate = self.bootstrap(g_key.words, pilot, options, thinned)
        return Plan(Sampling(draws, step_key, pilot.state), Summary(estimate, pilot.reports))

    def bootstrap(
        self, key: Key, pilot: Pilot[object], options: Options, thinned: bool = False
    ) -> tuple[Draws, Estimate]:
        """The source of draws that a pilot gives, and its estimate of g."""
        response, censoring, keys = self.response, None, randomness.split(QuickKey(key), 3)
        if response.censored is not None:
            # (R12) A censored row's weight is spread over its interval.
            censoring = Redistribution.of(response, pilot)
            response = censoring.settled(response)
        # (R2) The estimate of g.
        estimate = Estimate.of(response, pilot.latent, refined_nodes(response))
        if isinstance(pilot, DrawnPilot):
            # (R15) A user's model has drawn g together with f.
            return GivenDraws.of(pilot, estimate, self.response.marginal), estimate
        held = options.fixed_g and not isinstance(pilot, FinalPilot)
        if held or not isinstance(pilot, PosteriorPilot):
            return PointDraws.of(keys, estimate, pilot, censoring, options), estimate

        # (R5) and (R6): how g moves with the weights and with the pilot.
        rows = thin(response, estimate.borders) if thinned else every_row(response)
        if censoring:
            shares = censoring.shares(estimate, rows, pilot.jacobian)
        else:
            shares = exact_shares(estimate, rows)
        g = LinearizedG.of(estimate, rows, pilot, shares, options.fixed_x)
        if isinstance(pilot, FinalPilot) and pilot.sandwich is not None:
            # (R13) For a survey or clusters, the units' scores stand in for the weights.
            draws = SandwichDraws.of(keys[1], estimate, pilot, g, rows.weighting, options.fixed_g)
            return draws, estimate
        deviations = Deviations.of(pilot, g)
        if not isinstance(pilot, RegressionPilot):
            return RefinedDraws(keys, rows.weighting, g, deviations), estimate

        limits, regression = RowLimits.of(estimate, pilot), pilot.regression
        z: DrawsOfZ | DrawsOfStatistics
        if thinned:
            # (R11) Large data skip z, and draw what the regression needs of it.
            z = DrawsOfStatistics.of(limits, estimate.nodes, regression)
        else:
            # (R8) What the bootstrap adds to the residuals is not noise.
            factor = inflation(limits, estimate, g.by_weights, regression)
            z = DrawsOfZ(limits, rows.weighting, factor, pilot.pool)
        clusters = None if rows.weighting.cluster is None else ClusterWeights.of(regression)
        return RefinedDraws(keys, rows.weighting, g, deviations, z, clusters), estimate

    @staticmethod
    def draw(
        plan: Sampling[Draws, State], model: Model[State], options: Options
    ) -> tuple[Array, Fitted]:
        # (R9) The model's own regression on z, for each draw of g.
        return regress(plan, model, options)

    def assemble(
        self,
        plan: Plan[Sampling[Draws, State], Summary],
        g: Array,
        fitted: Fitted,
        options: Options,
    ) -> Assembled:
        estimate, reports = plan.for_assembly
        proposal = None
        if (cluster := self.response.weighting.cluster) is not None:
            reports = reports | {"num_clusters": cluster.max() + 1}
        if self.response.censored is not None:
            reports = reports | self.response.censored.reports
        elif fitted.prior_basis is not None:
            x_key = _key_of_x_weights(plan.for_draws.source, options)
            places = among_warped_nodes(estimate)
            proposal = Proposal(
                fitted.prior_basis, places, x_key, draw_ids(options), prior_scale=fitted.prior_scale
            )
        # (R10) g and θ on the identified scale. g becomes a curve when a method first needs it.
        transformation = self.transformation(estimate, fitted.identified(g))
        return Assembled(transformation, reports, self.response.ok, proposal)

    @staticmethod
    def transformation(estimate: Estimate, z: Float[Array, "draws nodes"]) -> Deferred:
        return Deferred(estimate, z, along_one_curve)


def _key_of_x_weights(draws: Draws, options: Options) -> Key | None:
    """None unless each row had a bootstrap weight of its own in F_Z."""
    if options.fixed_x or options.fixed_g or not isinstance(draws, RefinedDraws | PointDraws):
        return None
    return draws.keys[0] if isinstance(draws.z, DrawsOfZ) else None


def thins_rows(traits: Traits, weighting: Weighting, options: Options) -> bool:
    """Whether the draws rest on thinned rows and skip z, which makes their cost the same at any n."""
    large = len(weighting.weight) > thinning.LARGE
    return options.refined and traits.thins_rows and options.draws_everything and large

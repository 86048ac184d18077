"""The linear model with a g for each stratum, or with delayed entry: equations (R16) to (R18)."""

import dataclasses
import functools
from typing import Any, ClassVar, Self

import numpy as np

from sebr_jax.core import special
from sebr_jax.core.columns import standardize
from sebr_jax.core.options import Options
from sebr_jax.core.records import record
from sebr_jax.core.sums import column_quantiles, sum_by_level
from sebr_jax.core.tracing import on_host_if_concrete, widen, xp
from sebr_jax.core.typing import Array, Bool, Data, Float, Key
from sebr_jax.core.weighting import Weighting
from sebr_jax.engine.protocol import Draw, Fitted, Traits
from sebr_jax.models.linear.around_mode import Fit, around_mode, prior_of
from sebr_jax.models.linear.ordinal_fit import Covariates
from sebr_jax.models.linear.ordinal_model import OrdinalModel, require_ordinal_pilot
from sebr_jax.models.linear.winsorizing import winsorize
from sebr_jax.models.no_regression import NoRegression
from sebr_jax.posterior.stratified import StratifiedPosterior
from sebr_jax.transform.numerics.noise import SmoothNoise
from sebr_jax.transform.numerics.other_noises import under_late_entry
from sebr_jax.transform.pilot import small_strata
from sebr_jax.transform.pilot.cells import PSEUDO_ROWS
from sebr_jax.transform.pilot.kinds import StratifiedPilot
from sebr_jax.transform.pilot.stated import StatedPrior
from sebr_jax.transform.pilot.stratified import StratumRows
from sebr_jax.transform.pilot.stratified_mode import Likelihood, find_mode, toward_mean
from sebr_jax.transform.pilot.stratum_nodes import StratumNodes
from sebr_jax.transform.pilot.uncertainty import LeastSquares
from sebr_jax.transform.pilot.unit_scores import UnitScores, row_scores
from sebr_jax.transform.response.observations import DataSet
from sebr_jax.transform.response.risk_sets import RiskSets
from sebr_jax.transform.response.strata import Within, within_strata
from sebr_jax.transform.response.thinning import evenly


@record
class LateEntryModel:
    """All rows are one stratum."""

    traits: ClassVar[Traits] = Traits(portable_step=True, thins_rows=True, host_elements=np.inf)

    within: OrdinalModel
    """On the columns less their means in each stratum, which its own g absorbs."""
    center: Float[Array, "2 p"]
    means: Float[Array, "strata p"]
    """The centre of all rows, and each stratum's mean about it."""
    ok: Bool[Array, ""]

    @classmethod
    def prepare(cls, data: DataSet, options: Options, psi: Any, noise: str, prior: Data) -> Self:
        reason = "needs one g for rows that are all in view, and strata= or entry= was given"
        require_ordinal_pilot(options, psi, reason)
        if options.fixed_x:
            raise ValueError(f"fixed_x {reason}. Leave one of them out.")
        X, names, given = data.covariates["X"], data.names["X"], data.observations.stratum
        columns, ok = standardize(X, data.weighting, data.dtype, names)
        stratum: Data = np.zeros(len(X), np.int32) if given is None else given
        about = ((widen(X) - columns.center[0]) - columns.center[1]) * columns.active
        centered = within_strata(about, data.weighting, stratum, len(data.strata or [0]), names)
        # A column of ones stays one, so that it is set aside.
        data = data._replace(covariates={"X": centered.X + ~columns.active})
        within = OrdinalModel.prepare(data, options, None, noise, prior)
        plain = _for_prior(about, centered, data.weighting, stratum) / within.design.columns.scale
        within = dataclasses.replace(within, plain=plain.astype(data.dtype))
        return cls(within, columns.center, centered.means, ok & centered.ok & within.ok)

    def pilot(self, key: Key, risk: RiskSets, is_late: bool) -> StratifiedPilot:
        return self.within._fitted(functools.partial(self._pilot, key, risk, is_late))

    def _pilot(
        self,
        key: Key,
        risk: RiskSets,
        is_late: bool,
        covariates: Covariates,
        noise: SmoothNoise,
        stated: StatedPrior | None,
    ) -> StratifiedPilot:
        design = self.within.design
        weighting, weight = design.weighting, design.weighting.weight
        winsorized = winsorize(covariates.plain, weighting, evenly(weighting), covariates.slack)
        nodes, X = StratumNodes.of(risk, noise), winsorized.X
        lower, upper, entry = nodes.limits(risk, weighting.present)
        late = (entry, under_late_entry(noise)) if is_late else (None, noise)
        rows = StratumRows(X, weight, risk.is_point, lower, upper, upper.less(lower), *late)
        pseudo_rows = PSEUDO_ROWS * nodes.without_rows(risk, weight).astype(weight.dtype)
        likelihood = Likelihood(rows, nodes.used, pseudo_rows)

        regression = LeastSquares(covariates.orthonormal, weighting)
        num_cuts = xp.maximum(nodes.used.sum(axis=1).max(), 1).astype(weight.dtype)
        prior = prior_of(
            winsorized, xp.round(regression.num_free), num_cuts, weighting.total, stated
        )
        mode, root = find_mode(likelihood, prior, nodes.score)
        scores = functools.partial(row_scores, likelihood, mode)
        fit = Fit(mode, prior, likelihood.at, scores, covariates.plain, winsorized, regression)
        around = around_mode(fit, xp.zeros(X.shape[1], bool))
        at_ties = nodes.used & ~nodes.at_point
        shift = small_strata.correction(
            likelihood, prior, mode, around.root, around.flat_axes, at_ties, risk.stratum
        )

        steps, theta = likelihood.split(
            xp.column_stack([mode.point + around.root @ shift, around.root])
        )
        coefficients = (design.basis.T * weight) @ X @ theta
        totals = risk.by_stratum(xp.column_stack([weight, X * weight[:, None]]))
        assert design.columns.whitening is not None
        own_means = (self.means / design.columns.scale) @ widen(design.columns.whitening).sum(
            axis=0
        )
        level = own_means @ coefficients - special.safe_ratio(totals[:, 1:], totals[:, :1]) @ theta
        steps = steps + noise.sd * level[:, None]
        sampled = None
        if around.sandwich:
            sampled = UnitScores.of(key, likelihood, mode, root, around.sandwich, risk, weighting)
        return StratifiedPilot(
            score=nodes.score,
            used=nodes.used,
            steps=steps[..., 0] + toward_mean(likelihood, mode, root, nodes.score),
            by_deviation=steps[..., 1:],
            root=root,
            deviations=around.deviations,
            sampled=sampled,
            state=[noise.sd * coefficients[:, 0], noise.sd * coefficients[:, 1:].T],
            reports=around.reports,
        )

    def step(self, state: list[Array], options: Options) -> NoRegression:
        return NoRegression()

    def finish(self, state: list[Array], step: Any, draws: Draw, options: Options) -> Fitted:
        design, (mode, by_deviation) = self.within.design, state
        columns = dataclasses.replace(design.columns, center=self.center)
        draws = draws._replace(coefficients=mode + draws.coefficients @ by_deviation)
        return dataclasses.replace(design, columns=columns).fitted(draws, noise=self.within.noise)


@record
class StratifiedModel(LateEntryModel):
    traits: ClassVar[Traits] = dataclasses.replace(
        LateEntryModel.traits, posterior=StratifiedPosterior
    )


@on_host_if_concrete
def _for_prior(X: Array, within: Within, weighting: Weighting, stratum: Array) -> Array:
    """X about each stratum's mean, or about the median of all rows if that is within half an sd of it.

    The prior's scale is a median deviation. About its mean, a rare indicator's would be next to nothing.
    """
    few, weight = evenly(weighting), weighting.weight[:, None]
    median = column_quantiles(few.take(X), few.weighting.weight[:, None], 0.5)
    totals = sum_by_level(xp.hstack([weight, within.X**2 * weight]), stratum, len(within.means))
    is_near = 4 * (within.means - median) ** 2 * totals[:, :1] < totals[:, 1:]
    return X - xp.where(is_near, median, within.means)[stratum]

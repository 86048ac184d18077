"""The algorithm for strata and delayed entry. Numbers such as (R16) are equations of docs/method.md.

    the mode of θ and every g ──► a draw of θ ──► each stratum's g given θ

Rows that enter late are no sample of y, and a small stratum has too few to resample. So there is no
bootstrap: the pilot's posterior is final, for g as for θ.
"""

from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from sebr_jax.core import randomness
from sebr_jax.core.options import Options
from sebr_jax.core.randomness import QuickKey
from sebr_jax.core.records import record, static
from sebr_jax.core.scans import lookup
from sebr_jax.core.sums import least_by_group
from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array, Bool, Key
from sebr_jax.engine.protocol import Assembled, Fitted, Plan, Regression
from sebr_jax.engine.sampling import Sampling, draw_ids, regress
from sebr_jax.transform.curve.by_stratum import Ranks, each_stratum, only_stratum
from sebr_jax.transform.curve.deferred import Deferred
from sebr_jax.transform.draws.by_stratum import StratumDraws
from sebr_jax.transform.numerics.noise import SmoothNoise
from sebr_jax.transform.pilot.kinds import StratifiedPilot
from sebr_jax.transform.response.censoring import cumulative
from sebr_jax.transform.response.limits import count_kinds
from sebr_jax.transform.response.observations import DataSet, Inputs, Observations
from sebr_jax.transform.response.ranks import rank_with_ties
from sebr_jax.transform.response.response import Declared, prepare_response
from sebr_jax.transform.response.risk_sets import RiskSets, last_gap, with_ties_rejoined

_FEW_AT_RISK, _MANY_TO_COME = 5, 10
"""An event with fewer rows at risk than the first moves the whole survival curve.
That is reported if at least as many events as the second follow it."""

_NEAR_ORIGIN = 0.05
"""A stratum starts at the origin if its earliest entry is at most this share of its mean time,
since few rows can have ended before then."""

State = list[Array]


class StratifiedRegression(Regression[State], Protocol):
    def pilot(self, key: Key, risk: RiskSets, is_late: bool) -> StratifiedPilot: ...


class Summary(NamedTuple):
    risk: RiskSets
    score: Array
    reports: dict[str, Array]


@record
class Stratified:
    method: ClassVar[str] = "refined"
    portable: ClassVar[bool] = True

    rows: Observations
    declared: Declared
    ok: Bool[Array, ""]
    num_strata: int = static()

    @classmethod
    def prepare(cls, data: DataSet, inputs: Inputs, options: Options) -> "Stratified":
        declared, ok = Declared.of(data, inputs.support, inputs.y_type), data.observations.ok
        if declared.support is not None or declared.choice == "count":
            ok = prepare_response(data, rank_with_ties, inputs.support, inputs.y_type).ok
        count = len(data.strata or [0])
        return cls(with_ties_rejoined(data.observations, num_strata=count), declared, ok, count)

    def plan(
        self, key: Key, model: StratifiedRegression, options: Options
    ) -> Plan[Sampling[StratumDraws, State], Summary]:
        pilot_key, g_key, step_key = randomness.split(QuickKey(key), 3)
        risk = RiskSets.of(self.rows, self.num_strata)
        if on_host() and xp.diff(risk.start).max() < 2:
            raise ValueError(
                "No stratum has two rows whose order in y is known, so nothing shows the slopes. "
                "Use fewer strata; for a shift of each, write (1 | site) in a formula."
            )
        # (R16) and (R17): the mode of the slopes and of every g, without the bias of small strata.
        pilot = model.pilot(pilot_key, risk, is_late=self.rows.entry is not None)
        # (R18) Each draw takes the slopes. Every g is drawn given them, when a method first needs it.
        sampling = Sampling(StratumDraws.of(g_key, pilot), step_key, pilot.state)
        return Plan(sampling, Summary(risk, pilot.score, pilot.reports))

    @staticmethod
    def draw(
        plan: Sampling[StratumDraws, State], model: StratifiedRegression, options: Options
    ) -> tuple[Array, Fitted]:
        return regress(plan, model, options)

    def assemble(
        self,
        plan: Plan[Sampling[StratumDraws, State], Summary],
        deviation: Array,
        fitted: Fitted,
        options: Options,
    ) -> Assembled:
        (risk, score, reports), rows, draws = plan.for_assembly, self.rows, plan.for_draws.source
        assert isinstance(fitted.noise, SmoothNoise)
        own = _of_each_stratum(rows, risk)
        if rows.stratum is None:
            own = {name: each[0] for name, each in own.items()}
        else:
            own["num_values"] = xp.diff(risk.start)
            own["num_rows"] = risk.by_stratum(rows.weighting.weight[:, None])[:, 0]
        if rows.upper is not None:
            own |= count_kinds(rows.y, rows.upper, rows.weighting.weight)
        if rows.weighting.cluster is not None:
            own["num_clusters"] = rows.weighting.cluster.max() + 1
        ranks = Ranks(
            rows, self.declared, risk, fitted.noise, score, draws, xp.asarray(draw_ids(options))
        )
        build = only_stratum if rows.stratum is None else each_stratum
        ok = self.ok & (xp.diff(risk.start).max() > 1) & draws.is_finite
        return Assembled(Deferred(ranks, deviation, build), reports | own, ok)


def _of_each_stratum(rows: Observations, risk: RiskSets) -> dict[str, Array]:
    """The range that censored rows reach, the earliest entry, and the last event among few rows."""
    if rows.upper is None:
        return {}
    size, present = risk.num_strata, rows.weighting.present
    first, last = risk.start[:-1], xp.maximum(risk.start[1:] - 1, 0)
    sides = xp.stack([rows.y == -np.inf, rows.upper == np.inf], axis=1) & present[:, None]
    reached = xp.stack([lookup(risk.high, first), lookup(risk.low, last)], axis=1)
    far = np.array([-np.inf, np.inf], reached.dtype)
    is_open = risk.by_stratum(sides.astype(reached.dtype)) > 0
    found = {"seen_range": xp.where(is_open, reached, far)}
    if rows.entry is None:
        return found
    so_far = cumulative(risk.events)
    to_come = so_far[risk.start[risk.owner + 1]] - so_far[1:]
    thin = (risk.at_risk < _FEW_AT_RISK) & (to_come >= _MANY_TO_COME)
    last_thin = -least_by_group(xp.where(thin, -risk.high, np.inf), risk.owner, size)
    earliest = least_by_group(xp.where(present, rows.entry, np.inf), risk.stratum, size)
    weight = rows.weighting.weight
    gap = last_gap(rows, risk.stratum, earliest)
    by_row = xp.stack(
        [xp.maximum(rows.y, 0), xp.ones_like(rows.y), rows.y > gap[risk.stratum]], axis=1
    )
    total, count, after_gap = risk.by_stratum(weight[:, None] * by_row).T
    is_origin = (earliest >= 0) & (earliest * count <= _NEAR_ORIGIN * total)
    return found | {
        "earliest_entry": earliest,
        "starts_late": xp.isfinite(earliest) & ~is_origin,
        "few_at_risk_until": xp.maximum(
            last_thin, xp.where(after_gap >= _MANY_TO_COME, gap, -np.inf)
        ),
    }

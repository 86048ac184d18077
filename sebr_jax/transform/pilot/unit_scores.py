"""How the sampled units, which are clusters or a survey's rows, move a stratified fit.

One covariance for the g of all strata would grow as the square of their number. So each draw instead
gives every unit's score a normal multiplier, which keeps the ties between strata that share clusters.
"""

import numpy as np

from sebr_jax.core import linalg, randomness, special
from sebr_jax.core.records import record
from sebr_jax.core.scans import lookup
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.core.units import Units
from sebr_jax.core.weighting import Weighting
from sebr_jax.transform.pilot.mode import Mode
from sebr_jax.transform.pilot.sandwich import RowScores, Sandwich, t_over_normal
from sebr_jax.transform.pilot.stratified_mode import Likelihood, from_log_steps
from sebr_jax.transform.response.risk_sets import RiskSets

_MOST_MULTIPLIERS = 512
"""At most this many multipliers are drawn, and further units share them with random signs.
That leaves an sd of g right to 3%."""
_RIDGE = 1e-4
"""The variance of the units' scores is at least this share of the information in every direction.
With fewer units than slopes, their scores span too few directions."""


def row_scores(likelihood: Likelihood, mode: Mode) -> RowScores:
    """What one copy of each row says of the slopes, once g is at its best."""
    rows, steps = likelihood.rows, likelihood.split(mode.point)[0]
    terms, sd = rows.terms_at(from_log_steps(steps, likelihood.used), mode.theta), rows.noise.sd
    following = likelihood.jacobian(steps) @ likelihood.split(mode.root)[0]
    following, means = following.reshape(steps.size, -1), sd * rows.X @ mode.theta_root
    residual, curvature = terms.shift - terms.hazard, terms.by_lower + terms.by_upper
    information = xp.maximum(curvature - terms.by_entry, 0)
    scores = residual[:, None] * means
    for reading, factor in rows.scores(terms):
        scores = scores + factor[:, None] * reading.moves(following)
    lower_share = special.safe_ratio(terms.by_lower, curvature)[:, None]
    own = rows.upper.moves(following) - lower_share * rows.width.moves(following)
    level = xp.ones_like(residual) / xp.sqrt(rows.weight @ information)
    return RowScores(
        residual=residual,
        information=information,
        columns=xp.column_stack([level, means - own]),
        scores=xp.column_stack([level * residual, scores]),
    )


@record
class UnitScores:
    of_slopes: Float[Array, "p 1+p"]
    """Takes the normals of the slopes' sandwich to the deviation."""
    of_steps: Float[Array, "strata size 1+p+multipliers"]
    """Takes those and the multipliers to the log steps, at fixed slopes."""
    filled: Float[Array, " strata"]
    """The share of a stratum's variance that its units are too few to show, which the model fills in."""

    @classmethod
    def of(
        cls,
        key: Key,
        likelihood: Likelihood,
        mode: Mode,
        root: Float[Array, "strata size size"],
        sandwich: Sandwich,
        risk: RiskSets,
        weighting: Weighting,
    ) -> "UnitScores":
        rows, steps, n = likelihood.rows, likelihood.split(mode.point)[0], len(weighting.weight)
        unit = xp.arange(n, dtype=np.int32) if weighting.cluster is None else weighting.cluster
        shared = Units(unit % _MOST_MULTIPLIERS, min(Units.of(weighting).size, _MOST_MULTIPLIERS))
        sign = special.sign_of(randomness.uniform(key, (n,), np.float32) < 0.5, steps.dtype)
        weight = weighting.weight * lookup(sign, unit)

        terms = rows.terms_at(from_log_steps(steps, likelihood.used), mode.theta)
        entries = [entry for each, own in rows.scores(terms) for entry in each.times(weight * own)]
        scores = shared.sums_by_group(steps.size, *entries).T.reshape(*steps.shape, -1)
        moves = root @ (root.mT @ (likelihood.jacobian(steps).mT @ scores))
        filled = _concentration(risk, unit, weighting.weight)
        moves = moves * t_over_normal(1 / filled - 1)[:, None, None]

        # Along the slopes' own scores, the multipliers are the normals that drew the slopes.
        own = shared.sums(sandwich.scores * weight[:, None])
        variances, axes = linalg.eigh(own.T @ own)
        along = own @ (axes / xp.sqrt(xp.maximum(variances, _RIDGE))) @ axes.T
        of_steps = xp.concatenate([moves @ along, moves - moves @ along @ along.T], axis=2)
        return cls(sandwich.root, of_steps, filled)


def _concentration(risk: RiskSets, unit: Array, weight: Array) -> Float[Array, " strata"]:
    """The sum of the squares of the units' shares of each stratum: 1/m for m equal units."""
    order = xp.lexsort((unit, risk.stratum))
    stratum, unit, weight = risk.stratum[order], unit[order], weight[order]
    is_new = (stratum != xp.roll(stratum, 1)) | (unit != xp.roll(unit, 1))
    parts = Units(xp.cumsum(is_new, dtype=np.int32) - is_new[0], len(unit))
    products = weight[:, None] * parts.at_rows(parts.sums(weight[:, None]))
    squares, total = Units(stratum, risk.num_strata).sums(xp.column_stack([products, weight])).T
    return special.safe_ratio(squares, total * total, default=1)

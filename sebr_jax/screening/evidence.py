"""What one response says of the tested slopes: their estimates, and a statistic with the law of χ²."""

import enum
from typing import NamedTuple

import numpy as np

from sebr_jax.core import linalg
from sebr_jax.core.scans import lookup, padded
from sebr_jax.core.special import safe_ratio
from sebr_jax.core.sums import group_matrix
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float, Int
from sebr_jax.screening.cells import Ranked
from sebr_jax.screening.clusters import clustered
from sebr_jax.screening.design import Design
from sebr_jax.screening.likelihood import Rows, find_modes
from sebr_jax.transform.pilot.mode import Prior, prior_power, widened

_RIDGE, _ROUNDING = 1e-4, 1e-11
"""Among a response's own rows, a column is lost if the earlier ones leave less than the first
share of its variance, or if that variance is below the second, which is only the rounding of float32."""
_PER_LEVERAGE, _PER_LEVERAGE_IF_SKEWED = 0.15, 0.4
"""For a continuous y and one tested column, the deviance is too large by a share of this times Σ leverage²
(the second under skewed noise). Simulation found that, and that q columns divide it by (q + 1)/2."""
_PER_STRATUM, _PER_STRATUM_IF_SKEWED, _LEAST_LEFT = 0.5, 1.0, 0.25
"""Each stratum's g costs the deviance one row's worth, and simulation found that a continuous y
adds the first, or under skewed noise the second. At least the third share of the deviance is always left."""
_ALL_BUT_PERFECT = 2.0
"""A fit is all but perfect if its log likelihood is above minus this times the prior's power.
Under separation, that at the mode is about minus the power, or up to twice that."""


class Cause(enum.IntEnum):
    """Why a response has no result. Of several, the first counts."""

    NONE = 0
    INVALID_DESIGN = enum.auto()
    CONSTANT = enum.auto()
    TOO_FEW_ROWS = enum.auto()
    COLLINEAR = enum.auto()
    UNCONVERGED = enum.auto()
    SEPARATED = enum.auto()


class Evidence(NamedTuple):
    estimate: Float[Array, "... q"]
    sd: Float[Array, "... q"]
    statistic: Float[Array, "..."]
    freedom: Float[Array, "..."]
    """The degrees of freedom of the sd."""
    num_rows: Float[Array, "..."]
    cause: Int[Array, "..."]


def evidence(design: Design, response: Ranked) -> Evidence:
    q, noise = len(design.to_units), design.noise
    centered, level, w, num_strata = _within_strata(design, response)
    X, whitening, kept = _whitened(centered, w)
    rows, n, p = Rows(X, response.cell, w, response.used, noise), w.sum(), kept.sum(dtype=w.dtype)
    num_cuts = response.used.sum(dtype=w.dtype) / num_strata
    power = prior_power(p + 1, num_cuts)
    # A lost column gets a prior of its own, which holds its slope at zero.
    prior = Prior(kept / w.dtype.type(noise.sd**2), power, xp.diag((~kept).astype(w.dtype)))
    modes, no_slopes = find_modes(rows, prior, q)
    (without, with_), theta = modes.local.log_mass, modes.theta[1]
    # Differences row by row keep the digits that two long sums would lose.
    deviance = xp.maximum(2 * (w @ (with_ - without) + xp.diff(modes.local.rest)[0]), 0)

    to_units, root = design.to_units @ whitening[-q:, -q:], modes.local.root[1]
    sd = xp.linalg.norm(to_units @ widened(root, prior.convexity(theta) @ root)[-q:], axis=1)
    # For a normal linear model, the first ratio is Bartlett's correction.
    per_leverage = _PER_LEVERAGE_IF_SKEWED if noise.mean else _PER_LEVERAGE
    excess = per_leverage * (1 - 1 / num_cuts) * _leverage(rows, q) * 2 / (q + 1)
    per_stratum = 1 + (_PER_STRATUM_IF_SKEWED if noise.mean else _PER_STRATUM) * (1 - 1 / num_cuts)
    left = xp.maximum(1 - per_stratum * (num_strata - 1) / (n - p), _LEAST_LEFT)
    statistic = left * deviance * (n - p - 2 + q / 2) / (n - power) / (1 + excess)
    freedom = xp.full_like(n, np.inf)
    if design.cluster is not None:
        statistic, variances, freedom = clustered(rows, modes, design.cluster, level, deviance, q)
        axes = to_units @ root[-q:, -q:]
        ratios = ((axes @ variances) * axes).sum(axis=2) / (axes * axes).sum(axis=1)
        sd = sd * xp.sqrt(ratios.max(axis=0))

    perfect = w @ with_ > xp.maximum(-_ALL_BUT_PERFECT * power, no_slopes / 2)
    faults = {
        Cause.INVALID_DESIGN: ~design.ok,
        Cause.CONSTANT: num_cuts == 0,
        Cause.TOO_FEW_ROWS: (n < p + 1 + num_strata) | (freedom < 1 / 2),
        Cause.COLLINEAR: ~kept[-q:].all(),
        Cause.UNCONVERGED: ~(modes.converged.all() & xp.isfinite(statistic + sd.sum())),
        Cause.SEPARATED: response.separated | perfect,
    }
    cause = xp.select(list(faults.values()), list(map(np.int8, faults)), np.int8(Cause.NONE))
    # Small strata inflate the slopes by left^−0.5 under normal noise, and by left^−1 in pairs under
    # logistic noise; 0.75 lies between. The sd's power makes Wald's statistic shrink as the deviance does.
    estimate, sd = to_units @ theta[-q:] * left**0.75, sd * left**0.25
    return Evidence(estimate, sd, statistic, freedom, response.weight.sum(), cause)


class _Within(NamedTuple):
    centered: Float[Array, "p n"]
    level: Float[Array, " n"]
    """In each row, its own stratum's indicator, scaled to a mean square of 1."""
    weight: Float[Array, " n"]
    num_strata: Array | int
    """Both leave out the strata that have no cut, and so say nothing."""


def _within_strata(design: Design, response: Ranked) -> _Within:
    w, basis, stratum = response.weight, design.basis, design.stratum
    if stratum is None:
        return _Within(basis - (basis @ w / w.sum())[:, None], xp.ones_like(w), w, 1)
    members = group_matrix(design.num_strata, (stratum, w))
    total = members.sum(axis=1)
    has_cut = members @ lookup(padded(response.used, 0, 1), response.cell) > 0
    return _Within(
        centered=basis - lookup(safe_ratio(members @ basis.T, total[:, None]), stratum).T,
        level=lookup(xp.sqrt(safe_ratio(total @ has_cut, total)), stratum),
        weight=w * lookup(has_cut, stratum),
        num_strata=xp.maximum(has_cut.sum(dtype=w.dtype), 1),
    )


def _whitened(centered: Array, w: Array) -> tuple[Array, Float[Array, "p p"], Bool[Array, " p"]]:
    """The columns whitened over this response's own rows, the map that does so, and which are left."""
    gram = (centered * (w / w.sum())) @ centered.T
    whitening = linalg.inverse_root(gram + xp.diag(_RIDGE * xp.diagonal(gram) + _ROUNDING))
    kept = ((gram @ whitening) * whitening).sum(axis=0) > 1 / 2
    return (whitening * kept).T @ centered, whitening, kept


def _leverage(rows: Rows, q: int) -> Float[Array, ""]:
    """What the tested columns add to the rows' Σ leverage². For an arm of m rows it is over 1/m."""
    others, own = 1 + (rows.X[:-q] ** 2).sum(axis=0), (rows.X[-q:] ** 2).sum(axis=0)
    return rows.weight @ (own * (own + 2 * others)) / rows.weight.sum() ** 2

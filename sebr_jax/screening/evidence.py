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
"""Among a response's own rows, a column is lost if the earlier ones leave less than that share of its
variance, or if that variance is only the rounding of float32."""
_PER_LEVERAGE, _PER_LEVERAGE_IF_SKEWED = 0.15, 0.4
"""For a continuous y, the deviance is too large by this share of Σ leverage² for one tested column.
Simulation found that, and that q columns divide it by (q + 1)/2."""
_ALL_BUT_PERFECT = 2.0
"""Under separation, the log likelihood at the mode is about minus the prior's power, or up to twice that."""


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
    centered, w, num_strata = _within_strata(design, response)
    X, whitening, kept = _whitened(centered, w)
    rows, n, p = Rows(X, response.cell, w, response.used, noise), w.sum(), kept.sum(dtype=w.dtype)
    num_cuts = response.used.sum(dtype=w.dtype) / num_strata
    power = prior_power(p, num_cuts)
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
    statistic = deviance * (n - p - 1 - num_strata + q / 2) / (n - power) / (1 + excess)
    freedom = xp.full_like(n, np.inf)
    if design.cluster is not None:
        statistic, variances, freedom = clustered(rows, modes, design.cluster, deviance, q)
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
    return Evidence(to_units @ theta[-q:], sd, statistic, freedom, response.weight.sum(), cause)


def _within_strata(design: Design, response: Ranked) -> tuple[Array, Array, Array | int]:
    """The columns less their means in each stratum; and the weights and count of the strata that have a cut."""
    w, basis = response.weight, design.basis
    if design.stratum is None:
        return basis - (basis @ w / w.sum())[:, None], w, 1
    members = group_matrix(design.num_strata, (design.stratum, w))
    has_cut = members @ lookup(padded(response.used, 0, 1), response.cell) > 0
    means = safe_ratio(members @ basis.T, members.sum(axis=1, keepdims=True))
    count = xp.maximum(has_cut.sum(dtype=w.dtype), 1)
    return basis - lookup(means, design.stratum).T, w * lookup(has_cut, design.stratum), count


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

"""Draws of each stratum's g as a function, with the atoms, the grid and the tails of an ordinary fit."""

import dataclasses

import jax
import numpy as np

from sebr_jax.core import flow
from sebr_jax.core.batching import pad_rows
from sebr_jax.core.records import per_draw, record
from sebr_jax.core.scans import lookup
from sebr_jax.core.tracing import on_host, to_numpy, xp
from sebr_jax.core.typing import Array, Float, Int
from sebr_jax.core.weighting import Weighting
from sebr_jax.transform.curve.curve import Curve
from sebr_jax.transform.curve.deferred import along_one_curve
from sebr_jax.transform.curve.warped import WarpedTransformation
from sebr_jax.transform.draws.by_stratum import StratumDraws
from sebr_jax.transform.mixture.estimate import Estimate
from sebr_jax.transform.mixture.table import Mixture
from sebr_jax.transform.numerics.interpolation import Interpolation
from sebr_jax.transform.numerics.noise import SmoothNoise
from sebr_jax.transform.pilot.stratum_nodes import marginal_score
from sebr_jax.transform.response.nodes import FEW_NODES, FEW_ROWS, MANY_NODES, spread_knots
from sebr_jax.transform.response.observations import Observations
from sebr_jax.transform.response.ranks import rank_with_ties
from sebr_jax.transform.response.response import Declared, Response
from sebr_jax.transform.response.risk_sets import RiskSets
from sebr_jax.transform.response.y_type import LEVELS, YType

_LOG_ODDS = np.linspace(-16, 16, 129)[:, None]
"""F_Z is tabulated at these log odds. It only places the edges of atoms, which stay within their own ties."""
_ATOM_WIDTH = 30.0
"""In a stratum that has one or two values and no curve between them, each atom is this wide,
in units of the noise."""
_ROWS_FOR_BOUNDS = 50
"""A stratum with fewer rows than this takes its bounds and grid from the other strata,
since its own rows may all be positive, all below 1 or all on a grid by chance."""
_ROWS_FOR_TAILS = 15
"""In a stratum of up to this many rows, the spread of the log of a tail's slope is doubled;
larger ones get less. Simulation chose it."""
_JUST_AFTER = 1e-4
"""Rows that were all censored are put this share beyond their last limit, which float32 can resolve."""


@record
class ByStratum:
    """A `WarpedTransformation` for each stratum. Their axis is first, or follows that of the draws."""

    curve: Curve
    nodes: Float[Array, "strata nodes"]
    z: Float[Array, "draws strata nodes"] = per_draw()

    def of(self, stratum: Int[Array, ""] | int) -> WarpedTransformation:
        curve, nodes = jax.tree.map(lambda leaf: leaf[stratum], (self.curve, self.nodes))
        return WarpedTransformation(curve, nodes, self.z[:, stratum])

    @property
    def support(self) -> np.ndarray:
        """The bounds of the predictions of all strata."""
        lower, upper = np.asarray(self.curve.support).T
        return np.array([np.nanmin(lower), np.nanmax(upper)])

    def typical_y(self) -> np.ndarray:
        return np.unique(np.asarray(self.curve.y)[np.isfinite(self.curve.y)])

    @property
    def shared_type(self) -> YType | None:
        """The type of y, if it is the same in all strata that have more than one value."""
        y, y_type = np.asarray(self.curve.y), to_numpy(self.curve.y_type)
        assert y_type is not None
        (several,) = np.nonzero(y[:, 0] < y[:, -1])
        if len(set(zip(y_type.kind[several], y_type.step[several], strict=True))) != 1:
            return None
        return jax.tree.map(lambda leaf: leaf[several[0]], y_type)


@record
class Ranks:
    """What the functions are made from, besides the draws of the slopes."""

    rows: Observations
    declared: Declared
    risk: RiskSets
    noise: SmoothNoise
    score: Float[Array, "strata size"]
    draws: StratumDraws
    ids: Int[Array, " draws"] = per_draw()


def each_stratum(ranks: Ranks, deviation: Float[Array, "draws p"]) -> ByStratum:
    """Draws of every stratum's g, given those of the slopes.

    The host builds each from its own rows, and a trace from all rows under a mask.
    """
    risk, weighting, g = ranks.risk, ranks.rows.weighting, ranks.draws.g(ranks.ids, deviation)
    size = FEW_NODES if len(risk.stratum) <= FEW_ROWS * risk.num_strata else MANY_NODES

    pooled = None
    if risk.num_strata > 1:
        pooled = ranks.declared.response(ranks.rows, rank_with_ties, concrete=on_host())
        pooled = dataclasses.replace(pooled, known_type=pooled.y_type())

    def build(number: Array, rows: Array, weight: Array) -> WarpedTransformation:
        y, upper, entry = jax.tree.map(lambda each: each[rows], _by_row(ranks.rows))
        own = Weighting(weight, weighting.binary, weighting.survey)
        return _one(
            ranks,
            number,
            Observations(y, own, ranks.rows.ok, upper, entry),
            g[:, number],
            size,
            pooled,
        )

    def under_mask(number: Array) -> WarpedTransformation:
        own = (risk.stratum == number) & weighting.present
        return build(
            number, xp.where(own, xp.arange(len(own)), own.argmax()), weighting.weight * own
        )

    if on_host():
        stratum = np.where(weighting.present, risk.stratum, risk.num_strata)
        counts = np.bincount(stratum, minlength=risk.num_strata + 1)
        members = np.split(np.argsort(stratum, kind="stable"), counts.cumsum()[:-1])[:-1]
        built = [build(s, rows, weighting.weight[rows]) for s, rows in enumerate(members)]  # type: ignore[arg-type]
        longest = max(len(each.curve.y) for each in built)
        stack = jax.tree.map(
            lambda *leaves: np.stack(leaves), *(_padded(b, longest) for b in built)
        )
    else:
        stack = flow.for_each(under_mask, xp.arange(risk.num_strata))
    return ByStratum(stack.curve, stack.nodes, stack.z.swapaxes(0, 1))


def only_stratum(ranks: Ranks, deviation: Float[Array, "draws p"]) -> WarpedTransformation:
    return each_stratum(ranks, deviation).of(0)


def _by_row(rows: Observations) -> tuple[Array, Array | None, Array | None]:
    return rows.y, rows.upper, rows.entry


def _padded(warped: WarpedTransformation, size: int) -> WarpedTransformation:
    y, t = pad_rows(warped.curve.y, size), pad_rows(warped.curve.t, size)
    return dataclasses.replace(warped, curve=dataclasses.replace(warped.curve, y=y, t=t))


def _one(
    ranks: Ranks, number: Array, rows: Observations, g: Array, size: int, pooled: Response | None
) -> WarpedTransformation:
    risk, noise = ranks.risk, ranks.noise
    first, past = risk.start[number], risk.start[number + 1]
    if on_host() and past - first < 2:
        return _atoms(ranks, number, g, 4, size)
    response = ranks.declared.response(rows, rank_with_ties, concrete=on_host())
    if on_host() and response.knots[0] == response.knots[-1]:
        return _atoms(ranks, number, g, 4, size)
    num_rows = rows.weighting.present.sum()
    if not rows.weighting.survey:
        # A row of a table of counts stands for that many.
        num_rows = xp.maximum(num_rows, rows.weighting.total)
    response = _borrowing(response, pooled or response, num_rows < _ROWS_FOR_BOUNDS)
    if response.censored is not None:
        knots = response.censored.knots
        hazard = risk.cumulative_hazard(first + knots.cell, knots.fraction)
        log_odds = hazard + xp.log(-xp.expm1(-hazard))
        response = dataclasses.replace(
            response,
            marginal=dataclasses.replace(response.marginal, log_odds=log_odds),
            entry=None if rows.entry is None else rows.entry.min().astype(hazard.dtype),
        )

    def read(values: Float[Array, "size m"], log_odds: Array) -> Array:
        return _broken_line(
            ranks.score[number], values, marginal_score(noise, xp.logaddexp(0, log_odds))
        )

    g = xp.where(ranks.draws.used[number, 0], g, 0)
    mean, marginal = g.mean(axis=0, dtype=ranks.score.dtype)[:, None], response.marginal
    log_odds, chosen = xp.asarray(_LOG_ODDS, mean.dtype), spread_knots(marginal, size)
    estimate = Estimate(
        response=response,
        mixture=Mixture(read(mean, log_odds[:, 0])[:, 0], log_odds),
        g=read(mean, marginal.log_odds)[:, 0],
        chosen=chosen,
        noise_sd=xp.asarray(noise.sd, mean.dtype),
    )
    warped = _looser_tails(along_one_curve(estimate, read(g.T, estimate.log_odds).T), num_rows)
    if on_host():
        return warped
    has_curve = (past - first > 1) & (response.knots[0] < response.knots[-1])
    return flow.choose(has_curve, warped, _atoms(ranks, number, g, len(warped.curve.y), size))


def _borrowing(response: Response, pooled: Response, is_small: Array) -> Response:
    """A stratum's response, which takes its natural bounds and type from all rows where it should."""
    shared = pooled.y_type()
    y_type = flow.choose(is_small | (shared.kind == LEVELS), shared, response.y_type())
    hull = xp.where(is_small, pooled.ends, response.ends)
    return dataclasses.replace(response, hull=hull, known_type=y_type)


def _looser_tails(warped: WarpedTransformation, num_rows: Array) -> WarpedTransformation:
    """A small stratum's tails go on from secants that span half of it, so their slopes are a guess.

    They do not bend, since the cube of a guess would swamp the predictive mean.
    """
    assert warped.curve.tail_bend is not None
    bend = xp.where(num_rows < _ROWS_FOR_BOUNDS, 0, warped.curve.tail_bend)
    curve = dataclasses.replace(warped.curve, tail_bend=bend)
    z, power = warped.z, 1 + xp.minimum(_ROWS_FOR_TAILS / num_rows, 1)
    slopes = xp.stack([z[:, 1] - z[:, 0], z[:, -1] - z[:, -2]], axis=1) ** power.astype(z.dtype)
    return WarpedTransformation.through(curve, warped.nodes[1:-1], z[:, 1:-1], slopes)


def _broken_line(nodes: Array, values: Float[Array, "size m"], at: Float[Array, " k"]) -> Array:
    """Beyond the nodes it goes on with about its mean slope, which is 1 if there is only one node."""
    slope = (values[-1:] - values[:1] + 1) / (nodes[-1] - nodes[0] + 1)
    nodes = xp.concatenate([nodes[:1] - 1, nodes, nodes[-1:] + 1])
    values = xp.concatenate([values[:1] - slope, values, values[-1:] + slope])
    return Interpolation.of(at, nodes).read(values)


def _atoms(ranks: Ranks, number: Array, g: Array, knots: int, size: int) -> WarpedTransformation:
    """For a stratum with too few values for a curve: an atom at its first set, and one at its last."""
    risk, dtype = ranks.risk, ranks.score.dtype
    first, past = risk.start[number], risk.start[number + 1]
    sets = xp.maximum(xp.stack([first, past - 1]), 0)
    low, high = lookup(risk.low, sets), lookup(risk.high, sets)
    beyond = low + _JUST_AFTER * xp.where(low == 0, 1, xp.abs(low))
    y = xp.where(past > first, xp.where(high < np.inf, high, beyond), np.nan).astype(dtype)
    place, one = np.minimum(np.arange(knots), 3), xp.ones(2, dtype)
    y_type = YType(xp.asarray(LEVELS, np.int32), 0 * one[0], one[0], xp.asarray(False))
    t = xp.asarray(_ATOM_WIDTH * np.array([-1, 0, 0, 1])[place], dtype)
    nodes = xp.asarray(_ATOM_WIDTH * np.linspace(-1, 1, size + 2), dtype)
    cut = xp.where(past - first > 1, g[:, :1], 0)
    return WarpedTransformation(
        Curve(y[place // 2], t, y, one, 0 * one, y_type), nodes, nodes + cut
    )

"""The covariance of an ordinal fit to sampled units, which does not trust the model: (R13).

The units' scores show the noise only as far as the fit has not followed them. A column that one
unit has to itself leaves no residual at all, and neither does an arm with no events. What the scores
cannot show is filled in by a *working model*, in which the rows of a cluster are equally correlated.

All is in the coordinates of the level of z and then the deviation, in which the information is I.
"""

from typing import NamedTuple

import numpy as np

from sebr_jax.core import linalg, special
from sebr_jax.core.records import record
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.core.units import Units
from sebr_jax.core.weighting import Weighting
from sebr_jax.transform.pilot.cells import Cells
from sebr_jax.transform.pilot.mode import Mode, Prior
from sebr_jax.transform.pilot.ordinal import OrdinalRows

_LEAST_FREEDOM = 3
"""A variance has at least this many degrees of freedom. With fewer units behind it,
so much of it is filled in that it is no less sure than that."""
_MOST_CORRELATION = 0.99
"""The correlation within a cluster is at most this, so that the rows keep a part of their own,
by which the degrees of freedom are counted."""
_STARVED, _PRIOR_SHARE = 5, 0.02
"""A whitened slope usually has the level's variance. If it has more than the first times that,
and the second share of its precision is from the prior, it rests on a handful of events."""
_T_SCALE, _T_POLE = 1.21, 1.06
"""With these, 1 + scale / (ν − pole) is a t's 95% interval over the normal's, to 0.4% for ν ≥ 3."""


class _CutScores(NamedTuple):
    entries: list[tuple[Array, Array]]
    """The scores in the edges of all the copies of each row."""
    root: Float[Array, "cuts cuts"]
    used: Array

    def moves(self, units: Units, level: Float[Array, "units 1"]) -> Float[Array, "units cuts"]:
        """Each unit's own move of the cuts is kept apart from that of the level, which lowers them all."""
        by_cuts = units.sums_by_group(len(self.used) + 2, *self.entries)[:, 1:-1]
        return by_cuts @ (self.root @ self.root.T) + level * self.used


class RowScores(NamedTuple):
    """What one copy of each row says of the fit."""

    residual: Float[Array, " n"]
    """The slope of its log likelihood in its mean."""
    information: Float[Array, " n"]
    """In its mean."""
    columns: Float[Array, "n 1+p"]
    """How far each coordinate moves its mean against its own cuts."""
    scores: Float[Array, "n 1+p"]
    cuts: _CutScores | None = None
    """None with strata, whose g is too large for one covariance."""

    @classmethod
    def of(cls, cells: Cells, rows: OrdinalRows, mode: Mode) -> "RowScores":
        z, scale = rows.interval(cells.edges(mode.cuts), mode.theta), rows.base.scale
        lower, upper = rows.limits.read(xp.pad(mode.cuts_root, ((1, 1), (0, 0))))
        means, curvature = rows.X @ mode.theta_root, z.by_a + z.by_b
        upper_share = special.safe_ratio(z.by_b, curvature)[:, None]
        residual, information = z.mean / scale, xp.maximum(curvature, 0) / (scale * scale)
        at_a, at_b = z.at_a / scale, z.at_b / scale
        level = xp.ones_like(residual) / xp.sqrt(rows.weight @ information)
        scores = residual[:, None] * means + at_b[:, None] * upper - at_a[:, None] * lower
        by_cuts, size = rows.limits.entries(-rows.weight * at_a, rows.weight * at_b), len(mode.cuts)
        return cls(
            residual=residual,
            information=information,
            columns=xp.column_stack([level, means - lower - upper_share * (upper - lower)]),
            scores=xp.column_stack([level * residual, scores]),
            cuts=_CutScores(by_cuts, mode.root[:size, :size], cells.used),
        )


class _WorkingModel(NamedTuple):
    """Noise with a part for each row and a part for each cluster."""

    units: Units
    own: Float[Array, "n 1"]
    shared: Float[Array, "n 1"]
    """The sd that each part gives a row's weighted residual, over the root of its information."""

    @classmethod
    def of(cls, rows: RowScores, weighting: Weighting, basis: Array) -> "_WorkingModel":
        units, weight = Units.of(weighting), weighting.weight
        # A sampled row's one noise is multiplied by its weight, where each copy of a count has its own.
        own, shared = (weight if weighting.survey else xp.ones_like(weight)), weight
        correlation = 0 * weight[0]
        if units.cluster is not None:
            parts = [rows.residual, own * rows.information, xp.sqrt(rows.information)]
            total, alone, together = units.sums(xp.column_stack(parts) * weight[:, None]).T
            room = xp.maximum(1 - units.mean_leverage(basis, weight), 0)
            per_cluster = special.safe_ratio(room, alone)
            excess = per_cluster @ (total * total - room * alone)
            # With a dummy for each cluster nothing is left to tell, and the 1 makes the answer 0.
            most = (per_cluster * room) @ (together * together - alone) + 1
            correlation = xp.clip(excess / xp.maximum(most, 1), 0, _MOST_CORRELATION)
        variances = (1 - correlation) * own, correlation * shared
        return cls(units, *(xp.sqrt(each)[:, None] for each in variances))

    def covariance(self, rows: Float[Array, "n q"]) -> Float[Array, "q q"]:
        """Of the sum of these rows, each times its noise."""
        own, shared = rows * self.own, self.units.sums(rows * self.shared)
        return own.T @ own + shared.T @ shared

    def variances(self, rows: Float[Array, "n q"]) -> Float[Array, "units q"]:
        """Each unit's part of the diagonal of that, by which the degrees of freedom are counted.

        It is halfway, in logs, to that of independent rows. Those alone make intervals too narrow
        where a few clusters are huge, and the whole makes them a fifth too wide where none is.
        """
        own = self.units.sums((rows * self.own) ** 2)
        return xp.sqrt(own * (own + self.units.sums(rows * self.shared) ** 2))


@record
class Sandwich:
    root: Float[Array, "cuts+p normals"]
    """Times standard normals, it gives the cuts' move at fixed slopes, and then the deviation."""
    level: Float[Array, ""]
    """The move of z that the first coordinate stands for."""
    scores: Float[Array, "n 1+p"]
    """What one more unit of each row's weight would add to each coordinate."""
    covariance: Float[Array, "1+p 1+p"]
    working: Float[Array, "1+p 1+p"]
    filled: Float[Array, "1+p 1+p"]
    """Their covariance, that under the working model, and the part of it that is filled in."""

    @classmethod
    def of(
        cls,
        rows: RowScores,
        prior: Prior,
        mode: Mode,
        flat_axes: Float[Array, "p axes"],
        regression: tuple[Weighting, Float[Array, "n p"]],
    ) -> "Sandwich":
        """`regression` holds the weighting, and columns that are orthonormal under it."""
        model, weight = _WorkingModel.of(rows, *regression), regression[0].weight[:, None]
        units, columns = model.units, rows.columns * xp.sqrt(weight * rows.information[:, None])
        followed = units.times_gram(columns)

        # With M a unit's information, (I + M/2) restores all of its score's variance but about M².
        scores = units.sums(rows.scores * weight)
        along = (columns * units.at_rows(scores)).sum(axis=1, keepdims=True)
        restored = scores + units.sums(columns * along) / 2
        filled = model.covariance(followed)
        of_prior = xp.pad(
            mode.theta_root.T @ prior.local_precision(mode.theta) @ mode.theta_root, (1, 0)
        )
        working = model.covariance(columns) + of_prior

        level = rows.columns[0, 0]
        shapes = rows.cuts.moves(units, level * scores[:, :1]) if rows.cuts else scores[:, :0]
        size = shapes.shape[1]
        moves = xp.column_stack([shapes * _for_few(model.variances(columns[:, :1])), restored])
        covariance = moves.T @ moves + xp.pad(filled + of_prior, (size, 0))

        # Along an axis with next to no events the scores vanish, though the data say least there.
        for axes in flat_axes, _starved_axes(prior, mode, level):
            lacking = xp.pad(working, (size, 0)) - covariance
            whole = xp.pad(axes, ((size + 1, 0), (0, 0)))
            added = xp.maximum(((lacking @ whole) * whole).sum(axis=0), 0)
            covariance = covariance + (whole * added) @ whole.T

        root = linalg.square_root(covariance)
        widened = _widening(model, columns, followed, filled + of_prior, working) @ root[size:]
        root = xp.vstack([root[:size] - level * widened[0], widened[1:]])
        return cls(root, level, rows.scores, widened @ widened.T, working, filled)


def _starved_axes(prior: Prior, mode: Mode, level: Array) -> Float[Array, "p p"]:
    """The axes of the deviation whose rows have far less information than most; zeros for the rest."""
    variances, axes = linalg.eigh(mode.theta_root.T @ mode.theta_root)
    leans_on_prior = prior.strength(mode.theta) * variances > _PRIOR_SHARE
    return axes * (leans_on_prior & (variances > _STARVED * level * level))


def _widening(
    model: _WorkingModel, columns: Array, followed: Array, assumed: Array, working: Array
) -> Float[Array, "1+p 1+p"]:
    """The map that gives each direction the 95% interval of a t with its own degrees of freedom.

    They are Satterthwaite's, along the axes of Σ M², which sort directions by how few units they rest on.
    """
    leverage, axes = linalg.eigh(columns.T @ followed)
    freedom = xp.maximum(_effective_number(model.variances(columns @ axes)) * (1 - leverage), 1)
    assumed, whole = (((each @ axes) * axes).sum(axis=0) for each in (assumed, working))
    estimated = xp.maximum(1 - special.safe_ratio(assumed, whole), np.finfo(np.float32).eps)
    return (axes * t_over_normal(freedom / (estimated * estimated))) @ axes.T


def _for_few(variances: Float[Array, "units 1"]) -> Float[Array, " 1"]:
    """What a mean's spread between units must be multiplied by, since the units are few."""
    count = _effective_number(variances)
    return xp.sqrt(1 + 1 / count) * t_over_normal(count - 1)


def _effective_number(variances: Float[Array, "units q"]) -> Float[Array, " q"]:
    """How many equal units would give as sure a sum."""
    shares = special.safe_ratio(variances, variances.sum(axis=0))
    return special.safe_ratio(1, (shares * shares).sum(axis=0), default=1)


def t_over_normal(freedom: Array) -> Array:
    return 1 + _T_SCALE / (xp.maximum(freedom, _LEAST_FREEDOM) - _T_POLE)

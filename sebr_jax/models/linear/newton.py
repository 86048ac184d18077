"""The mode of the ordinal likelihood under a weak prior, by Newton's method with step halving.

With T = Var(xᵀθ), the prior is (1 + T)^(−(p + 1)/2): flat in the slopes and in log σ of a z whose
variance is fixed. A prior flat in θ itself would lengthen θ by about p/n.
"""

from typing import Any, NamedTuple

import numpy as np

from sebr_jax.core import flow, linalg, special
from sebr_jax.core.batching import reduce_rows
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float, Int
from sebr_jax.transform.ordinal import Cells, Curvature, curvature

_MAX_EVALUATIONS = 80
"""Ordinary data take 4 to 8; a far outlier takes one or two for each doubling of its distance."""
_GAIN, _GAIN_PER_ROW = 1e-2, 1e-4
"""A last step with this gain is a tenth of a posterior sd; on large data, it leaves less than that."""
_MOVE = 1e-2
"""Nor may it move any row by more than this, relative to 1 + |μ|: far rows can hide a slow drift."""
_LEAST_BEND = 0.25
"""The prior is not concave along θ, and may lengthen a step at most fourfold."""
_ROUNDING = 8
"""Times the precision: a fall of the objective by less than this share of it is not one."""


class Prior(NamedTuple):
    spread: Float[Array, "p p"]
    """T = θᵀ·spread·θ."""
    power: Float[Array, ""]
    precision: Float[Array, "p p"]
    """Of a normal factor, for directions that the first does not hold."""

    def log_density(self, theta: Array) -> Array:
        return (
            -(self.power * xp.log1p(theta @ self.spread @ theta) + theta @ self.precision @ theta)
            / 2
        )

    def strength(self, theta: Array) -> Array:
        return self.power / (1 + theta @ self.spread @ theta)

    def local_precision(self, theta: Array) -> Float[Array, "p p"]:
        """Of the normal prior with the same slope at θ."""
        return self.strength(theta) * self.spread + self.precision


class Rows(NamedTuple):
    X: Float[Array, "n p"]
    cell: Any
    """The number of each row's cell, or the `Spans` of censored rows."""
    weight: Float[Array, " n"]


class Mode(NamedTuple):
    theta: Float[Array, " p"]
    cuts: Float[Array, " cuts"]
    curvature: Curvature
    steps: Int[Array, ""]
    converged: Bool[Array, ""]

    @classmethod
    def starting_at(cls, theta: Array, cuts: Array) -> "Mode":
        zero = xp.zeros((), theta.dtype)
        flat = Curvature(
            value=zero,
            gradient=xp.zeros_like(theta),
            information=xp.zeros((len(theta), len(theta)), theta.dtype),
            own_move=xp.zeros_like(cuts),
            follow=xp.zeros((len(cuts), len(theta)), theta.dtype),
            own_gain=zero,
        )
        return cls(theta, cuts, flat, steps=xp.zeros((), np.int32), converged=xp.zeros((), bool))


class _Search(NamedTuple):
    mode: Mode
    objective: Array
    move: Float[Array, " p"]
    length: Array
    evaluations: Array


def first_guess(
    cells: Cells, rows: Rows, pull: Array, log_odds: Array, prior: Prior
) -> tuple[Array, Array]:
    """θ by least squares of the normal scores on the rows pulled in, and cuts to match."""
    X, _, weight = rows
    n = weight.sum()
    scores = -xp.sign(log_odds) * special.ndtri(special.expit(-xp.abs(log_odds)))
    scores = scores - weight @ scores / n
    precision = n * xp.eye(X.shape[1], dtype=X.dtype) + prior.local_precision(xp.zeros_like(X[0]))
    theta = linalg.solve_positive(precision, (weight * pull * scores) @ X)
    residual = scores - pull * (X @ theta)
    theta = theta / xp.sqrt(weight @ (residual - weight @ residual / n) ** 2 / n)
    loc, size = X @ theta, xp.sqrt(theta @ theta)
    order = xp.argsort(loc)
    level = (xp.cumsum(weight[order]) - weight[order] / 2) / n
    of_means = xp.interp(special.erfc(cells.score * -(0.5**0.5)) / 2, level, loc[order])
    # The noise widens the law of the means as it would a normal law of their variance.
    return theta, of_means + (xp.sqrt(1 + size**2) - size) * cells.score


def _newton_move(near: Curvature, prior: Prior, theta: Array) -> tuple[Array, Array]:
    """The step of θ, and twice the gain that it predicts."""
    precision = prior.local_precision(theta)
    gradient = near.gradient - precision @ theta
    bend = xp.sqrt(2 / prior.power) * prior.strength(theta) * (prior.spread @ theta)
    move, along = linalg.solve_positive(
        near.information + precision, xp.stack([gradient, bend], axis=1)
    ).T
    move = move + along * (bend @ move) / xp.maximum(1 - bend @ along, _LEAST_BEND)
    return move, gradient @ move + near.own_gain


def find_mode(cells: Cells, rows: Rows, prior: Prior, theta: Array, cuts: Array) -> Mode:
    tolerance = xp.maximum(_GAIN, _GAIN_PER_ROW * rows.weight.sum())
    slack = _ROUNDING * np.finfo(theta.dtype).eps

    def ahead(now: _Search) -> tuple[Array, Array]:
        near = now.mode.curvature
        cut_move = near.own_move + near.follow @ now.move
        return now.mode.theta + now.length * now.move, now.mode.cuts + now.length * cut_move

    def drift(theta: Array, move: Array) -> Array:
        def block(X: Array) -> Array:
            return (xp.abs(X @ move) / (1 + xp.abs(X @ theta))).max()

        return reduce_rows(block, (rows.X,), len(theta), xp.maximum)

    def try_step(now: _Search) -> _Search:
        theta, cuts = ahead(now)
        near = curvature(cells, cuts, theta, *rows)
        objective = near.value + prior.log_density(theta)
        move, gain = _newton_move(near, prior, theta)
        converged = (gain < tolerance) & (drift(theta, move) < _MOVE)
        mode = Mode(theta, cuts, near, steps=now.mode.steps + 1, converged=converged)
        moved = _Search(mode, objective, move, xp.ones_like(now.length), now.evaluations + 1)
        shortened = now._replace(length=now.length / 2, evaluations=now.evaluations + 1)
        # Cuts that cross give a NaN, which fails here too.
        better = objective >= now.objective - slack * xp.abs(objective)
        return flow.choose(better & xp.isfinite(objective + gain), moved, shortened)

    def unfinished(now: _Search) -> Array:
        hopeless = (now.evaluations > 0) & (now.mode.steps == 0)
        return ~now.mode.converged & ~hopeless & (now.evaluations < _MAX_EVALUATIONS)

    zero, none = xp.zeros((), theta.dtype), xp.zeros((), np.int32)
    start = Mode.starting_at(theta, cuts)
    last = flow.while_loop(
        unfinished, try_step, _Search(start, zero - np.inf, 0 * theta, zero, none)
    )
    theta, cuts = ahead(last._replace(length=last.length * last.mode.converged))
    return last.mode._replace(theta=theta, cuts=cuts)

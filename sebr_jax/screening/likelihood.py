"""The ordinal posterior of one response, at its mode without and with the tested columns.

Each row lies in one cell, so the information of the cuts is tridiagonal. Eliminating them leaves a
system in the slopes alone, and a Newton step costs n·p² whatever the number of cells.
"""

from typing import NamedTuple

import numpy as np

from sebr_jax.core import flow, linalg
from sebr_jax.core.scans import lookup, padded, running_sum
from sebr_jax.core.sums import group_matrix
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float, Int
from sebr_jax.screening.cells import weight_beside
from sebr_jax.transform.numerics import newton, normal
from sebr_jax.transform.numerics.noise import SmoothNoise
from sebr_jax.transform.pilot.mode import Prior, ascent
from sebr_jax.transform.pilot.ordinal import RowTerms

_MAX_EVALUATIONS = 100
"""The search evaluates the likelihood at most this many times. Ordinary responses take two to four,
and separated ones or those with a far row a few dozen."""
_GAIN = 3e-3
"""The search ends once a step's gain is below this. Such a step is a twentieth of a posterior sd,
and leaves an error of far less."""
_DAMPING = 1e-6
"""This is added to each cut's information, which would be zero in a gap, where the likelihood is flat."""
_MOST_EXPLAINED = 0.95
"""The starting θ explains at most this share of the normal scores' variance,
since one that starts too long is slow to shorten."""


class Rows(NamedTuple):
    X: Float[Array, "p n"]
    """Uncorrelated columns of variance 1, or of zeros. The tested ones come last."""
    cell: Int[Array, " n"]
    weight: Float[Array, " n"]
    used: Bool[Array, " cuts"]
    noise: SmoothNoise

    def split(self, point: Float[Array, " cuts+p"]) -> tuple[Array, Array]:
        return point[: len(self.used)], point[len(self.used) :]

    def limits(self, cuts: Array, theta: Array, far: float) -> tuple[Array, Array]:
        """The two ends of each row's noise, with `far` for the edges beyond the cuts."""
        lower = padded(xp.where(self.used, cuts, -far), 1, 0, -far)
        upper, loc = padded(xp.where(self.used, cuts, far), 0, 1, far), theta @ self.X
        return lookup(lower, self.cell) - loc, lookup(upper, self.cell) - loc

    def interval(self, point: Float[Array, " cuts+p"]) -> normal.Interval:
        """The noise of each row, given its cell. An absent row gets a harmless interval."""
        a, b = self.limits(*self.split(point), normal.FAR)
        present = self.weight > 0
        return self.noise.interval(xp.where(present, a, -1), xp.where(present, b, 1))

    def by_cell(self, values: Float[Array, "k n"]) -> Float[Array, "cells k"]:
        return group_matrix(len(self.used) + 1, (self.cell, xp.ones_like(self.weight))) @ values.T


class Local(NamedTuple):
    """The posterior at the last point that a search evaluated."""

    point: Float[Array, " cuts+p"]
    log_mass: Float[Array, " n"]
    rest: Float[Array, ""]
    """The log prior, and what the last step adds to the log posterior."""
    root: Float[Array, "p p"]
    """An upper triangle whose product with its transpose is the covariance of the slopes."""
    following: Float[Array, "cuts p"]
    """How the best cuts move with the slopes."""
    onward: Float[Array, " cuts+p"]
    """Where Newton's method would go next, if all slopes were free."""


class Modes(NamedTuple):
    """Every leaf has a first axis for the two fits: without, and with, the tested columns."""

    theta: Float[Array, "2 p"]
    local: Local
    converged: Bool[Array, " 2"]


def find_modes(rows: Rows, prior: Prior, num_tested: int) -> tuple[Modes, Float[Array, ""]]:
    """The two modes, and the log likelihood of y with no slopes at all."""
    size, p, dtype = len(rows.used), len(rows.X), rows.X.dtype
    free = np.ones((2, p), dtype)
    free[0, p - num_tested :] = 0

    def search(state: tuple[newton.Fallback, Array], free: Array) -> tuple[tuple, Modes]:
        fallback, start = state
        shapes = (size + p,), rows.cell.shape, (), (p, p), (size, p), (size + p,)
        blank = Local(*(xp.full(shape, np.nan, dtype) for shape in shapes))
        found = newton.maximize(
            lambda point: _expand(rows, prior, point, free),
            start,
            _MAX_EVALUATIONS,
            blank,
            fallback,
        )
        local = found.kept
        value = rows.weight @ local.log_mass + prior.log_density(local.point[size:])
        state = newton.Fallback(local.point, value), local.onward
        return state, Modes(found.point[size:], local, found.converged)

    no_slopes, start = _starts(rows, free[0])
    return flow.scan(search, (no_slopes, start), free)[1], no_slopes.floor


def _starts(rows: Rows, free: np.ndarray) -> tuple[newton.Fallback, Array]:
    """The fit with no slopes, and a guess from least squares on the normal scores of the cells."""
    sums = rows.by_cell(xp.concatenate([rows.weight[None], rows.weight * rows.X]))
    count, total = sums[:, 0], rows.weight.sum()
    (before, after), occupied = weight_beside(count, ~rows.used), count > 0
    # These are shares of a cell's own stratum.
    own = xp.where(occupied, total - before - after, 1)
    share, below, above = (
        count / own,
        (running_sum(count) - before) / own,
        (running_sum(count[::-1])[::-1] - after) / own,
    )
    cuts = xp.where(rows.used, rows.noise.quantile(below[:-1], above[1:]), 0)
    log_odds = xp.log(xp.where(occupied, (below - share / 2) / (above - share / 2), 1))
    scores = normal.roughly_from_log_odds(log_odds)
    scores = scores - count @ scores / total
    theta = free * (scores @ sums[:, 1:]) / xp.sqrt(total * count @ scores**2)
    stretch = (1 - xp.minimum(theta @ theta, _MOST_EXPLAINED)) ** -0.5
    value = count @ xp.log(xp.where(occupied, share, 1))
    guess = stretch * xp.concatenate([cuts, rows.noise.sd * theta])
    return newton.Fallback(padded(cuts, 0, len(theta)), value), guess


def _expand(rows: Rows, prior: Prior, point: Array, free: Array) -> newton.Expansion:
    X, theta, z = rows.X, rows.split(point)[1], rows.interval(point)
    value, (at_a, at_b), (by_a, by_b, by_width) = RowTerms.of(z, rows.weight)
    lower, upper = (
        rows.by_cell(xp.concatenate([xp.stack([by_width, own, slope]), own * X]))
        for slope, own in ((at_a, by_a), (at_b, by_b))
    )
    # A cut is the upper limit of the cell of its number, and the lower limit of the next.
    by_cut = xp.where(rows.used[:, None], upper[:-1] + lower[1:], 0)
    of_cuts, cross = by_cut[:, 2], by_cut[:, 3:]
    solved = _solve_chain(by_cut[:, 1] + _DAMPING, lower[1:, 0], by_cut[:, 2:])
    alone, following = solved[:, 0], solved[:, 1:]

    precision = prior.local_precision(theta)
    of_slopes = X @ (rows.weight * z.mean) - precision @ theta
    root = linalg.inverse_root((X * (by_a + by_b)) @ X.T - cross.T @ following + precision)
    gradient = of_slopes + of_cuts @ following

    def onward(root: Array) -> tuple[Array, Array]:
        step, gain = ascent(root, gradient, prior.convexity(theta))
        return xp.concatenate([alone + following @ step, step]), gain + of_cuts @ alone

    # The root is triangular, so that without its last columns it is that of the smaller model.
    step, gain = onward(root * free)
    log_prior = prior.log_density(theta)
    kept = Local(point, z.log_mass, log_prior + gain / 2, root, following, point + onward(root)[0])
    return newton.Expansion(
        value + log_prior, step, gain < _GAIN, kept, xp.concatenate([of_cuts, of_slopes])
    )


def _solve_chain(own: Array, link: Array, right: Float[Array, "cuts k"]) -> Array:
    """A⁻¹·right, where xᵀAx = Σ own·x² + Σ link·(the next x − x)². No term of a pivot cancels."""

    def eliminate(carried: Array, entry: tuple[Array, Array]) -> tuple[Array, Array]:
        row, link = carried + entry[0], entry[1]
        row = row / (row[0] + link)
        return link * row, row

    def substitute(later: Array, row: Array) -> tuple[Array, Array]:
        solution = row[1:] + (1 - row[0]) * later
        return solution, solution

    table = xp.column_stack([own, right])
    rows = flow.scan(eliminate, xp.zeros_like(table[0]), (table, link))[1]
    return flow.scan(substitute, xp.zeros_like(right[0]), rows[::-1])[1][::-1]

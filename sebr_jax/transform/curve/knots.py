"""Draws of g that each have their own value at every knot, with monotone cubics between."""

import numpy as np

from sebr_jax.core.derivatives import constant_where, with_slope_of
from sebr_jax.core.records import per_draw, record
from sebr_jax.core.scans import lookup, search_sorted
from sebr_jax.core.special import safe_ratio
from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array, Bool, Float, Int
from sebr_jax.core.workarounds import materialize
from sebr_jax.transform.curve.tails import Tails
from sebr_jax.transform.curve.transformation import Image, Path
from sebr_jax.transform.numerics import cubic
from sebr_jax.transform.numerics.search import find_cell, pick


def locate_values(knots: Float[Array, " knots"], y: Array) -> tuple[Array, Array, Array]:
    """The first knot at or above each y, the first above it, and the cell that holds it."""
    first, past = search_sorted(knots, y, side="left"), search_sorted(knots, y, side="right")
    cell = xp.clip(past - 1, 0, len(knots) - 2)
    # The greatest value belongs to the last cell of positive width.
    return first, past, xp.where((y == knots[-1]) & (first > 0), first - 1, cell)


def edges(
    between: Array, bottom: Array, top: Array, at_knot: Bool[Array, " m"]
) -> tuple[Array, Array]:
    """g just below y and at y: the values of the knots there if y has any, or else `between` them.

    At a knot g has the slope of its cell, but at an atom, where it jumps, it is given none.
    """
    lower, value = xp.where(at_knot, bottom, between), xp.where(at_knot, top, between)
    if on_host():
        return lower, value
    smooth = constant_where(lower < value, between)
    return with_slope_of(lower, smooth), with_slope_of(value, smooth)


@record
class KnotTransformation:
    """g through (y[k], z[s, k]). Two knots with one y are an atom, where g jumps."""

    y: Float[Array, " knots"]
    z: Float[Array, "draws knots"] = per_draw()
    support: Float[Array, " 2"]
    tail_slope: Float[Array, " 2"]
    tail_stretch: Float[Array, "draws 2"] = per_draw()
    """How much faster each draw's g rises in each tail than the mean of the draws."""

    @property
    def tails(self) -> Tails:
        return Tails(xp.stack([self.y[0], self.y[-1]]), self.support, self.tail_slope)

    @property
    def slopes(self) -> Float[Array, "draws knots"]:
        return materialize(cubic.knot_slopes(xp.diff(self.y), xp.diff(self.z, axis=1)))

    def typical_y(self) -> np.ndarray:
        return np.unique(self.y)

    def forward(self, y: Array) -> Image:
        first, past, cell = locate_values(self.y, y)
        low, high, a, b = (each.T for each in _cells_at(self.z.T, self.slopes.T, cell))
        run, rise = xp.diff(self.y)[cell], high - low
        t = cubic.within_cell(safe_ratio(y - self.y[cell], run))
        between = cubic.between(low, high, cubic.height(t, a, b))
        bottom, top = xp.take(self.z, first, axis=1, mode="clip"), self.z[:, past - 1]
        lower, value = edges(between, bottom, top, first < past)
        log_slope = xp.log(rise * xp.maximum(cubic.slope(t, a, b), 0)) - xp.log(run)
        for end in (0, -1):
            beyond, stretch = self.tails.beyond(end, y), self.tail_stretch[:, end, None]
            distance, tail_log_slope = self.tails.distance(end, y)
            in_tail = self.z[:, end, None] + stretch * distance
            value, lower = xp.where(beyond, in_tail, value), xp.where(beyond, in_tail, lower)
            log_slope = xp.where(beyond, tail_log_slope + xp.log(stretch), log_slope)
        return self.tails.image(y, value, lower, log_slope)

    def inverse(self, z: Array) -> Array:
        cell, slopes = find_cell(self.z, z, axis=1), self.slopes
        low, high = pick(self.z, cell, 1), pick(self.z, cell + 1, 1)
        h = cubic.within_cell(safe_ratio(z - low, high - low))
        t = cubic.solve(h, pick(slopes, cell, 1), 2 - pick(slopes, cell + 1, 1))
        below = (self.z[:, :1] - z) * (1 / self.tail_stretch[:, :1])
        above = (z - self.z[:, -1:]) * (1 / self.tail_stretch[:, 1:])
        return self.tails.extend(self._y_at(cell, t), below, above)

    def path(self) -> Path:
        z, slopes = self.z.T, self.slopes.T
        mean, rise = z.mean(axis=1), xp.diff(z, axis=0)
        # The mean of the draws' cubics is a cubic. Solving it makes v the mean of g(y).
        ends = [
            safe_ratio((rise * each).sum(axis=1), rise.sum(axis=1), 1)
            for each in (slopes[:-1], 2 - slopes[1:])
        ]
        down, up = self.tail_stretch.T

        def place(v: Array) -> tuple[Array, Array]:
            cell = find_cell(mean, v, axis=0)
            h = xp.clip(safe_ratio(v - mean[cell], xp.diff(mean)[cell]), 0, 1)
            return cell, cubic.solve(h, *(lookup(each, cell) for each in ends))

        def y(v: Array) -> Array:
            return self.tails.extend(self._y_at(*place(v)), mean[0] - v, v - mean[-1])

        def g(v: Array) -> Array:
            cell, t, beyond = materialize((*place(v), v - xp.clip(v, mean[0], mean[-1])))
            low, high, a, b = _cells_at(z, slopes, cell)
            tail = beyond[:, None] * xp.where(beyond[:, None] < 0, down, up)
            return low + (high - low) * cubic.height(t[:, None], a, b) + tail

        return Path(y, g)

    def _y_at(self, cell: Array, t: Array) -> Array:
        return cubic.between(lookup(self.y, cell), lookup(self.y, cell + 1), t)


def _cells_at(
    z: Float[Array, "knots draws"], slopes: Float[Array, "knots draws"], cell: Int[Array, " m"]
) -> tuple[Array, Array, Array, Array]:
    """Each cell's two values of z and two slopes, as (m, draws)."""
    return lookup(z, cell), lookup(z, cell + 1), lookup(slopes, cell), 2 - lookup(slopes, cell + 1)

"""The pilot's estimate of g, as a function: one increasing map between y and a latent value t."""

import numpy as np

from sebr_jax.core.derivatives import constant
from sebr_jax.core.records import record
from sebr_jax.core.scans import lookup
from sebr_jax.core.special import safe_ratio
from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.core.workarounds import materialize
from sebr_jax.transform.curve.knots import edges, locate_values
from sebr_jax.transform.curve.tails import Tails
from sebr_jax.transform.curve.transformation import Image
from sebr_jax.transform.numerics import cubic
from sebr_jax.transform.numerics.search import find_cell
from sebr_jax.transform.response.rounding import isolation, rounding_error
from sebr_jax.transform.response.y_type import YType

_NARROW_CELL = {"float32": 2e-3, "float64": 1e-6}
"""A cell of the grid narrower than this in t gets its density times its width as its mass,
since a difference of CDFs would cancel."""


def through_knots(knots: Float[Array, " knots"], t: Float[Array, " knots"], y: Array) -> Image:
    """t at values of y within the knots, on the curve without its tails and its grid."""
    first, past, cell = locate_values(knots, y)
    runs, rises = xp.diff(t), xp.diff(knots)
    slopes = materialize(cubic.knot_slopes(runs, rises))
    a, b, run, rise = slopes[cell], 2 - slopes[cell + 1], runs[cell], rises[cell]
    along = cubic.solve(cubic.within_cell(safe_ratio(y - knots[cell], rise)), a, b)
    between = cubic.between(t[cell], t[cell + 1], along)
    lower, value = edges(between, xp.take(t, first, mode="clip"), t[past - 1], first < past)
    log_slope = xp.log(run) - xp.log(rise) - xp.log(cubic.slope(along, a, b))
    return Image(value, lower, value, log_slope)


@record
class Curve:
    """y is a monotone cubic in t through the knots, rounded to the grid if there is one.

    Two knots with one y are an atom. Predictions need y for every draw and row, and t only for
    every row. So y is the explicit one.
    """

    y: Float[Array, " knots"]
    t: Float[Array, " knots"]
    support: Float[Array, " 2"]
    tail_slope: Float[Array, " 2"]
    tail_bend: Float[Array, " 2"] | None = None
    y_type: YType | None = None
    """Neither is in a file of format 1."""

    @property
    def tails(self) -> Tails:
        """Those of y before it is rounded, which fills the outermost cells."""
        support = self.support
        if self.y_type is not None:
            outward = np.array([-0.5, 0.5], support.dtype)
            support = self.y_type.nearest(self.y_type.within(support), outward)
        return Tails(xp.stack([self.y[0], self.y[-1]]), support, self.tail_slope, self.tail_bend)

    @property
    def slopes(self) -> Float[Array, " knots"]:
        return materialize(cubic.knot_slopes(xp.diff(self.t), xp.diff(self.y)))

    def to_y(self, t: Array) -> Array:
        cell, slopes = find_cell(self.t, t.ravel(), axis=0).reshape(t.shape), self.slopes
        start = lookup(self.t, cell)
        along = cubic.within_cell(safe_ratio(t - start, lookup(self.t, cell + 1) - start))
        low, high = lookup(self.y, cell), lookup(self.y, cell + 1)
        height = cubic.height(along, lookup(slopes, cell), 2 - lookup(slopes, cell + 1))
        inside = cubic.between(low, high, height)
        y = self.tails.extend(inside, self.t[0] - t, t - self.t[-1])
        if self.y_type is None:
            return y
        # Adding zero turns the −0 that rounding leaves into 0.
        return xp.clip(self.y_type.nearest(y), *self.y_type.within(self.support)) + 0.0

    def to_t(self, y: Float[Array, " m"]) -> Image:
        y = self._onto_zero(y)
        if self.y_type is None or (on_host() and not self.y_type.has_grid):
            return self._unrounded(y)
        return self._of_cells(self.y_type, y)

    def _unrounded(self, y: Array) -> Image:
        value, lower, _, log_slope, _ = through_knots(self.y, self.t, y)
        tails = self.tails
        for end in (0, -1):
            beyond = tails.beyond(end, y)
            distance, tail_log_slope = tails.distance(end, y)
            in_tail = self.t[end] + distance
            value, lower = xp.where(beyond, in_tail, value), xp.where(beyond, in_tail, lower)
            log_slope = xp.where(beyond, tail_log_slope, log_slope)
        return tails.image(y, value, lower, log_slope)

    def _of_cells(self, grid: YType, y: Array) -> Image:
        """A value on the grid stands for its whole cell, and one between two for their border."""
        index = grid.index(y)
        top = xp.floor(index)
        places = grid.value(xp.stack([xp.ceil(index) - 0.5, top, top + 0.5]))
        places = xp.where(grid.has_grid, places, y)
        image = self._unrounded(places.ravel())
        value, lower, upper, log_slope = (each.reshape(places.shape) for each in image[:4])
        low, high = self.tails.support
        borders = xp.where(places <= low, -np.inf, xp.where(places >= high, np.inf, value))
        on_grid = (index == top) & (places[1] > low) & (places[1] < high)
        below = xp.where(on_grid, xp.minimum(borders[0], lower[1]), borders[0])
        log_width = xp.logaddexp(log_slope[1] + xp.log(grid.step), xp.log(upper[1] - lower[1]))
        log_width = constant(xp.where(on_grid, log_width, -np.inf))
        return Image(
            value=value[2],
            lower=xp.where(grid.has_grid, below, lower[1]),
            upper=xp.where(grid.has_grid, borders[2], upper[1]),
            log_slope=xp.where(grid.has_grid, log_width, log_slope[1]),
            narrow=grid.has_grid & (borders[2] - below < _NARROW_CELL[y.dtype.name]),
        )

    def _onto_zero(self, y: Array) -> Array:
        """What rounding leaves of a zero belongs to the atom there, as it did in the fit."""
        size = xp.abs(self.y)
        nearest = xp.where(size > 0, size, np.inf).min()
        error = xp.minimum(rounding_error(y, size.max()), nearest / isolation(y.dtype))
        return xp.where(((size == 0).sum() > 1) & (xp.abs(y) <= error), 0, y)

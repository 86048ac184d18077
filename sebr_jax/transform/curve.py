"""The pilot's estimate of g, as a function: one increasing map between y and a latent value t."""

import numpy as np

from sebr_jax.core.records import record
from sebr_jax.core.special import safe_ratio
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.core.workarounds import materialize
from sebr_jax.transform import cubic
from sebr_jax.transform.knots import locate_values
from sebr_jax.transform.rounding import isolation, rounding_error
from sebr_jax.transform.search import find_cell, lookup
from sebr_jax.transform.tails import Tails
from sebr_jax.transform.transformation import Image


@record
class Curve:
    """y is a monotone cubic in t through the knots. Two knots with one y are an atom.

    Predictions need y for every draw and row, and t only for every row. So y is the explicit one.
    """

    y: Float[Array, " knots"]
    t: Float[Array, " knots"]
    support: Float[Array, " 2"]
    tail_slope: Float[Array, " 2"]

    @property
    def tails(self) -> Tails:
        return Tails(xp.stack([self.y[0], self.y[-1]]), self.support, self.tail_slope)

    @property
    def slopes(self) -> Float[Array, " knots"]:
        return materialize(cubic.knot_slopes(xp.diff(self.t), xp.diff(self.y)))

    def to_y(self, t: Array) -> Array:
        cell, slopes = find_cell(self.t, t.ravel(), axis=0).reshape(t.shape), self.slopes
        start = lookup(self.t, cell)
        along = xp.clip(safe_ratio(t - start, lookup(self.t, cell + 1) - start), 0, 1)
        low, high = lookup(self.y, cell), lookup(self.y, cell + 1)
        height = cubic.height(along, lookup(slopes, cell), 2 - lookup(slopes, cell + 1))
        inside = xp.minimum(low + (high - low) * height, high)
        return self.tails.extend(inside, self.t[0] - t, t - self.t[-1])

    def to_t(self, y: Float[Array, " m"]) -> Image:
        y = self._onto_zero(y)
        first, past, cell = locate_values(self.y, y)
        a, b = self.slopes[cell], 2 - self.slopes[cell + 1]
        run, rise = xp.diff(self.t)[cell], xp.diff(self.y)[cell]
        along = cubic.solve(xp.clip(safe_ratio(y - self.y[cell], rise), 0, 1), a, b)
        value = xp.minimum(self.t[cell] + run * along, self.t[cell + 1])
        value = xp.where(first < past, self.t[past - 1], value)
        lower = xp.where(first < past, xp.take(self.t, first, mode="clip"), value)
        log_slope = xp.log(run) - xp.log(rise) - xp.log(cubic.slope(along, a, b))
        for end in (0, -1):
            beyond = self.tails.beyond(end, y)
            distance, tail_log_slope = self.tails.distance(end, y)
            in_tail = self.t[end] + distance
            value, lower = xp.where(beyond, in_tail, value), xp.where(beyond, in_tail, lower)
            log_slope = xp.where(beyond, tail_log_slope, log_slope)
        return self.tails.image(y, value, lower, log_slope)

    def _onto_zero(self, y: Array) -> Array:
        """What rounding leaves of a zero belongs to the atom there, as it did in the fit."""
        size = xp.abs(self.y)
        nearest = xp.where(size > 0, size, np.inf).min()
        error = xp.minimum(rounding_error(y, size.max()), nearest / isolation(y.dtype))
        return xp.where(((size == 0).sum() > 1) & (xp.abs(y) <= error), 0, y)

"""Draws of g as functions: monotone cubics between the knots, and tails beyond them."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np

from sebr_jax.core.records import per_draw, record
from sebr_jax.core.tracing import materialize
from sebr_jax.core.typing import Array, Bool, Float, Int
from sebr_jax.transform import cubic
from sebr_jax.transform.response import Response
from sebr_jax.transform.search import find_cell, lookup, pick


class Image(NamedTuple):
    """What g does to each value of y, in each draw."""

    value: Float[Array, "draws m"]
    """g(y), held at the last knot beyond an end at which predictions stop."""
    lower: Float[Array, "draws m"]
    """Z ≤ lower is the event Y < y."""
    upper: Float[Array, "draws m"]
    """Z ≤ upper is the event Y ≤ y; above `lower` only at an atom."""
    log_slope: Float[Array, "draws m"]


Path = Callable[[Float[Array, " m"]], tuple[Float[Array, " m"], Float[Array, "m draws"]]]


class Transformation(Protocol):
    """What the members of a fit need from g."""

    def is_valid(self) -> Bool[Array, ""]: ...

    def typical_y(self) -> np.ndarray:
        """Values with about the size and the spread of y, on the host."""

    def forward(self, y: Float[Array, " m"]) -> Image: ...

    def inverse(self, z: Float[Array, "draws m"]) -> Float[Array, "draws m"]: ...

    def path(self) -> Path:
        """y and every draw's g(y) along a path whose parameter v is close to the latent scale.

        g(y) is continuous in v even across an atom, so a root finder can follow it.
        """


@record
class KnotTransformation:
    """g through (y[k], z[s, k]). Two knots with one y are an atom, where g jumps.

    Beyond an end, y moves with slope `tail_slope` in z at first, and approaches a finite bound
    exponentially. So no tail of g⁻¹ grows faster than linearly, and the predictive mean is finite.
    """

    y: Float[Array, " knots"]
    z: Float[Array, "draws knots"] = per_draw()
    support: Float[Array, " 2"]
    tail_slope: Float[Array, " 2"]
    tail_stretch: Float[Array, "draws 2"] = per_draw()
    """How much faster each draw's g rises in each tail than the mean of the draws."""

    @classmethod
    def through(cls, response: Response, z: Float[Array, "draws knots"]) -> "KnotTransformation":
        rise = jnp.abs(z[:, response.inner_knot] - jnp.stack([z[:, 0], z[:, -1]], axis=1))
        # The floor bounds the slope of g⁻¹, which keeps the predictive mean stable.
        rise = jnp.maximum(rise, rise.mean(axis=0) / 4 + 1e-3)
        mean = rise.mean(axis=0)
        return cls(response.knots, z, response.support, response.inner_distance / mean, rise / mean)

    def is_valid(self) -> Array:
        return jnp.isfinite(self.z.mean(axis=0)).all()

    def typical_y(self) -> np.ndarray:
        return np.unique(self.y)

    def forward(self, y: Array) -> Image:
        first, past = jnp.searchsorted(self.y, y, side="left"), jnp.searchsorted(self.y, y, "right")
        cell = jnp.clip(past - 1, 0, len(self.y) - 2)
        # The greatest value belongs to the last cell of positive width.
        cell = jnp.where((y == self.y[-1]) & (first > 0), first - 1, cell)
        low, high, a, b = (each.T for each in _cells_at(self.z.T, self.slopes.T, cell))
        run = jnp.diff(self.y)[cell]
        t, rise = jnp.clip(cubic.safe_ratio(y - self.y[cell], run), 0, 1), high - low
        value = jnp.minimum(low + rise * cubic.height(t, a, b), high)
        value = jnp.where(first < past, self.z[:, past - 1], value)
        lower = jnp.where(first < past, jnp.take(self.z, first, axis=1, mode="clip"), value)
        log_slope = jnp.log(rise * jnp.maximum(cubic.slope(t, a, b), 0)) - jnp.log(run)
        for end, beyond in ((0, y < self.y[0]), (-1, y > self.y[-1])):
            distance, tail_log_slope = self._tail_distance(end, y)
            stretch = self.tail_stretch[:, end, None]
            in_tail = self.z[:, end, None] + stretch * (distance if end else -distance)
            value, lower = jnp.where(beyond, in_tail, value), jnp.where(beyond, in_tail, lower)
            log_slope = jnp.where(beyond, tail_log_slope + jnp.log(stretch), log_slope)

        low, high = self.support
        return Image(
            value=value,
            lower=jnp.where(y <= low, -jnp.inf, jnp.where(y > high, jnp.inf, lower)),
            upper=jnp.where(y < low, -jnp.inf, jnp.where(y >= high, jnp.inf, value)),
            log_slope=jnp.where((y < low) | (y > high), -jnp.inf, log_slope),
        )

    def inverse(self, z: Array) -> Array:
        cell, slopes = find_cell(self.z, z, axis=1), self.slopes
        low, high = pick(self.z, cell, 1), pick(self.z, cell + 1, 1)
        h = jnp.clip(cubic.safe_ratio(z - low, high - low), 0, 1)
        t = cubic.solve(h, pick(slopes, cell, 1), 2 - pick(slopes, cell + 1, 1))
        down, up = 1 / self.tail_stretch[:, :1], 1 / self.tail_stretch[:, 1:]
        return self._with_tails(
            self._y_at(cell, t), (self.z[:, :1] - z) * down, (z - self.z[:, -1:]) * up
        )

    def path(self) -> Path:
        z, slopes = self.z.T, self.slopes.T
        mean, rise = z.mean(axis=1), jnp.diff(z, axis=0)
        # The mean of the draws' cubics is a cubic. Solving it makes v the mean of g(y).
        ends = [
            cubic.safe_ratio((rise * each).sum(axis=1), rise.sum(axis=1), 1)
            for each in (slopes[:-1], 2 - slopes[1:])
        ]
        down, up = self.tail_stretch.T

        def follow(v: Array) -> tuple[Array, Array]:
            cell = find_cell(mean, v, axis=0)
            h = jnp.clip(cubic.safe_ratio(v - mean[cell], jnp.diff(mean)[cell]), 0, 1)
            t = cubic.solve(h, *(lookup(each, cell) for each in ends))
            y = self._with_tails(self._y_at(cell, t), mean[0] - v, v - mean[-1])
            cell, t, beyond = materialize((cell, t, v - jnp.clip(v, mean[0], mean[-1])))
            low, high, a, b = _cells_at(z, slopes, cell)
            tail = beyond[:, None] * jnp.where(beyond[:, None] < 0, down, up)
            return y, low + (high - low) * cubic.height(t[:, None], a, b) + tail

        return follow

    @property
    def slopes(self) -> Float[Array, "draws knots"]:
        run, rise = (
            jnp.pad(jnp.diff(self.y), 1),
            jnp.pad(jnp.diff(self.z, axis=1), ((0, 0), (1, 1))),
        )
        return materialize(cubic.knot_slope(run[:-1], rise[:, :-1], run[1:], rise[:, 1:]))

    def _y_at(self, cell: Array, t: Array) -> Array:
        low, high = lookup(self.y, cell), lookup(self.y, cell + 1)
        return jnp.minimum(low + t * (high - low), high)

    def _with_tails(self, y: Array, below: Array, above: Array) -> Array:
        """Replace y where z lies a positive distance below or above all knots."""
        is_low = below > 0
        edge, bound, slope = (
            jnp.where(is_low, each[0], each[-1]) for each in (self.y, self.support, self.tail_slope)
        )
        step = jnp.where(is_low, -below, above) * slope
        room = bound - edge
        used = cubic.safe_ratio(jnp.abs(step), jnp.abs(room), default=jnp.inf)
        # edge + room · (1 − exp(−used)), in the form that is accurate for each size of `used`.
        near = edge + step * (1 - used * (1 / 2 - used * (1 / 6 - used * (1 / 24 - used / 120))))
        tail = jnp.where(used < 0.02, near, bound - room * jnp.exp(-used))
        return jnp.where(is_low | (above > 0), tail, y)

    def _tail_distance(self, end: int, y: Array) -> tuple[Array, Array]:
        """How far past its last knot g goes at y, and the log of its slope there."""
        step, room = jnp.abs(y - self.y[end]), jnp.abs(self.support[end] - self.y[end])
        left = jnp.maximum((self.support[end] - y) * (1 if end else -1), 0)
        log_left = jnp.where(step < room / 2, jnp.log1p(-step / room), jnp.log(left / room))
        straight = jnp.where(jnp.isinf(room), step, -room * log_left)
        distance = jnp.where(room > 0, straight / self.tail_slope[end], 0)
        return distance, -jnp.log(self.tail_slope[end]) - log_left


def _cells_at(
    z: Float[Array, "knots draws"], slopes: Float[Array, "knots draws"], cell: Int[Array, " m"]
) -> tuple[Array, Array, Array, Array]:
    """Each cell's two values of z and two slopes, as (m, draws)."""
    return lookup(z, cell), lookup(z, cell + 1), lookup(slopes, cell), 2 - lookup(slopes, cell + 1)

"""g beyond the data.

At a distance d in z beyond an end, y has moved by slope · ((1 + bend·d/3)³ − 1) / bend, and it
approaches a finite bound exponentially in that. The cubic starts as exp(bend·d) does, so it suits a
long tail; but it is a polynomial, so the predictive mean is finite even with Laplace noise.
"""

from typing import NamedTuple

import numpy as np

from sebr_jax.core.derivatives import constant_where
from sebr_jax.core.special import safe_ratio
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.transform.curve.transformation import Image

_SERIES_BELOW = 0.02
"""Where a tail has used less than this share of the room to its bound,
1 − exp(−share) is found by its series, which does not cancel."""
_MOST_STEEPER, _LEAST_RISE = 4, 1e-3
"""A draw's rise of g over a tail's secant is at least a quarter of the mean rise, plus 0.001.
So in no draw does y run away more than four times as fast as on average, or infinitely fast."""


class Tails(NamedTuple):
    """Each field holds the lower end, then the upper."""

    edge: Float[Array, " 2"]
    """The least and the greatest y of the data."""
    support: Float[Array, " 2"]
    slope: Float[Array, " 2"]
    bend: Float[Array, " 2"] | None = None
    """How fast the slope grows, relative to itself. Without it the tails are straight."""

    def extend(self, y: Array, below: Array, above: Array) -> Array:
        """Replace y where z lies a positive distance below or above all knots."""
        is_low = below > 0
        edge, bound, slope = (xp.where(is_low, each[0], each[1]) for each in self[:3])
        step = xp.where(is_low, -below, above) * slope
        if self.bend is not None:
            third = xp.where(is_low, below * (self.bend[0] / 3), above * (self.bend[1] / 3))
            step = step * xp.where(third > 0, 1 + third * (1 + third / 3), 1)
        # No branch may hold an infinity, which would spoil a gradient even where it is not chosen.
        is_open = xp.isinf(bound)
        bound = xp.where(is_open, edge, bound)
        room = bound - edge
        used = xp.where(is_open, 0, safe_ratio(xp.abs(step), xp.abs(room), default=1))
        near = edge + step * (1 - used * (1 / 2 - used * (1 / 6 - used * (1 / 24 - used / 120))))
        tail = xp.where(used < _SERIES_BELOW, near, bound - room * xp.exp(-used))
        return xp.where(is_low | (above >= 0), tail, y)

    def distance(self, end: int, y: Array) -> tuple[Array, Array]:
        """How far past its last knot g goes at y, with a sign, and the log of its slope there."""
        outward = 1 if end else -1
        room = xp.abs(self.support[end] - self.edge[end])
        is_open = xp.isinf(room)
        # Outside the tail these formulas are not finite, and must not reach a derivative.
        outside = ~(self.beyond(end, y) & ((self.support[end] - y) * outward > 0))
        y = constant_where(outside, y)
        step = xp.abs(y - self.edge[end])
        left = xp.where(is_open, 1, xp.maximum((self.support[end] - y) * outward, 0) / room)
        near = step < room / 2
        log_left = xp.where(near, xp.log1p(xp.where(near, -step / room, 0)), xp.log(left))
        straight = xp.where(is_open, step, -xp.where(is_open, 0, room) * log_left)
        distance = xp.where(room > 0, straight / self.slope[end], 0)
        log_slope = -xp.log(self.slope[end]) - log_left
        if self.bend is not None:
            root = xp.cbrt(1 + self.bend[end] * distance)
            bent = (self.bend[end] > 0) & xp.isfinite(root)
            distance = xp.where(bent, distance * (3 / (1 + root * (1 + root))), distance)
            log_slope = log_slope - xp.where(bent, 2 * xp.log(root), 0)
        return constant_where(outside, outward * distance), constant_where(outside, log_slope)

    def beyond(self, end: int, y: Array) -> Array:
        return y > self.edge[1] if end else y < self.edge[0]

    def image(self, y: Array, value: Array, lower: Array, log_slope: Array) -> Image:
        """g at y, with no mass outside the support."""
        low, high = self.support
        return Image(
            value=value,
            lower=xp.where(y <= low, -np.inf, xp.where(y > high, np.inf, lower)),
            upper=xp.where(y < low, -np.inf, xp.where(y >= high, np.inf, value)),
            log_slope=xp.where((y < low) | (y > high), -np.inf, log_slope),
        )


def steadied(rise: Float[Array, "draws 2"]) -> Float[Array, "draws 2"]:
    """Each draw's rise over the secants of the tails. The floor keeps the predictive mean stable."""
    return xp.maximum(rise, rise.mean(axis=0) / _MOST_STEEPER + _LEAST_RISE)

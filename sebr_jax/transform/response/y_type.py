"""Which values y can take: any, those of an even grid, or only those that were seen."""

from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from sebr_jax.core import flow
from sebr_jax.core.batching import reduce_rows
from sebr_jax.core.records import record
from sebr_jax.core.scans import search_sorted
from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array, Bool, Float, Int

CHOICES = ("auto", "continuous", "count", "levels")
NAMES = ("continuous", "rounded", "count", "levels")
CONTINUOUS, ROUNDED, COUNT, LEVELS = range(len(NAMES))

MOST_LEVELS = 10
"""With more distinct values than this, "auto" expects others that it has not seen."""
_LEAST_LEVEL = 3
"""A value that is seen less often than this suggests others that were missed."""
_GRID_ULPS = 4
"""A value may miss its place on the grid by this many machine epsilons of its size."""
_MOST_MISS = 1 / 8
"""A grid counts only if rounding could miss it by at most this share of a step.
Any values would seem to lie on a finer one."""
_WIDEST_WHOLE_GAP = 2**16
"""Values count as whole numbers only if their least gap is below this,
since huge floating-point numbers are all whole, but far apart."""
_STEPS = np.array(
    [
        (digits * 10.0 ** max(power, 0), 10.0 ** max(-power, 0))
        for power in range(-9, 10)
        for digits in (10, 25, 50)
    ]
)
"""Each possible step of a grid is a ratio of whole numbers, so that 3 steps of 0.1 are exactly 0.3."""
_STEPS_TRIED = 8
"""This many steps are tried, down from the least gap between two values, which is seldom a hundred steps."""


@record
class YType:
    """What a fit takes y to be. Passed as `y_type`, it gives another fit the same kind and grid."""

    kind: Int[Array, ""]
    units: Float[Array, ""]
    per: Float[Array, ""]
    declared: Bool[Array, ""]
    """Whether the user chose it."""

    @property
    def name(self) -> str:
        return NAMES[int(self.kind)]

    @property
    def step(self) -> Float[Array, ""]:
        """Of the grid; zero where there is none."""
        return self.units / self.per

    @property
    def has_grid(self) -> Bool[Array, ""]:
        return self.units > 0

    def index(self, y: Array) -> Array:
        """How many steps y is from zero; a whole number if only rounding keeps it from being one."""
        steps = y * self.per / self.units
        whole = xp.rint(steps)
        return xp.where(xp.abs(steps - whole) <= _miss(steps, y.dtype), whole, steps)

    def value(self, index: Array) -> Array:
        return index * self.units / self.per

    def nearest(self, y: Array, shift: ArrayLike = 0) -> Array:
        """The nearest value on the grid, moved by `shift` steps; without a grid, y."""
        if on_host() and not self.has_grid:
            return y
        return xp.where(self.has_grid, self.value(xp.rint(y * self.per / self.units) + shift), y)

    def within(self, support: Float[Array, " 2"]) -> Float[Array, " 2"]:
        """The least and the greatest value that y can take inside these bounds."""
        low, high = self.index(support)
        return xp.where(
            self.has_grid, self.value(xp.stack([xp.ceil(low), xp.floor(high)])), support
        )


def _miss(steps: Array, dtype: np.dtype | type[np.floating]) -> Array:
    return _GRID_ULPS * np.finfo(dtype).eps * xp.abs(steps)


def is_count(y: Array) -> Bool[Array, "..."]:
    return (y >= 0) & (y % 1 == 0)


class Seen(NamedTuple):
    """The response at its knots."""

    y: Float[Array, " knots"]
    weight_to: Float[Array, " knots"]
    """Of the rows up to and including each."""
    precision: np.dtype | type[np.floating]
    """The coarser of the dtype in which y came and that of the fit."""
    complete: bool = True
    """Whether no row is censored, and so might hold a value that was not seen."""


def resolve(choice: str, seen: Seen) -> YType:
    if choice == "auto":
        return _detect(seen)
    return YType(
        kind=xp.asarray(NAMES.index(choice), np.int32),
        units=xp.asarray(choice == "count", seen.y.dtype),
        per=xp.ones((), seen.y.dtype),
        declared=xp.asarray(True),
    )


def _detect(seen: Seen) -> YType:
    y, gaps = seen.y, xp.diff(seen.y)
    distinct = (gaps > 0).sum(dtype=y.dtype) + 1
    least_gap = xp.where(gaps > 0, gaps, np.inf).min()
    whole = (y == xp.rint(y)).all() & (least_gap < _WIDEST_WHOLE_GAP)
    units, per = _coarsest_grid(seen, least_gap, distinct)
    ones = whole & (units <= per)
    levels = _are_levels(seen, distinct, whole) & seen.complete
    on_grid = xp.where(ones & (y[0] >= 0), COUNT, ROUNDED)
    kind = xp.where(levels, LEVELS, xp.where(ones | (units > 0), on_grid, CONTINUOUS))
    return YType(
        kind=kind.astype(np.int32),
        units=xp.where(levels, 0, xp.where(ones, 1, units)),
        per=xp.where(ones, 1, per),
        declared=xp.asarray(False),
    )


def _are_levels(seen: Seen, distinct: Array, whole: Array) -> Bool[Array, ""]:
    """Two values; or a few, none of them rare, that do not start as a count does, with 0 and 1."""
    y, weight_to = seen.y[: 2 * MOST_LEVELS], seen.weight_to[: 2 * MOST_LEVELS]
    last, first = search_sorted(y, y, side="right") - 1, search_sorted(y, y)
    weight = weight_to[last] - xp.where(first > 0, weight_to[first - 1], 0)
    like_a_count = whole & (y[0] == 0) & (y == 1).any()
    few = (distinct <= MOST_LEVELS) & (weight.min() >= _LEAST_LEVEL)
    return (distinct == 2) | (few & ~like_a_count)


def _coarsest_grid(seen: Seen, least_gap: Array, distinct: Array) -> Float[Array, " 2"]:
    """Its step as a ratio, or 0 / 1. A grid counts only if it is coarse enough to tie some rows."""
    y, steps = seen.y, xp.asarray(_STEPS, seen.y.dtype)
    largest = (steps[:, 0] / steps[:, 1] <= least_gap * (1 + 2 * _MOST_MISS)).sum() - 1
    tried = steps[xp.maximum(largest - np.arange(_STEPS_TRIED), 0)]
    per_unit = tried[:, 1] / tried[:, 0]
    resolved = _miss(xp.abs(y).max() * per_unit, seen.precision) <= _MOST_MISS
    coarse = (y[-1] - y[0]) * per_unit <= distinct**2
    possible = resolved & coarse & (largest >= 0)

    def hold(part: Array) -> Array:
        index = per_unit[:, None] * part
        return (xp.abs(index - xp.rint(index)) <= _miss(index, seen.precision)).all(axis=1)

    fits = possible
    if not flow.surely_none(possible):
        fits = possible & reduce_rows(hold, (y,), _STEPS_TRIED, xp.logical_and)
    return xp.where(fits.any(), tried[xp.argmax(fits)], np.array([0, 1], y.dtype))

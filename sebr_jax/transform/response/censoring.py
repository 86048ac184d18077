"""What censored rows say of the order of y.

The likelihood can tell apart only Turnbull's innermost sets: the values seen exactly, and the
stretches from a lower limit to an upper limit with no other limit between. So each row is a run of
consecutive sets, and F_Y is a mass on each. Edge j lies between sets j − 1 and j.
"""

from typing import NamedTuple

import numpy as np

from sebr_jax.core import flow, special
from sebr_jax.core.records import record
from sebr_jax.core.scans import running_count, running_max, running_sum, where_true
from sebr_jax.core.sums import least_by_group
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float, Int
from sebr_jax.transform.numerics.interpolation import Interpolation

_PASSES = 12
"""The masses take this many passes of self-consistency, without covariates.
The pilot corrects all but their fine shape."""
_LEAST_INFORMATION = 4
"""A stretch of y needs the information of this many exact rows to tell its mass from its neighbours'."""
_BELOW_ALL, _VALUE, _UPPER, _LOWER = range(4)
"""Equal ends are sorted in this order, since an interval holds its upper end and not its lower."""


class Ends(NamedTuple):
    """Both ends of every row, sorted, with those of absent rows last."""

    value: Float[Array, " 2n"]
    row: Int[Array, " 2n"]
    is_lower: Bool[Array, " 2n"]
    is_exact: Bool[Array, " 2n"]
    opens: Bool[Array, " 2n"]
    """Whether an innermost set lies between this end and the next."""
    order: Int[Array, " 2n"]
    """Among the lower ends followed by the upper ends."""

    @classmethod
    def of(
        cls, lower: Array, upper: Array, present: Array, strata: tuple[Array, int] | None = None
    ) -> "Ends":
        """Given each row's stratum and their number, the ends are sorted one stratum after another."""
        n, exact = len(lower), lower == upper
        seen = xp.where(exact & present, lower, np.inf)
        least = seen.min() if strata is None else least_by_group(seen, *strata)[strata[0]]
        # Rows under a detection limit are not taken to equal it, if no smaller value was seen.
        under_all = ~exact & (upper == least)
        kind = xp.concatenate(
            [xp.where(exact, _VALUE, _LOWER), xp.where(under_all, _BELOW_ALL, _UPPER)]
        )
        value, present = xp.concatenate([lower, upper]), xp.tile(present, 2)
        block = ~present if strata is None else xp.where(present, xp.tile(strata[0], 2), strata[1])
        order = xp.lexsort((kind.astype(np.int8), value, block)).astype(np.int32)
        row, is_lower = order % n, order < n
        opens = is_lower & ~xp.roll(is_lower, -1) & present[order]
        return cls(value[order], row, is_lower, exact[row], opens, order)

    def covering(self, amount: Array, at: Int[Array, " sets"]) -> Array:
        """For the sets that open at these ends, the total amount of the rows that hold each."""
        signed = amount[self.row] * special.sign_of(self.is_lower, amount.dtype)
        # The row that opens a set holds it, whatever rounding leaves of the sum.
        return xp.maximum(xp.cumsum(signed)[at], signed[at])


@record
class Censoring:
    """Row i holds the sets from first[i] up to, and without, past[i]."""

    first: Int[Array, " n"]
    past: Int[Array, " n"]
    count: Int[Array, ""]
    """The sets in use."""
    mass: Float[Array, " sets"]
    """F_Y as it would be if censoring did not depend on x. It sums to 1."""
    resolution: Float[Array, " sets"]
    """The part that each set is of a stretch whose mass the data can tell, and at most 1."""

    @classmethod
    def of(cls, ends: Ends, place: Int[Array, " 2n"], weight: Array) -> "Censoring":
        """`place` is the inverse of `ends.order`."""
        n, count = len(weight), ends.opens.sum(dtype=np.int32)
        edge = (running_count(ends.opens) - ends.opens)[place]
        first, past = xp.where(weight > 0, edge[:n], 0), xp.where(weight > 0, edge[n:], 1)
        at = where_true(ends.opens, n)
        used = xp.arange(len(at)) < count
        share = weight / weight.sum()

        def held(mass: Array) -> Array:
            below = cumulative(mass)
            return xp.maximum(below[past] - below[first], mass[first])

        def one_pass(_: Array, mass: Array) -> Array:
            mass = mass * ends.covering(share / held(mass), at)
            return mass / mass.sum()

        alone = past - first == 1
        start = (ends.covering(share * alone, at) + share[ends.row[at]] * ~ends.is_exact[at]) * used
        mass = flow.repeat(_PASSES, one_pass, start / start.sum())
        information = mass * mass * ends.covering(weight * ~alone / held(mass) ** 2, at)
        has_own_row = ends.covering(alone.astype(np.int32), at) > 0
        resolution = xp.sqrt(xp.clip(information / _LEAST_INFORMATION, 0, 1))
        return cls(first, past, count, mass, xp.where(has_own_row, 1, resolution) * used)

    @property
    def spread(self) -> Bool[Array, " n"]:
        """The rows whose weight is shared among several sets."""
        return self.past - self.first > 1

    @property
    def scores(self) -> Float[Array, " sets+1"]:
        """Φ⁻¹ of F_Y at each edge; 0 at the two outer edges, where it is infinite."""
        below, above = cumulative(self.mass), cumulative(self.mass[::-1])[::-1]
        smaller = xp.minimum(below, above)
        size = special.ndtri(xp.where(smaller > 0, smaller, 0.5))
        return xp.where(below < above, size, -size)

    @property
    def middle_levels(self) -> Float[Array, " n"]:
        """F_Y in the middle of each row. If x has no effect, its mean does not depend on x."""
        below = cumulative(self.mass)
        return (below[self.first] + below[self.past]) / 2


def cumulative(mass: Array) -> Array:
    """The total below each edge."""
    return running_sum(xp.concatenate([xp.zeros_like(mass[:1]), mass]))


def log_odds_at(places: Interpolation, mass: Float[Array, " sets"]) -> Array:
    """F_Y at increasing places within the sets. Each tail is summed from its own end."""
    own = mass[places.cell]
    below = cumulative(mass)[places.cell] + own * places.fraction
    above = cumulative(mass[::-1])[::-1][places.cell + 1] + own * (1 - places.fraction)
    return running_max(xp.log(below / above))

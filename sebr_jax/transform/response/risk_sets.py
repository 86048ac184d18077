"""The order of y within each stratum, and the rows that are at risk along it.

The innermost sets of all strata lie in one line, stratum after stratum. A row is at risk in a set if
it entered before the set, and is not known to lie below it.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from sebr_jax.core import special
from sebr_jax.core.records import record
from sebr_jax.core.scans import inverse_permutation, lookup, search_sorted, where_true
from sebr_jax.core.sums import least_by_group, sum_by_level
from sebr_jax.core.tracing import on_host_if_concrete, widen, xp
from sebr_jax.core.typing import Array, Bool, Float, Int
from sebr_jax.transform.response.censoring import Censoring, Ends, cumulative
from sebr_jax.transform.response.observations import Observations
from sebr_jax.transform.response.rounding import rejoin_within

_HAZARD_OF_ALL = 1 - math.exp(-1)
"""A set that no row outlives, though others enter later, gets this hazard.
It is Breslow's estimate, which stays below 1."""
_HAZARD_LIMITS = 1e-7, 1 - 1e-6
"""A hazard is held within these limits, which keep the cumulative hazard rising and finite in float32."""


@record
class RiskSets:
    sets: Censoring
    stratum: Int[Array, " n"]
    entered: Int[Array, " n"]
    """The first set in which each row is at risk."""
    is_point: Bool[Array, " n"]
    """Whether a row counts by its density, as a value does that is seen once."""
    start: Int[Array, " strata+1"]
    """The first set of each stratum."""
    owner: Int[Array, " sets"]
    """The stratum of each set."""
    low: Float[Array, " sets"]
    high: Float[Array, " sets"]
    holds_points: Bool[Array, " sets"]
    events: Float[Array, " sets"]
    at_risk: Float[Array, " sets"]
    hazard: Float[Array, " sets"]
    """Kaplan and Meier's chance that a row at risk lies in the set."""
    before: Float[Array, " sets"]
    """The cumulative hazard of the stratum's earlier sets."""

    @classmethod
    def of(cls, rows: Observations, num_strata: int) -> "RiskSets":
        weight, present = rows.weighting.weight, rows.weighting.present
        stratum = xp.zeros(len(weight), np.int32) if rows.stratum is None else rows.stratum
        lower = widen(rows.y)
        upper = lower if rows.upper is None else widen(rows.upper)
        ends = Ends.of(lower, upper, present, (stratum, num_strata))
        sets = Censoring.of(ends, inverse_permutation(ends.order), weight)
        at = where_true(ends.opens, len(weight))
        number, high = xp.arange(len(at), dtype=np.int32), ends.value[at + 1]
        owner = xp.where(number < sets.count, stratum[ends.row[at]], num_strata)
        start = search_sorted(owner, xp.arange(num_strata + 1, dtype=np.int32))
        entered = start[stratum]
        if rows.entry is not None:
            entered = xp.minimum(_passed(owner, high, stratum, widen(rows.entry)), sets.first)
        owner = xp.minimum(owner, num_strata - 1)
        is_last = number >= start[owner + 1] - 1

        def outliving(amount: Array) -> Array:
            """The total of the rows that surely pass through each set."""
            edges, signed = xp.concatenate([entered, sets.first]), xp.concatenate([amount, -amount])
            return xp.cumsum(sum_by_level(signed[:, None], edges, len(at))[:, 0])

        closed, exact = upper < np.inf, (lower == upper) & present
        events, unplaced = _events(ends, sets, at, weight * closed)
        at_risk = events + unplaced + xp.maximum(outliving(weight), 0)
        emptied = (outliving(present.astype(np.int32)) == 0) & ~is_last
        counted = exact * (1 if rows.weighting.survey else xp.ceil(weight))
        holds_points = emptied | (ends.covering(counted.astype(np.int32), at) == 1)
        alone = closed & ~sets.spread & present
        hazard = xp.clip(special.safe_ratio(events, at_risk), *_HAZARD_LIMITS)
        hazard = xp.where(emptied, _HAZARD_OF_ALL, hazard)
        total = cumulative(xp.where(is_last, 0, -xp.log1p(-hazard)))
        return cls(
            sets=sets,
            stratum=stratum,
            entered=entered,
            is_point=alone & holds_points[sets.first] & (exact | emptied[sets.first]),
            start=start,
            owner=owner,
            low=ends.value[at],
            high=high,
            holds_points=holds_points,
            events=events,
            at_risk=at_risk,
            hazard=xp.where(is_last, 1, hazard),
            before=total[:-1] - total[start[owner]],
        )

    @property
    def num_strata(self) -> int:
        return len(self.start) - 1

    @property
    def has_cut(self) -> Bool[Array, " sets"]:
        """Whether g is finite at a set, as it is not at the top of a stratum's last interval."""
        number = xp.arange(len(self.owner))
        is_inner = number < self.start[self.owner + 1] - 1
        return is_inner | (self.holds_points & (number < self.sets.count))

    def cumulative_hazard(self, number: Int[Array, " m"], fraction: Array) -> Float[Array, " m"]:
        """At places so far through these sets."""
        share = xp.minimum(lookup(self.hazard, number) * fraction, _HAZARD_LIMITS[1])
        return lookup(self.before, number) - xp.log1p(-share)

    def by_stratum(self, values: Float[Array, "n q"]) -> Float[Array, "strata q"]:
        """The sums of each stratum's rows."""
        return sum_by_level(values, self.stratum, self.num_strata)


@on_host_if_concrete
def with_ties_rejoined(rows: Observations, *, num_strata: int) -> Observations:
    """Rounding must not decide whether a row that enters at 0.1 + 0.2 is at risk for an event at 0.3."""
    fields: dict[str, Any] = {name: getattr(rows, name) for name in ("y", "upper", "entry")}
    fields = {name: each for name, each in fields.items() if each is not None}
    values = xp.concatenate(list(fields.values()))
    # Infinite values stand aside in a group of their own.
    is_finite = xp.isfinite(values)
    stratum = 0 if rows.stratum is None else xp.tile(rows.stratum, len(fields))
    group = xp.where(is_finite, xp.clip(stratum, 0, num_strata), num_strata).astype(np.int32)
    joined = rejoin_within(xp.where(is_finite, values, 0), group, num_strata + 1)
    parts = xp.split(xp.where(is_finite, joined, values), len(fields))
    fields.update(zip(fields, parts, strict=True))
    return dataclasses.replace(rows, **fields)


def last_gap(rows: Observations, stratum: Array, earliest: Array) -> Float[Array, " strata"]:
    """In each stratum, the last entry that ends a stretch with nobody at risk; or else −∞."""
    assert rows.entry is not None
    assert rows.upper is not None
    present = rows.weighting.present.astype(np.int32)
    times = xp.concatenate([rows.entry, xp.where(rows.upper < np.inf, rows.upper, rows.y)])
    # The sort is stable, so a row that enters comes before one that ends at the same time.
    order = xp.lexsort((times, xp.tile(stratum, 2)))
    change, owner = xp.concatenate([present, -present])[order], xp.tile(stratum, 2)[order]
    ends_gap = (change > 0) & (xp.cumsum(change) == 1) & (times[order] > earliest[owner])
    return -least_by_group(xp.where(ends_gap, -times[order], np.inf), owner, len(earliest))


def _passed(owner: Array, high: Array, stratum: Array, entry: Array) -> Int[Array, " n"]:
    """How many sets lie in earlier strata than each row's, or wholly at or below its entry."""
    keys = xp.concatenate([high, entry]), xp.concatenate([owner, stratum])
    # The sort is stable, so a set comes before an entry at its own top.
    order = xp.lexsort(keys).astype(np.int32)
    passed = xp.cumsum(order < len(high), dtype=np.int32)
    return passed[inverse_permutation(order)[len(high) :]]


def _events(ends: Ends, sets: Censoring, at: Array, weight: Array) -> tuple[Array, Array]:
    """The weight of these rows in each set, and that which has reached it but lies further on."""
    alone, wide = weight * ~sets.spread, weight * sets.spread
    below = cumulative(sets.mass)
    held = xp.maximum(below[sets.past] - below[sets.first], sets.mass[sets.first])
    spread = sets.mass * ends.covering(wide / held, at)
    own, arriving = sum_by_level(xp.stack([alone, wide], axis=1), sets.first, len(at)).T
    return own + spread, xp.maximum(xp.cumsum(arriving - spread), 0)

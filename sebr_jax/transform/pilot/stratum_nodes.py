"""The nodes of each stratum's g, and where each row lies among them.

Between two nodes, g is linear in the score of Kaplan and Meier's estimate. A stratum with few values has
a node at each, so its likelihood is the nonparametric one: under "gumbel_min" noise, Cox's.
"""

from typing import NamedTuple

import numpy as np

from sebr_jax.core import special
from sebr_jax.core.scans import lookup, padded, running_count, where_true
from sebr_jax.core.sums import sum_by_level
from sebr_jax.core.tracing import on_host, xp
from sebr_jax.core.typing import Array, Bool, Float, Int
from sebr_jax.transform.numerics.interpolation import Entries
from sebr_jax.transform.numerics.noise import SmoothNoise
from sebr_jax.transform.numerics.normal import FAR
from sebr_jax.transform.response.censoring import cumulative
from sebr_jax.transform.response.risk_sets import RiskSets

_OUTERMOST, _IN_TAIL, _BETWEEN = 3, 7, 19
"""At each end, as many values as the first have a node each, and as many nodes as the second
thin out geometrically. The third is the number of nodes between the two tails."""
MOST_NODES = 1 + 2 * (_OUTERMOST + _IN_TAIL) + _BETWEEN
_GREATEST_HAZARD = 60.0
"""A cumulative hazard is bent to stay below this, so that its chance is not zero in float32."""


def marginal_score(noise: SmoothNoise, hazard: Array) -> Array:
    """g where x has no effect, at these values of the cumulative hazard."""
    bent = hazard / (1 + hazard / _GREATEST_HAZARD)
    return noise.quantile(-xp.expm1(-bent), xp.exp(-bent))


class Reading(NamedTuple):
    """For each row, a linear function of g at the nodes of all strata."""

    entries: Entries
    offset: Float[Array, " n"]
    """Zero, but for a limit that is infinite."""

    def moves(self, g: Float[Array, "nodes m"]) -> Float[Array, "n m"]:
        return sum(amount[:, None] * lookup(g, node) for node, amount in self.entries)  # type: ignore[return-value]

    def read(self, g: Float[Array, "nodes m"]) -> Float[Array, "n m"]:
        return self.moves(g) + self.offset[:, None]

    def times(self, factor: Float[Array, " n"]) -> Entries:
        return [(node, amount * factor) for node, amount in self.entries]

    def less(self, other: "Reading") -> "Reading":
        """The difference. Amounts at one node are joined, since for a narrow interval they nearly cancel."""
        own, left = list(self.entries), []
        for node, amount in other.entries:
            for place, (mine, held) in enumerate(own):
                own[place] = mine, held - amount * (mine == node)
                amount = amount * (mine != node)
            left.append((node, -amount))
        return Reading(own + left, self.offset - other.offset)


class StratumNodes(NamedTuple):
    """A node's number counts through all strata, each of which has room for equally many."""

    score: Float[Array, "strata size"]
    """Those that are not used repeat the last."""
    used: Bool[Array, "strata size"]
    at_point: Bool[Array, "strata size"]
    above: Int[Array, " sets"]
    """The first node at or above each set."""
    back: Float[Array, " sets"]
    """How far the set lies from there toward the node before."""

    @classmethod
    def of(cls, risk: RiskSets, noise: SmoothNoise) -> "StratumNodes":
        number = xp.arange(len(risk.owner), dtype=np.int32)
        through = xp.where(risk.holds_points, 0.5, xp.ones_like(risk.hazard))
        hazard = risk.cumulative_hazard(number, through)
        score, is_node = marginal_score(noise, hazard), _chosen(risk, hazard)
        passed = padded(running_count(is_node), 1, 0)
        first, count = passed[risk.start[:-1]], xp.diff(passed[risk.start])
        size = max(int(count.max()), 1) if on_host() else min(MOST_NODES, len(number))
        within = xp.arange(size, dtype=np.int32)
        wanted = first[:, None] + xp.minimum(within, count[:, None] - 1)
        sets = lookup(where_true(is_node, len(number)), xp.maximum(wanted, 0))
        own = xp.minimum(passed[:-1] - first[risk.owner], xp.maximum(count[risk.owner] - 1, 0))
        above, at_nodes = risk.owner * size + own, score[sets]
        top, bottom = (lookup(at_nodes.ravel(), each) for each in (above, above - (own > 0)))
        back = xp.clip(special.safe_ratio(top - score, top - bottom), 0, 1)
        used = within < count[:, None]
        return cls(
            xp.where(count[:, None] > 0, at_nodes, 0), used, risk.holds_points[sets], above, back
        )

    def reading(self, number: Int[Array, " n"], finite: Bool[Array, " n"], far: float) -> Reading:
        """g at these sets, or `far` in the rows where it is not finite."""
        number = xp.maximum(number, 0)
        above, back = lookup(self.above, number), lookup(self.back, number)
        entries = [(above, (1 - back) * finite), (above - (back > 0), back * finite)]
        return Reading(entries, xp.where(finite, 0, xp.full_like(back, far)))

    def limits(self, risk: RiskSets, present: Array) -> tuple[Reading, Reading, Reading]:
        """Each row's lower limit, upper limit and entry."""
        sets, start, stop = risk.sets, risk.start[risk.stratum], risk.start[risk.stratum + 1]
        return (
            self.reading(sets.first - 1, present & (sets.first > start), -FAR),
            self.reading(sets.past - 1, present & ((sets.past < stop) | risk.is_point), FAR),
            self.reading(risk.entered - 1, present & (risk.entered > start), -FAR),
        )

    def without_rows(self, risk: RiskSets, weight: Array) -> Bool[Array, "strata size"]:
        """The nodes below which the cell holds no whole row, so that the likelihood might close it."""
        first, last = self.above[risk.sets.first], self.above[risk.sets.past - 1]
        whole = weight * ((first == last) & risk.has_cut[risk.sets.past - 1])
        held = sum_by_level(whole[:, None], first, self.used.size).reshape(self.used.shape)
        return self.used & (held == 0) & (np.arange(self.used.shape[1]) > 0)


def _chosen(risk: RiskSets, hazard: Float[Array, " sets"]) -> Bool[Array, " sets"]:
    """The sets that are nodes: all if a stratum has few, and else most densely in its tails."""
    eligible = _resolved(risk)
    passed = padded(running_count(eligible), 1, 0)
    place = where_true(eligible, len(eligible))
    owner, number = risk.owner[place], xp.arange(len(place), dtype=np.int32)
    first, past = passed[risk.start[owner]], passed[risk.start[owner + 1]]
    below, above = (each.astype(hazard.dtype) for each in (number - first, past - 1 - number))
    span, chance = xp.maximum(below + above, 1), -xp.expm1(-hazard[place])

    def from_end(depth: Array) -> Array:
        return xp.minimum(depth, _OUTERMOST) + _IN_TAIL * xp.log1p(depth) / xp.log1p(span)

    # Counting by chance too gives both edges of a large tie a node.
    middle = (below / span + chance / lookup(chance, xp.maximum(past - 1, 0))) / 2
    step = xp.floor(_BETWEEN * middle + from_end(below) - from_end(above) + _OUTERMOST + _IN_TAIL)
    step = xp.clip(step, 0, MOST_NODES - 1)
    rise = xp.diff(step, prepend=step[:1])
    wanted = (
        (below == 0) | (above == 0) | (rise > 0) | (xp.roll(rise, -1) > 1) | (span < MOST_NODES)
    )
    return eligible & lookup(wanted, xp.maximum(passed[1:] - 1, 0))


def _resolved(risk: RiskSets) -> Bool[Array, " sets"]:
    """The sets whose mass the data can tell from that of the last such set, and each stratum's outermost."""
    resolution, has_cut = risk.sets.resolution, risk.has_cut
    # Rows of little weight share a node until they add up to one.
    resolution = xp.where(risk.low == risk.high, xp.minimum(resolution, risk.events), resolution)
    number, total = xp.arange(len(has_cut)), cumulative(resolution)
    base = total[risk.start[risk.owner]]
    is_told = (resolution == 1) | (xp.floor(total[1:] - base) > xp.floor(total[:-1] - base))
    is_top = ~xp.roll(has_cut, -1) | (number == risk.start[risk.owner + 1] - 1)
    return has_cut & (is_told | is_top | (number == risk.start[risk.owner]))

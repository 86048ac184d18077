"""Rubin and van der Laan's stand-in for an outcome U(T) that right-censoring hides in some rows.

With G(u) Kaplan and Meier's chance of not being censored by u, and Q(u) = E[U | T > u, x] the model's,

    U* = U/G(T−) − ∫ Q d(1/G)  in a row that shows U,    Q(C)/G(C) − ∫ Q d(1/G)  in one censored at C,

where the integral runs while the row could be censored. Its mean is U's if either G or Q is right.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sebr_jax.frames.reports.population import members_of

_STEPS = 16
"""Q is a step function with at most this many steps. Each costs a pass over the rows,
and an error in Q matters only as far as G is wrong too."""
_LEAST_CHANCE = 1e-12
"""A chance of lasting is at least this, as the model may give a row none of lasting until it was censored."""

Function = Callable[[np.ndarray], np.ndarray]


def hidden_rows(outcome: Function, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Those whose limits do not settle the outcome. A lower limit itself is ruled out."""
    return (lower < upper) & (outcome(np.nextafter(lower, np.inf)) != outcome(upper))


class Censored(NamedTuple):
    time: np.ndarray
    """At which a hidden row was censored, or up to which another could have been."""
    hidden: np.ndarray
    edges: np.ndarray
    expected: np.ndarray
    """Q from each edge to the next, (steps, rows)."""

    @classmethod
    def of(
        cls, outcome: Function, lower: np.ndarray, upper: np.ndarray, limit: float, above: Function
    ) -> "Censored":
        """`outcome` is constant beyond `limit`, and `above(u)` gives each row's P(T > u | x)."""
        hidden = hidden_rows(outcome, lower, upper)
        time = np.where(hidden, lower, upper)
        early = time[(time >= time[hidden].min()) & (time <= limit)]
        inner = np.quantile(early, np.arange(_STEPS) / _STEPS, method="lower")
        edges = np.append(np.unique(inner), limit)
        survival = np.maximum([above(each) for each in edges], _LEAST_CHANCE)
        # E[U; T > u] gathers what lies in each step beyond u, and then what lies beyond the limit.
        values = outcome(np.append((edges[:-1] + edges[1:]) / 2, np.inf))
        masses = -np.diff(survival, axis=0, append=0)
        at_edges = np.cumsum((values[:, None] * masses)[::-1], axis=0)[::-1] / survival
        return cls(time, hidden, edges[:-1], (at_edges[:-1] + at_edges[1:]) / 2)

    def stand_in(
        self, shown: np.ndarray, strata: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """U*, and each row's G at its own time. Both are 0 in a stratum whose follow-up ends early."""
        values, chances = np.zeros((2, len(shown)))
        for rows in members_of(strata):
            time, hidden = self.time[rows], self.hidden[rows]
            jumps, uncensored = _kaplan_meier(time, hidden, weights[rows])
            if uncensored[-1] <= _LEAST_CHANCE:
                continue
            # An event comes before a censoring at the same time.
            passed = np.where(hidden, *(np.searchsorted(jumps, time, side) for side in _SIDES))
            inverse, expected = 1 / uncensored[passed], self.expected[:, rows]
            at_edges = np.append(1 / uncensored[np.searchsorted(jumps, self.edges)], np.inf)
            rises = np.diff(np.minimum(at_edges[:, None], inverse), axis=0)
            step = np.searchsorted(self.edges, time, "right") - 1
            last = np.where(hidden, expected[step, np.arange(len(rows))], shown[rows])
            values[rows] = last * inverse - (expected * rises).sum(axis=0)
            chances[rows] = uncensored[passed]
        return values, chances


_SIDES: tuple = "right", "left"


def _kaplan_meier(
    time: np.ndarray, hidden: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The times of censoring, and G before the first and after each."""
    times, place = np.unique(time, return_inverse=True)
    leaving, censored = np.bincount(place, weights), np.bincount(place, weights * hidden)
    later, jumps = np.append(np.cumsum(leaving[:0:-1])[::-1], 0), censored > 0
    kept = later[jumps] / (later[jumps] + censored[jumps])
    return times[jumps], np.cumprod(np.append(1, kept))

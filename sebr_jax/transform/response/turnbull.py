"""The distribution of censored rows without a model, for comparison with a fit."""

from typing import Any, NamedTuple

import numpy as np

from sebr_jax.core.tracing import in_numpy
from sebr_jax.transform.response.censoring import Censoring, Ends, cumulative

_MAX_PASSES, _TOLERANCE = 2000, 1e-6
"""Self-consistency stops after this many passes, or when the CDF changes by less than this,
which is far finer than a plot."""


class Survival(NamedTuple):
    """P(Y > y) falls to `chance` somewhere from each `start` to its `stop`; at a value they are equal."""

    start: np.ndarray
    stop: np.ndarray
    chance: np.ndarray
    name: str


def survival(
    lower: np.ndarray, upper: np.ndarray, weight: np.ndarray, entry: np.ndarray | None = None
) -> Survival:
    """Kaplan–Meier's estimate if rows are only right-censored, and else Turnbull's."""
    if ((lower == upper) | (upper == np.inf)).all():
        return _kaplan_meier(lower, lower == upper, weight, entry)
    if entry is not None:
        raise ValueError(
            "With delayed entry, only rows that are censored on the right can be plotted."
        )
    return in_numpy(_turnbull, lower, upper, weight)


def _kaplan_meier(
    time: np.ndarray, event: np.ndarray, weight: np.ndarray, entry: np.ndarray | None
) -> Survival:
    times, number = np.unique(time, return_inverse=True)
    at_risk = np.bincount(number, weight)[::-1].cumsum()[::-1]
    if entry is not None:
        yet_to_enter = np.bincount(np.searchsorted(times, entry, "right"), weight, len(times) + 1)
        at_risk = at_risk - yet_to_enter[::-1].cumsum()[::-1][1:]
    chance = np.cumprod(np.maximum(1 - np.bincount(number, weight * event) / at_risk, 0))
    return Survival(times, times, chance, "Kaplan–Meier")


def _turnbull(lower: Any, upper: Any, weight: Any) -> Survival:
    ends = Ends.of(lower, upper, weight > 0)
    sets = Censoring.of(ends, np.argsort(ends.order), weight)  # type: ignore[arg-type]
    at: Any = np.flatnonzero(ends.opens)
    mass = sets.mass
    for _ in range(_MAX_PASSES):
        below = cumulative(mass)
        held = below[sets.past] - below[sets.first]
        mass = mass * ends.covering(weight / held, at) / weight.sum()
        if np.abs(cumulative(mass) - below).max() < _TOLERANCE:
            break
    start, stop = np.asarray(ends.value[at]), np.asarray(ends.value[at + 1])
    return Survival(start, stop, np.maximum(1 - np.cumsum(mass), 0), "Turnbull")

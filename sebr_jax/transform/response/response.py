"""The response as a bootstrap sees it: sorted, ranked, and with the limits that the user gave."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from sebr_jax.core import checks, flow
from sebr_jax.core.records import record, static
from sebr_jax.core.scans import inverse_permutation, lookup, running_sum
from sebr_jax.core.tracing import is_traced, narrow, on_host, on_host_if_concrete, widen, xp
from sebr_jax.core.typing import Array, Bool, Data, Float, Int
from sebr_jax.core.weighting import Weighting
from sebr_jax.transform.response.censored_knots import Censored, rank_censored
from sebr_jax.transform.response.censoring import Censoring, Ends
from sebr_jax.transform.response.observations import DataSet, Observations
from sebr_jax.transform.response.ranks import Marginal, RowBounds, Sorted
from sebr_jax.transform.response.rounding import rejoin_ties
from sebr_jax.transform.response.y_type import CHOICES, Seen, YType, is_count, resolve

Ranking = Callable[[Sorted], tuple[Marginal, RowBounds]]

_NOT_A_COUNT = "With y_type='count' it must be a whole number, 0 or more; or use y_type='auto'."


@record
class Response:
    marginal: Marginal
    bounds: RowBounds
    weighting: Weighting
    order: Int[Array, " n"]
    """The rows from the least y to the greatest, and then those that are absent."""
    position: Int[Array, " n"]
    """Each row's place in that order."""
    knots: Float[Array, " knots"]
    """y at the knots."""
    support: Float[Array, " 2"] | None
    ok: Bool[Array, ""]
    known_type: YType | None
    choice: str = static()
    """The `y_type` that was asked for."""
    precision: Any = static()
    """The coarser of the dtype in which y came and that of the fit."""
    censored: Censored | None = None

    @property
    def ends(self) -> Float[Array, " 2"]:
        """y at the first and the last knot."""
        return xp.stack([self.knots[0], self.knots[-1]])

    @property
    def weight_to(self) -> Float[Array, " knots"]:
        """Of the sorted rows, up to and including that of each knot."""
        if self.weighting.binary or self.censored is not None:
            return (self.marginal.position + 1).astype(self.knots.dtype)
        return running_sum(self.weighting.weight[self.order])[self.marginal.position]

    def y_type(self) -> YType:
        """Which values y can take. Only predictions depend on it."""
        if self.known_type is not None:
            return self.known_type
        seen = Seen(self.knots, self.weight_to, self.precision, complete=self.censored is None)
        found = resolve(self.choice, seen)
        if self.censored is None or self.choice != "auto":
            return found
        # Round limits, such as the edges of brackets, do not make y itself round.
        found = flow.choose(self.censored.is_limit.all(), resolve("continuous", seen), found)
        return dataclasses.replace(found, declared=xp.asarray(False))


def prepare_response(
    data: DataSet, rank: Ranking, support: Data = None, y_type: Any = "auto"
) -> Response:
    """Sort and rank y: in float64 on the host, and under a trace in the precision of the fit."""
    observations, bounds = data.observations, _checked_support(support, data.observations.y)
    known = y_type if isinstance(y_type, YType) else None
    choice = _checked_choice(y_type)
    if observations.upper is not None:
        return _censored_response(observations, bounds, known, data.dtype, choice)
    response = _prepare(observations, bounds, known, dtype=data.dtype, rank=rank, choice=choice)
    if is_traced(response) or response.ok:
        return response
    y, absent = response.knots[response.bounds.lower], ~response.weighting.present
    if choice == "count":
        checks.require(is_count(y) | absent, y, "y", _NOT_A_COUNT)
    if bounds is not None:
        checks.require(((bounds[0] <= y) & (y <= bounds[1])) | absent, y, "y", _outside(bounds))
    return response


def _checked_choice(y_type: Any) -> str:
    if isinstance(y_type, YType):
        return "levels" if is_traced(y_type) or y_type.name == "levels" else "auto"
    return checks.as_choice(y_type, "y_type", CHOICES)


def _checked_support(support: Data, y: Any) -> Any:
    if support is None:
        return None
    fix = "Pass (lower, upper) with lower < upper; use -inf or inf for an open end."
    bounds = widen(checks.as_numbers(support, "support"))
    if bounds.shape != (2,) or not (is_traced(bounds) or bounds[0] < bounds[1]):
        raise ValueError(f"support is {support!r}. {fix}")
    # In y's own precision, a y of 0.1 is inside a bound of 0.1.
    return widen(bounds.astype(np.float32)) if y.dtype == np.float32 else bounds


def _outside(support: Any) -> str:
    return f"That is outside support ({support[0]:g}, {support[1]:g}); widen it or fix the row."


def _holds(support: Any, knots: Array) -> Any:
    return True if support is None else (support[0] <= knots[0]) & (knots[-1] <= support[1])


def _coarser(first: Any, second: Any) -> Any:
    return np.float32 if np.float32 in (first, second) else np.float64


@on_host_if_concrete
def _prepare(
    observations: Observations,
    support: Any,
    known: YType | None,
    *,
    dtype: Any,
    rank: Ranking,
    choice: str,
) -> Response:
    weighting = observations.weighting
    order = xp.lexsort((observations.y, ~weighting.present)).astype(np.int32)
    position = inverse_permutation(order)
    weight = lookup(weighting.weight, order)
    y = rejoin_ties(lookup(observations.y, order), weight > 0)
    marginal, bounds = rank(Sorted(y, weight, position))
    knots = widen(lookup(y, marginal.position))
    inside = _holds(support, knots)
    if choice == "count":
        inside = inside & is_count(knots).all()
    response = Response(
        marginal=marginal,
        bounds=bounds,
        weighting=weighting,
        order=order,
        position=position,
        knots=knots,
        support=support,
        ok=observations.ok & inside,
        known_type=known,
        choice=choice,
        precision=_coarser(y.dtype, dtype),
    )
    return response if on_host() else narrow(response, dtype)


def _censored_response(
    observations: Observations, support: Any, known: YType | None, dtype: Any, choice: str
) -> Response:
    if choice == "levels" and known is None:
        raise ValueError(
            "y_type='levels' takes no censored rows (upper=), which may hold values that were never "
            "seen. Leave y_type out, or number the levels and use y_type='count'."
        )
    response = _prepare_censored(observations, support, known, dtype=dtype, choice=choice)
    if is_traced(response):
        return response
    assert response.censored is not None and observations.upper is not None
    if response.knots[0] == response.knots[-1] or response.censored.sets.count < 2:
        raise ValueError(
            "The rows overlap so much that they place y on either side of at most one value, so "
            "its distribution cannot be fitted. If some lie below that value and some above, pass "
            "that as a response of 0 and 1, without `upper`."
        )
    if choice == "count":
        y, upper = observations.y, observations.upper
        exact_values: Any = np.where(y < upper, 0, y)
        checks.require(is_count(exact_values), y, "y", _NOT_A_COUNT)
    if support is not None:
        fix = _outside(support)
        y, upper, exact = observations.y, observations.upper, observations.y == observations.upper
        checks.require(np.where(exact, y <= support[1], y < support[1]), y, "y", fix)
        checks.require(upper >= support[0], upper, "upper", fix)
    return response


@on_host_if_concrete
def _prepare_censored(
    observations: Observations, support: Any, known: YType | None, *, dtype: Any, choice: str
) -> Response:
    weighting, y, upper = observations.weighting, observations.y, observations.upper
    ends = Ends.of(widen(y), widen(upper), weighting.present)
    sets = Censoring.of(ends, inverse_permutation(ends.order), weighting.weight)
    knots, marginal, bounds, censored = rank_censored(ends, sets, y, upper, weighting.weight)
    # By the end that says more, so that the few rows which reach far into a tail are at its end.
    place = xp.where(sets.first == 0, sets.past - 1, sets.first)
    order = xp.argsort(xp.where(weighting.present, place, sets.count), stable=True).astype(np.int32)
    inside = _holds(support, knots)
    if choice == "count":
        inside = inside & (is_count(knots) | censored.is_limit).all()
    response = Response(
        marginal=marginal,
        bounds=bounds,
        weighting=weighting,
        order=order,
        position=inverse_permutation(order),
        knots=knots,
        support=support,
        ok=observations.ok & inside & (knots[0] < knots[-1]) & (sets.count > 1),
        known_type=known,
        choice=choice,
        precision=_coarser(y.dtype, dtype),
        censored=censored,
    )
    return response if on_host() else narrow(response, dtype)

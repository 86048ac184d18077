"""The response as a bootstrap sees it: sorted, ranked, and with the limits that the user gave."""

import dataclasses
from typing import Any

import numpy as np

from sebr_jax.core import checks, flow
from sebr_jax.core.records import record, static
from sebr_jax.core.tracing import is_traced, narrow, on_host, on_host_if_concrete, widen, xp
from sebr_jax.core.typing import Array, Bool, Data, Float, Int
from sebr_jax.core.weighting import Weighting
from sebr_jax.core.workarounds import running_sum
from sebr_jax.transform.censored_knots import Censored, rank_censored
from sebr_jax.transform.censoring import Censoring, Ends
from sebr_jax.transform.observations import Observations
from sebr_jax.transform.ranks import Marginal, RowBounds, Sorted, rank
from sebr_jax.transform.rounding import rejoin_ties
from sebr_jax.transform.y_type import CHOICES, Seen, YType, is_count, resolve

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
    y_type: YType | None
    """None under the paper's method."""
    refined: bool = static()
    any_levels: bool = static()
    """Whether y may be levels however many its values are."""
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


def prepare_response(
    observations: Observations, support: Data, dtype: Any, refined: bool, y_type: Any = "auto"
) -> Response:
    """In float64 on the host, and under a trace in the precision of the fit."""
    bounds = _checked_support(support, observations.y)
    known = y_type if isinstance(y_type, YType) else None
    choice = _checked_choice(y_type, refined)
    if observations.upper is not None:
        return _censored_response(observations, bounds, known, dtype, choice)
    response = _prepare(observations, bounds, known, dtype=dtype, refined=refined, choice=choice)
    if choice == "count" and not is_traced(response):
        y = response.knots[response.bounds.lower]
        checks.require(is_count(y) | ~response.weighting.present, y, "y", _NOT_A_COUNT)
    if bounds is not None and not is_traced(response):
        y = response.knots[response.bounds.lower]
        inside = (bounds[0] <= y) & (y <= bounds[1])
        checks.require(inside | ~response.weighting.present, y, "y", _outside(bounds))
    return response


def _checked_choice(y_type: Any, refined: bool) -> str:
    if isinstance(y_type, YType):
        return "levels" if is_traced(y_type) or y_type.name == "levels" else "auto"
    if checks.as_choice(y_type, "y_type", CHOICES) != "auto" and not refined:
        raise ValueError(
            f"method='paper' takes no y_type={y_type!r}: the published algorithm treats every y "
            "alike. Use method='refined', or leave y_type out."
        )
    return y_type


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
    refined: bool,
    choice: str,
) -> Response:
    weighting = observations.weighting
    order = xp.lexsort((observations.y, ~weighting.present)).astype(np.int32)
    position = _inverse_permutation(order)
    y = rejoin_ties(observations.y[order], weighting.present[order])
    marginal, bounds = rank(Sorted(y, weighting.weight[order], position), refined)
    knots = widen(y[marginal.position])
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
        y_type=None,
        refined=refined,
        any_levels=choice == "levels",
    )
    if refined:
        y_type = known or resolve(choice, Seen(knots, response.weight_to, _coarser(y.dtype, dtype)))
        response = dataclasses.replace(response, y_type=y_type)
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
    sets = Censoring.of(ends, _inverse_permutation(ends.order), weighting.weight)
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
        position=_inverse_permutation(order),
        knots=knots,
        support=support,
        ok=observations.ok & inside & (knots[0] < knots[-1]) & (sets.count > 1),
        y_type=None,
        refined=True,
        any_levels=False,
        censored=censored,
    )
    seen = Seen(knots, response.weight_to, _coarser(y.dtype, dtype), complete=False)
    y_type = known or resolve(choice, seen)
    if known is None and choice == "auto":
        # Round limits, such as the edges of brackets, do not make y itself round.
        y_type = flow.choose(censored.is_limit.all(), resolve("continuous", seen), y_type)
        y_type = dataclasses.replace(y_type, declared=xp.asarray(False))
    response = dataclasses.replace(response, y_type=y_type)
    return response if on_host() else narrow(response, dtype)


def _inverse_permutation(order: Int[Array, " n"]) -> Int[Array, " n"]:
    numbers = xp.arange(len(order), dtype=np.int32)
    if not on_host():
        return xp.zeros_like(order).at[order].set(numbers, unique_indices=True)
    inverse: Any = np.empty_like(order)
    inverse[order] = numbers
    return inverse

"""The response as a bootstrap sees it: sorted, ranked, and with the limits that the user gave."""

from typing import Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.records import record, static
from sebr_jax.core.tracing import is_traced, narrow, on_host, on_host_if_concrete, widen, xp
from sebr_jax.core.typing import Array, Bool, Data, Float, Int
from sebr_jax.core.weighting import Weighting
from sebr_jax.transform.censored_knots import Censored, rank_censored
from sebr_jax.transform.censoring import Censoring, Ends
from sebr_jax.transform.observations import Observations
from sebr_jax.transform.ranks import Marginal, RowBounds, Sorted, rank
from sebr_jax.transform.rounding import rejoin_ties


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
    refined: bool = static()
    censored: Censored | None = None


def prepare_response(
    observations: Observations, support: Data, dtype: Any, refined: bool
) -> Response:
    """In float64 on the host, and under a trace in the precision of the fit."""
    bounds = _checked_support(support, observations.y)
    if observations.upper is not None:
        return _censored_response(observations, bounds, dtype)
    response = _prepare(observations, bounds, dtype=dtype, refined=refined)
    if bounds is not None and not is_traced(response):
        y = response.knots[response.bounds.lower]
        fix = f"That is outside support ({bounds[0]:g}, {bounds[1]:g}); widen it or fix the row."
        inside = (bounds[0] <= y) & (y <= bounds[1])
        checks.require(inside | ~response.weighting.present, y, "y", fix)
    return response


def _checked_support(support: Data, y: Any) -> Any:
    if support is None:
        return None
    fix = "Pass (lower, upper) with lower < upper; use -inf or inf for an open end."
    bounds = widen(checks.as_numbers(support, "support"))
    if bounds.shape != (2,) or not (is_traced(bounds) or bounds[0] < bounds[1]):
        raise ValueError(f"support is {support!r}. {fix}")
    # In y's own precision, a y of 0.1 is inside a bound of 0.1.
    return widen(bounds.astype(np.float32)) if y.dtype == np.float32 else bounds


@on_host_if_concrete
def _prepare(observations: Observations, support: Any, *, dtype: Any, refined: bool) -> Response:
    weighting = observations.weighting
    order = xp.lexsort((observations.y, ~weighting.present)).astype(np.int32)
    position = _inverse_permutation(order)
    y = rejoin_ties(observations.y[order], weighting.present[order])
    marginal, bounds = rank(Sorted(y, weighting.weight[order], position), refined)
    knots = widen(y[marginal.position])
    inside = True if support is None else (support[0] <= knots[0]) & (knots[-1] <= support[1])
    response = Response(
        marginal=marginal,
        bounds=bounds,
        weighting=weighting,
        order=order,
        position=position,
        knots=knots,
        support=support,
        ok=observations.ok & inside,
        refined=refined,
    )
    return response if on_host() else narrow(response, dtype)


def _censored_response(observations: Observations, support: Any, dtype: Any) -> Response:
    response = _prepare_censored(observations, support, dtype=dtype)
    if is_traced(response):
        return response
    assert response.censored is not None and observations.upper is not None
    if response.knots[0] == response.knots[-1] or response.censored.sets.count < 2:
        raise ValueError(
            "The rows overlap so much that they place y on either side of at most one value, so "
            "its distribution cannot be fitted. If some lie below that value and some above, pass "
            "that as a response of 0 and 1, without `upper`."
        )
    if support is not None:
        fix = f"That is outside support ({support[0]:g}, {support[1]:g}); widen it or fix the row."
        y, upper, exact = observations.y, observations.upper, observations.y == observations.upper
        checks.require(np.where(exact, y <= support[1], y < support[1]), y, "y", fix)
        checks.require(upper >= support[0], upper, "upper", fix)
    return response


@on_host_if_concrete
def _prepare_censored(observations: Observations, support: Any, *, dtype: Any) -> Response:
    weighting, y, upper = observations.weighting, observations.y, observations.upper
    ends = Ends.of(widen(y), widen(upper), weighting.present)
    sets = Censoring.of(ends, _inverse_permutation(ends.order), weighting.weight)
    knots, marginal, bounds, censored = rank_censored(ends, sets, y == upper, weighting.weight)
    # By the end that says more, so that the few rows which reach far into a tail are at its end.
    place = xp.where(sets.first == 0, sets.past - 1, sets.first)
    order = xp.argsort(xp.where(weighting.present, place, sets.count), stable=True).astype(np.int32)
    inside = True if support is None else (support[0] <= knots[0]) & (knots[-1] <= support[1])
    response = Response(
        marginal=marginal,
        bounds=bounds,
        weighting=weighting,
        order=order,
        position=_inverse_permutation(order),
        knots=knots,
        support=support,
        ok=observations.ok & inside & (knots[0] < knots[-1]) & (sets.count > 1),
        refined=True,
        censored=censored,
    )
    return response if on_host() else narrow(response, dtype)


def _inverse_permutation(order: Int[Array, " n"]) -> Int[Array, " n"]:
    numbers = xp.arange(len(order), dtype=np.int32)
    if not on_host():
        return xp.zeros_like(order).at[order].set(numbers, unique_indices=True)
    inverse: Any = np.empty_like(order)
    inverse[order] = numbers
    return inverse

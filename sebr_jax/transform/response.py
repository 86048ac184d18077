"""The response as a bootstrap sees it: sorted, ranked, and with the limits that the user gave."""

from typing import Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.records import record, static
from sebr_jax.core.tracing import is_traced, narrow, on_host, on_host_if_concrete, widen, xp
from sebr_jax.core.typing import Array, Bool, Data, Float, Int
from sebr_jax.core.weighting import Weighting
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


def prepare_response(
    observations: Observations, support: Data, dtype: Any, refined: bool
) -> Response:
    """In float64 on the host, and under a trace in the precision of the fit."""
    bounds = _checked_support(support, observations.y)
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


def _inverse_permutation(order: Int[Array, " n"]) -> Int[Array, " n"]:
    numbers = xp.arange(len(order), dtype=np.int32)
    if not on_host():
        return xp.zeros_like(order).at[order].set(numbers, unique_indices=True)
    inverse: Any = np.empty_like(order)
    inverse[order] = numbers
    return inverse

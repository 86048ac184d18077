"""Check y, rank it, and decide how far predictions may go beyond it."""

from typing import Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.records import record
from sebr_jax.core.tracing import is_traced, namespace, on_host_if_concrete, widen
from sebr_jax.core.typing import Array, Bool, Data, Float, Int
from sebr_jax.transform.ranks import Ranks, rank

_PILE = 3
"""This many ties at an end of y make it a bound."""


@record
class Response:
    ranks: Ranks
    knots: Float[Array, " knots"]
    support: Float[Array, " 2"]
    inner_knot: Int[Array, " 2"]
    """The slope of each tail is the secant from its end to this knot."""
    inner_distance: Float[Array, " 2"]
    """That secant's length in y, on the scale on which the tail is straight."""
    ok: Bool[Array, ""]


def check_response(y: Any, dtype: Any) -> None:
    if len(y) < 3:
        raise ValueError(f"y has {len(y)} values; a fit needs at least 3.")
    checks.require_finite(y, "y")
    if not is_traced(y):
        if y.min() == y.max():
            raise ValueError(f"y is constant (always {y[0]:g}), so there is nothing to regress.")
        checks.warn_if_unrepresentable(y, dtype)


def prepare_response(y: Any, support: Data, dtype: Any, refined: bool) -> Response:
    check_response(y, dtype)
    return _prepare(y, _checked_support(support, y), dtype=dtype, refined=refined)


def _checked_support(support: Data, y: Any) -> Any:
    if support is None:
        return None
    fix = "Pass (lower, upper) with lower < upper; use -inf or inf for an open end."
    bounds = widen(checks.as_numbers(support, "support"))
    if bounds.shape != (2,) or not (is_traced(bounds) or bounds[0] < bounds[1]):
        raise ValueError(f"support is {support!r}. {fix}")
    if y.dtype == np.float32:
        bounds = bounds.astype(np.float32)  # so that a y of 0.1 is inside a bound of 0.1
    if not is_traced(bounds, y):
        fix = f"That is outside support ({bounds[0]:g}, {bounds[1]:g}); widen it or fix the row."
        checks.require((bounds[0] <= y) & (y <= bounds[1]), y, "y", fix)
    return bounds


def _default_support(y: Any, refined: bool) -> Any:
    xp, low, high = namespace(y), y.min(), y.max()
    if not refined:
        return xp.stack([low, high])
    lower = xp.where(low >= 0, 0, -np.inf)
    upper = xp.where(high <= 0, 0, xp.where((low >= 0) & (high <= 1), 1, np.inf))
    lower = xp.where((y == low).sum() >= _PILE, low, lower)
    return xp.stack([lower, xp.where((y == high).sum() >= _PILE, high, upper)])


@on_host_if_concrete
def _prepare(y: Any, support: Any, *, dtype: Any, refined: bool) -> Response:
    xp, ranks = namespace(y), rank(y, dtype, refined)
    y = widen(y)
    support = _default_support(y, refined) if support is None else support
    knots = y[ranks.knot_row]
    ends = xp.stack([knots[0], knots[-1]])

    # About √n rows steady the secant and keep it local; it must also leave a tied end value.
    rows_to = xp.searchsorted(xp.sort(y), knots, side="right")
    depth = max(min(round(len(y) ** 0.5), 30), 2)
    low = xp.argmax((rows_to > depth) & (knots > ends[0]))
    high = xp.maximum(((rows_to <= len(y) - depth) & (knots < ends[1])).sum() - 1, 0)
    inner = xp.stack([low, high])
    distance, room = xp.abs(knots[inner] - ends), xp.abs(support - ends)
    bounded = xp.isfinite(room) & (room > 0)
    distance = xp.where(bounded, room * xp.log1p(distance / xp.where(bounded, room, 1)), distance)

    inside = (support[0] <= ends[0]) & (ends[1] <= support[1])
    return Response(
        ranks=ranks,
        knots=knots.astype(dtype),
        support=support.astype(dtype),
        inner_knot=inner.astype(np.int32),
        inner_distance=distance.astype(dtype),
        ok=xp.isfinite(y).all() & inside & (ranks.end != 0).any(),
    )

"""The response as a bootstrap sees it: sorted, ranked, and with the limits that the user gave."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from sebr_jax.core import checks, flow
from sebr_jax.core.records import record, static
from sebr_jax.core.scans import inverse_permutation, lookup, present_first, running_sum
from sebr_jax.core.tracing import is_traced, narrow, on_host, on_host_if_concrete, widen, xp
from sebr_jax.core.typing import Array, Bool, Data, Float, Int
from sebr_jax.core.weighting import Weighting
from sebr_jax.transform.response.censored_knots import Censored, rank_censored
from sebr_jax.transform.response.censoring import Censoring, Ends
from sebr_jax.transform.response.observations import DataSet, Observations
from sebr_jax.transform.response.ranks import Marginal, RowBounds, Sorted
from sebr_jax.transform.response.rounding import rejoin_ties
from sebr_jax.transform.response.time_grid import time_grid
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
    precision: type[np.floating] = static()
    """The coarser of the dtype in which y came and that of the fit."""
    censored: Censored | None = None
    entry: Float[Array, ""] | None = None
    """Where entry is delayed, the earliest. The law of y is that of the rows that lie above it."""
    hull: Float[Array, " 2"] | None = None
    """For a stratum, the least and greatest y that decide its natural bounds. A small one uses all rows."""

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


@record
class Declared:
    """What the user has said of the values that y can take."""

    support: Float[Array, " 2"] | None
    known: YType | None
    choice: str = static()
    dtype: np.dtype = static()
    """That of the fit."""

    @classmethod
    def of(cls, data: DataSet, support: Data, y_type: str | YType) -> "Declared":
        bounds = _checked_support(support, data.observations.y)
        known, choice = y_type if isinstance(y_type, YType) else None, _checked_choice(y_type)
        if data.observations.upper is not None and known is None and choice == "levels":
            raise ValueError(
                "y_type='levels' takes no censored rows (upper=), which may hold values that were "
                "never seen. Leave y_type out, or number the levels and use y_type='count'."
            )
        return cls(bounds, known, choice, data.dtype)

    def response(self, rows: Observations, rank: Ranking, concrete: bool) -> Response:
        """Sort and rank y: in float64 on the host, and under a trace in the precision of the fit."""
        known = self.known
        if concrete and rows.upper is not None and known is None and self.choice == "auto":
            known = time_grid(np.asarray(rows.y), np.asarray(rows.upper))
        return _prepare(rows, self.support, known, dtype=self.dtype, rank=rank, choice=self.choice)


def prepare_response(
    data: DataSet, rank: Ranking, support: Data = None, y_type: str | YType = "auto"
) -> Response:
    """The response of all rows, checked against what the user has said of it."""
    observations, declared = data.observations, Declared.of(data, support, y_type)
    response = declared.response(observations, rank, concrete=not is_traced(observations))
    if not is_traced(response):
        _check_rows(response, observations)
    return response


def _check_rows(response: Response, observations: Any) -> None:
    """Raise at the first row that `y_type` or `support` rules out."""
    y, upper, support = observations.y, observations.upper, response.support
    if response.censored is None:
        if response.ok:
            return
        y = upper = response.knots[response.bounds.lower]
    elif response.knots[0] == response.knots[-1] or response.censored.sets.count < 2:
        raise ValueError(
            "The rows overlap so much that they place y on either side of at most one value, so "
            "its distribution cannot be fitted. If some lie below that value and some above, pass "
            "that as a response of 0 and 1, without `upper`."
        )
    if response.choice == "count":
        checks.require((y < upper) | is_count(y), y, "y", _NOT_A_COUNT)
    if support is not None:
        fix = f"That is outside support ({support[0]:g}, {support[1]:g}); widen it or fix the row."
        checks.require(np.where(y == upper, y <= support[1], y < support[1]), y, "y", fix)
        checks.require(
            upper >= support[0], upper, "y" if response.censored is None else "upper", fix
        )


def _checked_choice(y_type: str | YType) -> str:
    if isinstance(y_type, YType):
        return "levels" if is_traced(y_type) or y_type.name == "levels" else "auto"
    return checks.as_choice(y_type, "y_type", CHOICES)


def _checked_support(support: Data, y: Array) -> Array | None:
    if support is None:
        return None
    fix = "Pass (lower, upper) with lower < upper; use -inf or inf for an open end."
    bounds = widen(checks.as_numbers(support, "support"))
    if bounds.shape != (2,) or not (is_traced(bounds) or bounds[0] < bounds[1]):
        raise ValueError(f"support is {support!r}. {fix}")
    # In y's own precision, a y of 0.1 is inside a bound of 0.1.
    return widen(bounds.astype(np.float32)) if y.dtype == np.float32 else bounds


@on_host_if_concrete
def _prepare(
    observations: Observations,
    support: Array | None,
    known: YType | None,
    *,
    dtype: np.dtype,
    rank: Ranking,
    choice: str,
) -> Response:
    y, upper, weighting = observations.y, observations.upper, observations.weighting
    censored, ok = None, observations.ok
    if upper is None:
        order = present_first(y, weighting.present)
        position, weight = inverse_permutation(order), lookup(weighting.weight, order)
        ordered = rejoin_ties(lookup(y, order), weight > 0)
        marginal, bounds = rank(Sorted(ordered, weight, position))
        knots = widen(lookup(ordered, marginal.position))
    else:
        ends = Ends.of(widen(y), widen(upper), weighting.present)
        sets = Censoring.of(ends, inverse_permutation(ends.order), weighting.weight)
        knots, marginal, bounds, censored = rank_censored(ends, sets, y, upper, weighting.weight)
        # By the end that says more, so that the few rows which reach far into a tail are at its end.
        place = xp.where(sets.first == 0, sets.past - 1, sets.first)
        order = xp.argsort(xp.where(weighting.present, place, sets.count), stable=True).astype(
            np.int32
        )
        position, ok = inverse_permutation(order), ok & (knots[0] < knots[-1]) & (sets.count > 1)
    if support is not None:
        ok = ok & (support[0] <= knots[0]) & (knots[-1] <= support[1])
    if choice == "count":
        ok = ok & (is_count(knots) | (censored is not None and censored.is_limit)).all()
    response = Response(
        marginal=marginal,
        bounds=bounds,
        weighting=weighting,
        order=order,
        position=position,
        knots=knots,
        support=support,
        ok=ok,
        known_type=known,
        choice=choice,
        precision=np.float32 if np.float32 in (y.dtype, dtype) else np.float64,
        censored=censored,
    )
    return response if on_host() else narrow(response, dtype)

"""Formulaic's transforms that learn from the training rows, with what they lack added."""

import inspect
from typing import Any

import numpy as np
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS

from sebr_jax.core.checks import warn
from sebr_jax.frames.syntax.size import MAX_COLUMNS

STATEFUL = ("bs", "cc", "cr", "cs", "center", "poly", "scale", "standardize")
_SUMS_TO_ONE = "sums_to_one"
"""This key of a cubic spline's state says that its columns sum to one, so that one may be dropped.
Fits of format 1 lack it, and keep all of their columns."""


def apply(
    name: str, args: list[Any], options: dict[str, Any], state: dict[str, Any]
) -> tuple[Any, Any]:
    """The transform's value, and which rows it extends straight. An empty state is filled."""
    function: Any = TRANSFORMS[name]
    given = dict(inspect.signature(function).bind(*args, **options).arguments)
    x = given.pop(next(iter(given)))
    if max(given.get("df") or 0, given.get("degree") or 0) > MAX_COLUMNS:
        raise ValueError(f"it passes the limit of {MAX_COLUMNS:,} columns")
    is_training = not state
    if name == "poly" and is_training and given.get("degree", 1) >= len(np.unique(x)):
        raise ValueError(
            f"the degree must be below the number of distinct values, {len(np.unique(x))}"
        )
    if name == "bs":
        return _b_spline(np.asarray(x, float), given, state)
    value = function(x, **given, _state=state)
    if name not in ("cc", "cr", "cs"):
        return value, False
    if is_training and name == "cc" and None in map(given.get, ("lower_bound", "upper_bound")):
        lower, upper = state["lower_bound"], state["upper_bound"]
        warn(
            f"cc() takes its period from the data, so it treats {lower:g} and {upper:g} as the same "
            f"point, with a period of {upper - lower:g}. Give both ends, as in cc(hour, df=6, "
            "lower_bound=0, upper_bound=24), or write s(hour, period=24)."
        )
    if is_training and given.get("constraints") is None:
        state[_SUMS_TO_ONE] = True
    if state.get(_SUMS_TO_ONE):
        value = FactorValues(value, spans_intercept=True, drop_field=1)
    is_straight = not state["cyclic"] and "extrapolation" not in given
    return value, is_straight and _overshoot(np.asarray(x, float), state) != 0


def _overshoot(x: np.ndarray, state: dict[str, Any]) -> np.ndarray:
    return x - np.clip(x, state["lower_bound"], state["upper_bound"])


def _b_spline(x: np.ndarray, given: dict[str, Any], state: dict[str, Any]) -> tuple[Any, Any]:
    function: Any = TRANSFORMS["bs"]
    is_training = not state
    if given.get("knots") is not None:
        given = given | {"knots": sorted(given["knots"])}
    basis = function(x, **{"extrapolation": "clip"} | given, _state=state)
    knots, degree = np.array(state["knots"]), given.get("degree", 3)
    if is_training and ((np.diff(knots) < 0).any() or knots[0] == knots[-1]):
        raise ValueError(f"the knots must lie inside the range, {knots[0]:g} to {knots[-1]:g}")
    first, last = np.flatnonzero(np.diff(knots) > 0)[[0, -1]]
    # Where inner knots coincide with the upper end, formulaic's basis jumps there. Take its limit.
    at_end = x >= knots[-1] if given.get("extrapolation", "clip") == "clip" else x == knots[-1]
    for index in basis:
        basis[index] = np.where(at_end, index == last, basis[index])
    if "extrapolation" in given:
        return basis, False

    # At each end only the two outermost functions have a slope, ± degree / the end cell's width.
    overshoot = _overshoot(x, state)
    below = np.minimum(overshoot, 0) * degree / (knots[first + 1] - knots[first])
    above = np.maximum(overshoot, 0) * degree / (knots[last + 1] - knots[last])
    changes = (
        (first - degree, -below),
        (first - degree + 1, below),
        (last - 1, -above),
        (last, above),
    )
    for index, change in changes:
        if index in basis:
            basis[index] = basis[index] + change
    return basis, overshoot != 0

"""What an effect is on: one number that describes the law of y at a row, in each posterior draw."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sebr_jax.core import checks
from sebr_jax.frames.fitted import FrameFit
from sebr_jax.frames.levels import Levels

_CHOICES = "'mean', 'median', a probability, ('above', c) or ('restricted_mean', t)"


class Quantity(NamedTuple):
    name: str
    """Such as "mean of cost"."""
    draws: Callable[[np.ndarray], Any]
    """From X to an array (draws, rows). It must run in float64."""


def quantity_of(result: FrameFit, of: Any) -> Quantity:
    match of:
        case str("mean"):
            return Quantity(f"mean of {result._response_name}", _mean(result, np.inf))
        case str("median"):
            return Quantity(f"median of {result._response_name}", _quantile(result, 0.5))
        case numbers.Real():
            q = float(checks.as_scalar(of, "of", float, upper=1))
            return Quantity(f"{q:g} quantile of {result._response_name}", _quantile(result, q))
        case ("above", limit):
            return Quantity(f"chance of {result._response_name} > {limit}", _above(result, limit))
        case ("restricted_mean", limit):
            name = f"mean of min({result._response_name}, {limit})"
            return Quantity(name, _mean(result, _as_limit(limit)))
    raise ValueError(f"of must be {_CHOICES}, not {of!r}.")


def _as_limit(limit: Any) -> float:
    return float(checks.as_scalar(limit, "The limit in of", float, lower=-np.inf))


def _mean(result: FrameFit, limit: float) -> Callable[[np.ndarray], Any]:
    law = result._law()
    if result._levels:
        values = np.minimum(_level_values(result, result._levels), limit)
        return functools.partial(law.expected, values=values)
    if limit == np.inf:
        return functools.partial(law.mean, per_draw=True)
    return functools.partial(law._restricted_mean, limit=limit, per_draw=True)


def _quantile(result: FrameFit, q: float) -> Callable[[np.ndarray], Any]:
    """At a fitted τ it comes from that τ's own fit."""
    fits = zip(result._taus, result.posteriors, strict=False)
    law = result._law(next((fit for tau, fit in fits if np.isclose(tau, q)), None))
    if not result._levels:
        return lambda X: np.asarray(law.quantile(X, q, per_draw=True))[:, 0]
    values = _level_values(result, result._levels)
    return lambda X: values[law.quantile(X, q, per_draw=True)[:, 0].astype(int)]


def _above(result: FrameFit, limit: Any) -> Callable[[np.ndarray], Any]:
    law, levels = result._law(), result._levels
    if not levels:
        limit = _as_limit(limit)
        return lambda X: 1 - np.asarray(law.cdf(X, limit, per_draw=True))
    if limit in levels.labels:
        is_above = np.arange(len(levels.labels)) > levels.labels.index(limit)
    elif levels.are_numbers:
        is_above = np.array(levels.labels, float) > _as_limit(limit)
    else:
        raise ValueError(
            f"{limit!r} is not a level of {result._response_name}, which has {levels.labels[:20]}."
        )
    return functools.partial(law.expected, values=is_above.astype(float))


def _level_values(result: FrameFit, levels: Levels) -> np.ndarray:
    if not levels.are_numbers:
        raise ValueError(
            f"The levels of {result._response_name} are labels, which cannot be averaged. Ask for "
            f"the chance of passing one, as in of=('above', {levels.labels[0]!r})."
        )
    return np.array(levels.labels, float)

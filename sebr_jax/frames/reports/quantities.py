"""What an effect is on: one number that describes the law of y at a row, in each posterior draw."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sebr_jax.core import checks
from sebr_jax.frames.columns.messages import MOST_LISTED
from sebr_jax.frames.design.levels import Levels
from sebr_jax.frames.fitting.fitted import FrameFit
from sebr_jax.posterior.effect import read_quantity
from sebr_jax.posterior.totals import Total, total_of, total_of_means


class Quantity(NamedTuple):
    name: str
    """The quantity in words, such as "mean of cost"."""
    prepare: Callable[[FrameFit], Total]
    """Makes the function that sums a fit's quantity over weighted rows. Both must run in float64."""
    outcome: Callable[[np.ndarray], np.ndarray] | None = None
    """The function of y, or of its codes, of which the quantity is the mean. A quantile has none."""
    probability: float | None = None
    """That of a quantile."""
    limit: float = np.inf
    """The y beyond which the outcome stays the same."""


def quantity_of(result: FrameFit, of: Any) -> Quantity:
    y = result._response_name
    kind, number = read_quantity(of)
    if kind == "quantile":
        q = float(number)
        return _quantile(f"median of {y}" if of == "median" else f"{q:g} quantile of {y}", q)
    if kind == "above":
        return _above(result, f"chance of {y} > {_shown(number)}", number)
    if of == "mean":
        return _mean(result, f"mean of {y}", np.inf)
    return _mean(result, f"mean of min({y}, {_shown(number)})", _as_limit(result, number))


def law_at(result: FrameFit, q: float) -> Any:
    """The law that gives this quantile. At a fitted τ it is that τ's own fit."""
    fits = zip(result._taus, result.posteriors, strict=False)
    return result._law(next((fit for tau, fit in fits if np.isclose(tau, q)), None))


def _shown(limit: Any) -> str:
    return re.sub(r",? 0?0:00:00$", "", str(limit))


def _as_limit(result: FrameFit, limit: Any) -> float:
    limit = result._encoding.response_numbers(limit)
    return float(checks.as_scalar(limit, "The limit in of", float, lower=-np.inf))


def _mean(result: FrameFit, name: str, limit: float) -> Quantity:
    if result._levels:
        return _of_levels(name, np.minimum(_level_values(result, result._levels), limit))
    return Quantity(
        name,
        lambda fit: total_of_means(fit.posterior, limit),
        lambda y: np.minimum(y, limit),
        limit=limit,
    )


def _of_levels(name: str, values: np.ndarray) -> Quantity:
    def prepare(fit: FrameFit) -> Total:
        return total_of(lambda X: fit._law().expected(X, values), fit.posterior.num_draws)

    return Quantity(name, prepare, lambda codes: values[codes.astype(int)])


def _quantile(name: str, q: float) -> Quantity:
    def prepare(fit: FrameFit) -> Total:
        law = law_at(fit, q)
        values = _level_values(fit, fit._levels) if fit._levels else None

        def draws(X: np.ndarray) -> np.ndarray:
            found = np.asarray(law.quantile(X, q, per_draw=True))[:, 0]
            return found if values is None else values[found.astype(int)]

        return total_of(draws, fit.posterior.num_draws)

    return Quantity(name, prepare, probability=q)


def _above_number(name: str, limit: float) -> Quantity:
    def prepare(fit: FrameFit) -> Total:
        law = fit.posterior
        return total_of(lambda X: 1 - np.asarray(law.cdf(X, limit, per_draw=True)), law.num_draws)

    return Quantity(name, prepare, lambda y: (y > limit).astype(float), limit=limit)


def _above(result: FrameFit, name: str, limit: Any) -> Quantity:
    levels = result._levels
    if not levels:
        return _above_number(name, _as_limit(result, limit))
    if limit in levels.labels:
        is_above = np.arange(len(levels.labels)) > levels.labels.index(limit)
    elif levels.are_numbers:
        is_above = np.array(levels.labels, float) > _as_limit(result, limit)
    else:
        raise ValueError(
            f"{limit!r} is not a level of {result._response_name}, which has {levels.labels[:MOST_LISTED]}."
        )
    return _of_levels(name, is_above.astype(float))


def _level_values(result: FrameFit, levels: Levels) -> np.ndarray:
    if not levels.are_numbers:
        raise ValueError(
            f"The levels of {result._response_name} are labels, which cannot be averaged. Ask for "
            f"the chance of passing one, as in of=('above', {levels.labels[0]!r})."
        )
    return np.array(levels.labels, float)

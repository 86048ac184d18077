"""What an effect is on: one number that describes the law of y at a row, in each posterior draw."""

import numbers
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sebr_jax.core import checks
from sebr_jax.frames.columns.messages import MOST_LISTED
from sebr_jax.frames.design.levels import Levels
from sebr_jax.frames.fitting.fitted import FrameFit
from sebr_jax.posterior.totals import Total, total_of, total_of_means

_CHOICES = "'mean', 'median', a probability, ('above', c) or ('restricted_mean', t)"


class Quantity(NamedTuple):
    name: str
    """The quantity in words, such as "mean of cost"."""
    prepare: Callable[[], Total]
    """Makes the function that sums the quantity over weighted rows. Both must run in float64."""


def quantity_of(result: FrameFit, of: Any) -> Quantity:
    y = result._response_name
    match of:
        case str("mean"):
            return Quantity(f"mean of {y}", lambda: _mean(result, np.inf))
        case str("median"):
            return Quantity(f"median of {y}", lambda: _quantile(result, 0.5))
        case numbers.Real():
            q = float(checks.as_scalar(of, "of", float, upper=1))
            return Quantity(f"{q:g} quantile of {y}", lambda: _quantile(result, q))
        case ("above", limit):
            return Quantity(f"chance of {y} > {_shown(limit)}", lambda: _above(result, limit))
        case ("restricted_mean", limit):
            name = f"mean of min({y}, {_shown(limit)})"
            return Quantity(name, lambda: _mean(result, _as_limit(result, limit)))
    raise ValueError(f"of must be {_CHOICES}, not {of!r}.")


def _shown(limit: Any) -> str:
    return re.sub(r",? 0?0:00:00$", "", str(limit))


def _as_limit(result: FrameFit, limit: Any) -> float:
    limit = result._encoding.response_numbers(limit)
    return float(checks.as_scalar(limit, "The limit in of", float, lower=-np.inf))


def _mean(result: FrameFit, limit: float) -> Total:
    if result._levels:
        return _of_levels(result, np.minimum(_level_values(result, result._levels), limit))
    return total_of_means(result.posterior, limit)


def _of_levels(result: FrameFit, values: np.ndarray) -> Total:
    return total_of(lambda X: result._law().expected(X, values), result.posterior.num_draws)


def _quantile(result: FrameFit, q: float) -> Total:
    """The sum of the rows' quantiles. At a fitted τ they come from that τ's own fit."""
    fits = zip(result._taus, result.posteriors, strict=False)
    law = result._law(next((fit for tau, fit in fits if np.isclose(tau, q)), None))
    values = _level_values(result, result._levels) if result._levels else None

    def draws(X: np.ndarray) -> np.ndarray:
        found = np.asarray(law.quantile(X, q, per_draw=True))[:, 0]
        return found if values is None else values[found.astype(int)]

    return total_of(draws, result.posterior.num_draws)


def _above(result: FrameFit, limit: Any) -> Total:
    law, levels = result._law(), result._levels
    if not levels:
        limit = _as_limit(result, limit)
        return total_of(lambda X: 1 - np.asarray(law.cdf(X, limit, per_draw=True)), law.num_draws)
    if limit in levels.labels:
        is_above = np.arange(len(levels.labels)) > levels.labels.index(limit)
    elif levels.are_numbers:
        is_above = np.array(levels.labels, float) > _as_limit(result, limit)
    else:
        raise ValueError(
            f"{limit!r} is not a level of {result._response_name}, which has {levels.labels[:MOST_LISTED]}."
        )
    return _of_levels(result, is_above.astype(float))


def _level_values(result: FrameFit, levels: Levels) -> np.ndarray:
    if not levels.are_numbers:
        raise ValueError(
            f"The levels of {result._response_name} are labels, which cannot be averaged. Ask for "
            f"the chance of passing one, as in of=('above', {levels.labels[0]!r})."
        )
    return np.array(levels.labels, float)

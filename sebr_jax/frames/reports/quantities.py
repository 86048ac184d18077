"""What an effect is on: one number that describes the law of y at a row, in each posterior draw."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sebr_jax.core import checks
from sebr_jax.frames.columns.messages import MOST_LISTED
from sebr_jax.frames.design.levels import Levels
from sebr_jax.frames.fitting.fitted import FrameFit
from sebr_jax.frames.reports.slope_scale import SCALES, scale_of
from sebr_jax.posterior.effect import read_quantity
from sebr_jax.posterior.totals import Total, total_of, total_of_means

_CHOICES = (
    "'mean', 'median', a probability, ('above', c), ('restricted_mean', t), 'superiority', "
    "'odds_ratio', 'hazard_ratio' or 'latent'"
)
_CELLS = 12, 32
"""For superiority, y is cut into about √n cells, within these limits, and two rows in one cell count as tied.
That bias is far below the standard error."""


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
    is_chance: bool = False
    sign: int = 0
    """For an odds or hazard ratio, which is exp(sign times a difference of the quantity)."""
    thresholds: tuple["Quantity", ...] = ()
    """For the chance of a greater y: the chances of passing some values, from which it is found."""

    @property
    def is_latent(self) -> bool:
        return self.outcome is None and self.probability is None


def quantity_of(result: FrameFit, of: Any) -> Quantity:
    y = result._response_name
    match of:
        case str("latent" | "odds_ratio" | "hazard_ratio"):
            return _latent(result, of)
        case str("superiority"):
            return _superiority(result, None)
        case ("superiority", limit):
            return _superiority(result, limit)
    kind, number = read_quantity(of, _CHOICES)
    if kind == "quantile":
        q = float(number)
        return _quantile(f"median of {y}" if of == "median" else f"{q:g} quantile of {y}", q)
    if kind == "above":
        return _above(result, f"chance of {y} > {_shown(number)}", number)._replace(is_chance=True)
    if of == "mean":
        return _mean(result, f"mean of {y}", np.inf)
    return _mean(result, f"mean of min({y}, {_shown(number)})", _as_limit(result, number))


def _latent(result: FrameFit, of: str) -> Quantity:
    scale = scale_of(result.posterior)
    if of != "latent" and not result.posterior._predictor.unit_scale:
        raise ValueError(
            f"With a spread, the {of} differs between the levels of {result._response_name}. Ask for "
            "of=('above', c), or of='latent'."
        )
    if of != "latent" and scale.ratio != of:
        (needed,) = (name for name, each in SCALES.items() if each.ratio == of)
        raise ValueError(f"of={of!r} needs a fit with noise={needed!r}; of='latent' serves any.")

    def prepare(fit: FrameFit) -> Total:
        return total_of(fit.posterior._locations, fit.posterior.num_draws)

    if of == "latent":
        return Quantity(f"latent mean of {result._response_name}", prepare)
    return Quantity(f"{of.replace('_', ' ')} of {result._response_name}", prepare, sign=scale.sign)


def _superiority(result: FrameFit, given: Any) -> Quantity:
    """Equal values share a cell, and each cell holds about the same share of the rows."""
    y, upper, levels = result._training_y(), result._training_upper(), result._levels
    if given is not None and levels:
        raise ValueError("A response with levels takes of='superiority', with no limit.")
    limit = np.inf if given is None else _as_limit(result, given)
    known = y if upper is None else np.where(upper < np.inf, upper, y)
    if upper is not None and np.isposinf(upper).any() and limit > known.max():
        raise ValueError(
            "Beyond the follow-up, the order of two censored times is unknown. Pass of=('superiority', "
            f"t) with t up to {known.max():g}, under which two rows that both outlast t are tied."
        )
    values, place = np.unique(np.minimum(known, limit), return_inverse=True)
    share = np.bincount(place, result._row_weights) / result._row_weights.sum()
    count = np.clip(np.sqrt(result._row_weights.sum()), *_CELLS)
    cell = np.floor(count * (share.cumsum() - share / 2))
    tops = values[:-1][(np.diff(cell) > 0) | (len(values) <= count)]
    if not len(tops):
        raise ValueError(
            f"No row has {result._response_name} below {_shown(given)}, so all are tied."
        )
    if levels:
        passing = [_of_levels("", 1.0 * (np.arange(len(levels.labels)) > each)) for each in tops]
    else:
        passing = [_above_number("", each) for each in tops]
    name = (
        result._response_name if given is None else f"min({result._response_name}, {_shown(given)})"
    )
    return passing[-1]._replace(name=f"chance of a greater {name}", thresholds=tuple(passing))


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

"""Scores of predictions and of variable selection. Draws are on the first axis."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from sebr_jax.core import checks, devices, randomness
from sebr_jax.core.tracing import is_traced, namespace, on_host_if_concrete, xp
from sebr_jax.core.typing import Array, Data, Float, Key, Seed
from sebr_jax.posterior.censored import require_ordered
from sebr_jax.posterior.fit import Posterior

T = TypeVar("T")

_COUNT_DIGITS = 6
"""A count of draws is first rounded to this many decimals, so that 0.95 · 100 does not fall short of 95."""


def _numbers(values: Data, name: str) -> Array:
    array = checks.as_numbers(values, name)
    checks.require(array == array, array, name, "Drop the missing values before scoring.")
    # The host keeps float64 even where JAX has none: a y far from zero needs its digits.
    wide = not is_traced(array) and array.dtype != np.float32
    return array.astype(np.float64 if wide else checks.working_dtype(array), copy=False)


def _aligned(values: Data, name: str, y: Data, leading: int) -> tuple[Array, Array]:
    """Both as arrays. Shapes must match: broadcasting a column against a row would score every pair."""
    if hasattr(values, "iloc"):
        checks.warn_if_shuffled(values.T if leading else values, y, name + ".T" * leading)
    array, y = _numbers(values, name), _numbers(y, "y")
    if array.shape[leading:] != y.shape:
        raise ValueError(f"{name} has shape {array.shape}, which does not end in y's, {y.shape}.")
    if np.float32 in (array.dtype, y.dtype):
        # Rounded alike, a y of 0.1 is equal to a prediction of 0.1.
        array, y = (each.astype(checks.working_dtype(each), copy=False) for each in (array, y))
    return array, y


def _bounds(interval: Data) -> Array:
    interval = _numbers(interval, "interval")
    if interval.shape[:1] != (2,):
        raise ValueError(
            f"interval must have shape (2, m), lower then upper, not {interval.shape}."
        )
    return interval


def _score(function: Callable[..., T]) -> Callable[..., T]:
    """Run a score in NumPy unless it is traced, since that sorts far faster than XLA does on CPU."""
    either = on_host_if_concrete(function)
    return lambda *args, **static: devices.place(either(*args, **static), None)


def crps(draws: Data, y: Data, *, upper: Data = None) -> Float[Array, " m"]:
    """The continuous ranked probability score, E|Y − y| − E|Y − Y′| / 2, of each column of draws.

    Args:
        draws: Predictive draws, (draws, m).
        y: The observed values, (m,).
        upper: For censored rows, which lie between y and this. Only the predicted chance outside
            that interval counts, so the score favours a fit that puts too much inside it; to
            compare fits, use `log_prob`.

    Returns:
        The score of each row, (m,), in the units of y. Lower is better.
    """
    checks.warn_if_shuffled(upper, y, "upper")
    draws, y = _aligned(draws, "draws", y, 1)
    if upper is not None:
        upper = _aligned(upper, "upper", y, 0)[0].astype(y.dtype)
        require_ordered(y, upper)
    return _crps(draws, y, upper)


@_score
def _crps(draws: Array, y: Array, upper: Array | None) -> Array:
    nearest = y if upper is None else xp.clip(draws, y, upper)
    errors, count = xp.sort(draws - nearest, axis=0, stable=False), len(draws)
    rank = xp.arange(count, dtype=errors.dtype).reshape(-1, *[1] * (errors.ndim - 1))
    level = (rank + 0.5) / count
    return 2 * xp.mean(errors * ((errors > 0) - level), axis=0)


def interval_width(interval: Data) -> Float[Array, ""]:
    """The mean width of intervals.

    Args:
        interval: Lower and upper ends, (2, m).

    Returns:
        One number.
    """
    return _width(_bounds(interval))


@_score
def _width(interval: Array) -> Array:
    return (interval[1] - interval[0]).mean()


def coverage(interval: Data, y: Data) -> Float[Array, ""]:
    """The share of y inside closed intervals.

    Args:
        interval: Lower and upper ends, (2, m).
        y: The observed values, (m,).

    Returns:
        One number.
    """
    _bounds(interval)
    return _coverage(*_aligned(interval, "interval", y, 1))


@_score
def _coverage(interval: Array, y: Array) -> Array:
    inside = (interval[0] <= y) & (y <= interval[1])
    missing = xp.isnan(interval).any(axis=0) | xp.isnan(y)
    return xp.where(missing, np.nan, inside.astype(y.dtype)).mean()


def check_loss(quantile: Data, y: Data, tau: float) -> Float[Array, " m"]:
    """ρ_τ(y − quantile) for each row.

    Args:
        quantile: The predicted τ-th quantiles, (m,).
        y: The observed values, (m,).
        tau: The quantile, strictly between 0 and 1.

    Returns:
        The loss of each row, (m,). Lower is better.
    """
    quantile, y = _aligned(quantile, "quantile", y, 0)
    return _check_loss(quantile, y, checks.as_scalar(tau, "tau", y.dtype, upper=1))


@_score
def _check_loss(quantile: Array, y: Array, tau: Array) -> Array:
    return (y - quantile) * (tau - (y < quantile))


def pit(
    key: Seed, fit: Posterior, X: Data, y: Data, *, upper: Data = None, entry: Data = None
) -> Float[Array, " m"]:
    """The probability integral transform of y, drawn uniformly within an atom.

    It is uniform on (0, 1) when the predictions are calibrated.

    Args:
        key: A JAX key of either kind, or an int.
        fit: A `Posterior`.
        X: Covariates, (m, p).
        y: The observed values, (m,).
        upper: Upper ends of censored rows, (m,), which are drawn within their intervals.
        entry: For delayed entry, (m,). Each row's chances are then given that y lies above this.

    Returns:
        An array (m,).
    """
    return _between(randomness.as_key(key), *pit_range(fit, X, y, upper, entry))


def pit_range(
    fit: Posterior, X: Data, y: Data, upper: Data = None, entry: Data = None
) -> tuple[Array, Array]:
    """The predictive chance below each row's value or interval, and that up to its top."""
    checks.warn_if_shuffled(upper, y, "upper")
    # Only the first call is given the labels of y, so that they draw one warning.
    cdf = fit._cdf if entry is None else functools.partial(fit._cdf, entry=entry)
    below, y = cdf(X, y, strict=True), checks.as_vector(y, "y")
    if upper is None:
        return below, cdf(X, y)
    upper = checks.as_vector(upper, "upper")
    checks.require_same_rows(upper, "upper", y, "y")
    require_ordered(y, upper)
    return namespace(y, upper, below).where(y == upper, below, cdf(X, y)), cdf(X, upper)


@_score
def _between(key: Key, below: Array, up_to: Array) -> Array:
    u = randomness.uniform(randomness.stream(key, "pit"), below.shape, below.dtype)
    return below + u * (up_to - below)


def hpd_interval(draws: Data, level: float = 0.95) -> Float[Array, "2 ..."]:
    """The shortest interval that holds `level` of the draws, for each column.

    Args:
        draws: An array (draws, …).
        level: Strictly between 0 and 1.

    Returns:
        Lower and upper ends, (2, …).
    """
    draws = _numbers(draws, "draws")
    if not draws.ndim or not len(draws):
        raise ValueError(
            f"draws has shape {draws.shape}; pass at least one draw on the first axis."
        )
    return _hpd_interval(draws, span=_span(len(draws), level))


def _span(count: int, level: float) -> int:
    share = float(checks.as_scalar(level, "level", float, upper=1))
    return min(math.floor(round(share * count, _COUNT_DIGITS)), count - 1)


def _shortest(draws: Array, *, span: int) -> Array:
    ordered = xp.sort(draws, axis=0, stable=False)
    start = xp.argmin(ordered[span:] - ordered[: len(ordered) - span], axis=0)[None]
    return xp.take_along_axis(ordered, xp.concatenate([start, start + span]), axis=0)


_hpd_interval = _score(_shortest)


def selection_rates(draws: Data, truth: Data, level: float = 0.95) -> tuple[Array, Array]:
    """The true positive and true negative rates of selecting slopes whose HPD interval excludes 0.

    Args:
        draws: Of the slopes, (draws, p).
        truth: The true slopes, (p,).
        level: Of the intervals.

    Returns:
        The two rates.
    """
    draws, truth = _aligned(draws, "draws", truth, 1)
    return _selection_rates(draws, truth, span=_span(len(draws), level))


@_score
def _selection_rates(draws: Array, truth: Array, *, span: int) -> tuple[Array, Array]:
    lower, upper = _shortest(draws, span=span)
    selected = ((lower > 0) | (upper < 0)).astype(lower.dtype)
    selected = xp.where(xp.isnan(lower + upper), np.nan, selected)

    def rate(hits: Array, among: Array) -> Array:
        return xp.where(among, hits, 0).sum() / among.sum().astype(hits.dtype)

    return rate(selected, truth != 0), rate(1 - selected, truth == 0)

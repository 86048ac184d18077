"""Scores of predictions and of variable selection. Draws are on the first axis."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sebr_jax.core import checks, randomness
from sebr_jax.core.tracing import is_traced
from sebr_jax.core.typing import Array, Data, Float, Seed
from sebr_jax.posterior import Posterior


def _numbers(values: Data, name: str) -> Array:
    array = checks.as_numbers(values, name)
    checks.require(array == array, array, name, "Drop the missing values before scoring.")
    return jnp.asarray(array, checks.working_dtype(array))


def _aligned(values: Data, name: str, y: Data, leading: int) -> tuple[Array, Array]:
    """Shapes must match exactly: broadcasting a column against a row would score every pair."""
    array, y = _numbers(values, name), _numbers(y, "y")
    if array.shape[leading:] != y.shape:
        raise ValueError(f"{name} has shape {array.shape}, which does not end in y's, {y.shape}.")
    return array, y


def _bounds(interval: Data) -> Array:
    interval = _numbers(interval, "interval")
    if interval.shape[:1] != (2,):
        raise ValueError(
            f"interval must have shape (2, m), lower then upper, not {interval.shape}."
        )
    return interval


def _sorted(draws: Array) -> Array:
    if is_traced(draws) or jax.default_backend() != "cpu":
        return jnp.sort(draws, axis=0, stable=False)
    return jnp.asarray(np.sort(draws, axis=0))  # many times faster than XLA's sort on CPU


def crps(draws: Data, y: Data) -> Float[Array, " m"]:
    """The continuous ranked probability score, E|Y − y| − E|Y − Y′| / 2, of each column of draws."""
    draws, y = _aligned(draws, "draws", y, 1)
    errors, count = _sorted(draws - y), len(draws)
    level = (jnp.arange(count, dtype=errors.dtype).reshape(-1, *[1] * y.ndim) + 0.5) / count
    return 2 * jnp.mean(errors * ((errors > 0) - level), axis=0)


def interval_width(interval: Data) -> Float[Array, ""]:
    """The mean width of intervals of shape (2, m)."""
    return jnp.diff(_bounds(interval), axis=0).mean()


def coverage(interval: Data, y: Data) -> Float[Array, ""]:
    """The share of y inside closed intervals of shape (2, m)."""
    interval, y = _aligned(_bounds(interval), "interval", y, 1)
    inside = (interval[0] <= y) & (y <= interval[1])
    return jnp.where(
        jnp.isnan(interval).any(axis=0) | jnp.isnan(y), jnp.nan, inside.astype(y.dtype)
    ).mean()


def check_loss(quantile: Data, y: Data, tau: float) -> Float[Array, " m"]:
    """ρ_τ(y − quantile) for each row."""
    quantile, y = _aligned(quantile, "quantile", y, 0)
    return (y - quantile) * (checks.as_scalar(tau, "tau", y.dtype, upper=1) - (y < quantile))


def pit(key: Seed, fit: Posterior, X: Data, y: Data) -> Float[Array, " m"]:
    """The probability integral transform of y, drawn uniformly within an atom.

    It is uniform on (0, 1) when the predictions are calibrated.
    """
    below, up_to = fit.cdf(X, y, strict=True), fit.cdf(X, y)
    key = randomness.stream(randomness.as_key(key), "pit")
    return below + randomness.uniform(key, below.shape, below.dtype) * (up_to - below)


def hpd_interval(draws: Data, level: float = 0.95) -> Float[Array, "2 ..."]:
    """The shortest interval that holds `level` of the draws, for each column."""
    ordered: Any = _sorted(_numbers(draws, "draws"))
    count, share = len(ordered), float(checks.as_scalar(level, "level", float, upper=1))
    span = min(math.floor(round(share * count, 6)), count - 1)
    start = jnp.argmin(ordered[span:] - ordered[: count - span], axis=0)[None]
    return jnp.take_along_axis(ordered, jnp.concatenate([start, start + span]), axis=0)


def selection_rates(draws: Data, truth: Data, level: float = 0.95) -> tuple[Array, Array]:
    """The true positive and true negative rates of selecting slopes whose HPD interval excludes 0."""
    draws, truth = _aligned(draws, "draws", truth, 1)
    lower, upper = hpd_interval(draws, level)
    selected = jnp.where(
        jnp.isnan(lower + upper), jnp.nan, ((lower > 0) | (upper < 0)).astype(lower.dtype)
    )
    return jnp.mean(selected, where=truth != 0), jnp.mean(1 - selected, where=truth == 0)

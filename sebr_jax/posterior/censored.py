"""Score a row that is an interval, and say when a prediction rests on a tail that no row reached."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sebr_jax.core import checks, special
from sebr_jax.core.tracing import is_traced, xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.posterior import predictive
from sebr_jax.posterior.law import Block, Law
from sebr_jax.posterior.streaming import Method, run

_MOST_UNSEEN = 0.01
"""A mean gets a warning if more than this chance lies in a tail that no row reached,
since a long tail multiplies its part in the mean."""
_SIDES = "below", "above"
_SAFE_SUMMARY = (
    "P(Y ≤ y) within that range, or effect(of=('restricted_mean', t)), needs no such tail."
)


def _each_log_prob(block: Block, _: None, y: Array, upper: Array) -> Float[Array, "draws m"]:
    def edge(end: Array) -> Array:
        z = block.transformation.forward(xp.where(xp.isinf(end), 0, end)).upper
        return predictive.standardized(block, xp.where(xp.isinf(end), end, z))

    exact = predictive.each_log_prob(block, None, xp.where(y == upper, y, 0))
    between = predictive.log_mass(block.noise, edge(y), edge(upper)).T
    return xp.where(y == upper, exact, xp.where(y < upper, between, np.nan))


def _log_prob(block: Block, _: None, y: Array, upper: Array) -> Float[Array, " m"]:
    return special.log_mean_exp(_each_log_prob(block, None, y, upper).T, axis=1)


def log_prob(law: Law, features: Array, y: Array, upper: Array, *, per_draw: bool) -> Array:
    method = Method(_each_log_prob if per_draw else _log_prob, predictive.FEW_IMAGES)
    return run(method, law, features, y, upper)


def share_inside(below: Any, up_to: Any, level: float) -> Any:
    """Of each row's range of the PIT, the part that the central interval of this level holds."""
    low, high = checks.interval_ends(level)
    overlap = np.clip(up_to, low, high) - np.clip(below, low, high)
    wide = up_to > below
    return np.where(
        wide, overlap / np.where(wide, up_to - below, 1), (low <= below) & (below <= high)
    )


def require_ordered(y: Any, upper: Any) -> None:
    checks.require(y <= upper, y, "y", "That is above `upper`, the row's other end.")


def warn_of_quantiles(seen: Any, values: Array, per_draw: bool) -> None:
    """Warn of quantiles beyond `seen`, the range that censored rows reach; it is None without them."""
    if seen is None or is_traced(seen, values):
        return
    typical = np.median(values, axis=0) if per_draw else np.asarray(values)
    for beyond, side, end in zip((typical < seen[0], typical > seen[1]), _SIDES, seen, strict=True):
        if beyond.any():
            checks.warn(
                f"In {beyond.any(axis=0).sum():,} of {beyond.shape[1]:,} rows, a quantile lies "
                f"{side} {end:.6g}, past which the data are censored. It rests on an assumed tail. "
                + _SAFE_SUMMARY
            )


def warn_of_chances(seen: Any, y: Any) -> None:
    """The same for P(Y ≤ y) at a finite y."""
    if seen is None or is_traced(seen, y):
        return
    y, seen = np.asarray(y).astype(seen.dtype), np.asarray(seen)
    for beyond, side, end in zip((y < seen[0], y > seen[1]), _SIDES, seen, strict=True):
        if (beyond & np.isfinite(y)).any():
            checks.warn(
                f"A chance is asked for at a y {side} {end:.6g}, past which the data are censored. "
                f"It rests on an assumed tail. {_SAFE_SUMMARY}"
            )


def warn_of_mean(seen: Any, support: Any, limit: Any, cdf: Callable[[Any], Array]) -> None:
    """Warn if a mean rests on a tail beyond the range seen, which no bound or `limit` cuts off."""
    unbounded = np.isinf(support[0]), np.isinf(support[1]) and limit > seen[1]
    for side, end, is_open in zip(_SIDES, seen, unbounded, strict=True):
        if not is_open or np.isinf(end):
            continue
        below = cdf(end)
        if is_traced(below):
            return
        chance = np.asarray(below) if side == _SIDES[0] else 1 - np.asarray(below)
        if (count := (chance > _MOST_UNSEEN).sum()) > 0:
            checks.warn(
                f"In {count:,} of {len(chance):,} rows, the mean rests on an assumed tail: up to "
                f"{np.nanmax(chance):.0%} of the chance lies {side} {end:.6g}, past which the data "
                f"are censored. {_SAFE_SUMMARY}"
            )

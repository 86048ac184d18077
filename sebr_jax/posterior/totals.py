"""Each draw's weighted sum of a member over many concrete rows."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from sebr_jax.core.batching import pad_rows
from sebr_jax.core.tracing import compiled, in_numpy, xp
from sebr_jax.core.typing import Array, Bool, Float
from sebr_jax.posterior import means
from sebr_jax.posterior.fit import Posterior
from sebr_jax.posterior.law import Predictor
from sebr_jax.posterior.predictive import FEW_IMAGES

Total = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From X and the weights of its rows, to an array (draws,)."""

_HELD = 2**23
"""Rows times draws that are held at once, 64 MB."""
_SUMMED = 2**19
"""The same in a compiled sum: enough rows that each draw's table is read many times in a run."""


def _blocks(num_rows: int, size: int) -> list[slice]:
    return [slice(start, start + size) for start in range(0, num_rows, size)]


def total_of(member: Callable[[np.ndarray], Any], num_draws: int) -> Total:
    """For a member that gives (draws, rows)."""

    def total(X: np.ndarray, weights: np.ndarray) -> np.ndarray:
        blocks = _blocks(len(X), max(_HELD // num_draws, 1))
        return sum((np.asarray(member(X[b])) @ weights[b] for b in blocks), np.zeros(num_draws))

    return total


def total_of_means(fit: Posterior, limit: float) -> Total:
    """For E[min(Y, limit) | x]. Where that has a table, one serves all calls."""
    directly = total_of(lambda X: fit._restricted_mean(X, limit, per_draw=True), fit.num_draws)
    law = fit._law
    if not (means.has_table(law) and law.predictor.portable and law.ok):
        return directly
    table = in_numpy(means.tabulate, law.transformation, np.asarray(limit, fit.theta.dtype))

    def total(X: np.ndarray, weights: np.ndarray) -> np.ndarray:
        fit._warn_of_tail(X, limit)
        features = np.asarray(fit._features(X))
        if len(X) * fit.num_draws <= FEW_IMAGES:
            sums, outside = in_numpy(_from_table, law.predictor, table, features, weights)
        else:
            sums, outside = _block_by_block(law.predictor, table, features, weights)
        return np.asarray(sums) + directly(X[outside], weights[outside])

    return total


def _from_table(
    predictor: Predictor, table: means.Table, features: Array, weights: Any
) -> tuple[Float[Array, " draws"], Bool[Array, " m"]]:
    """The sum over the rows that the table serves, and the rows that it does not."""
    departures, outside = means.read(predictor.locate(features)[0], table)
    weights = weights * ~outside
    sums = weights @ xp.where(xp.isnan(departures), 0, departures)
    return sums + table.capped.stairs.typical * weights.sum(), outside


_compiled = compiled(_from_table)


def _block_by_block(
    predictor: Predictor, table: means.Table, features: np.ndarray, weights: np.ndarray
) -> tuple[Any, Any]:
    predictor, table = jax.device_put((predictor, table))
    size = max(_SUMMED // predictor.num_draws, 1)
    parts = [
        _compiled(
            predictor,
            table,
            pad_rows(features[block], size),
            np.pad(weights[block], (0, size - len(weights[block]))),
        )
        for block in _blocks(len(features), size)
    ]
    sums, outside = zip(*parts, strict=True)
    return np.sum(sums, axis=0), np.concatenate(outside)[: len(features)]

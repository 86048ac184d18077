"""Each draw's weighted sums of a method over many concrete rows, a block of them at a time."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.linalg import block_diag

from sebr_jax.core.batching import pad_rows
from sebr_jax.core.tracing import compiled, in_numpy
from sebr_jax.core.typing import Array, Bool, Float, Tree
from sebr_jax.posterior import means
from sebr_jax.posterior.law import Predictor
from sebr_jax.posterior.predictive import FEW_IMAGES

_HELD = 2**23
"""At most this many values, rows times draws, are held at once; they take 64 MB."""
_READ = 2**19
"""A table is read for this many rows times draws at once: enough rows that each draw's part of
it is read many times in a run."""
_SHARED = 512
"""Small parts share a call of up to this many rows, since a call itself costs about as much as they do."""
_FEW_BEYOND = 8
"""Up to this many rows beyond the table get their own quadratures, about as quick as making a wider one."""


class Totals(NamedTuple):
    sums: np.ndarray
    """Over the rows, for each set of weights: (*sets, draws)."""
    means: np.ndarray
    """Over the draws: (rows,)."""


Total = Callable[[np.ndarray, np.ndarray], Totals]
"""A total maps X and the weights of its rows, of shape (*sets, rows), to their `Totals`."""
_Parts = Iterator[tuple[Any, np.ndarray]]
"""Each part is some of the rows, with their values as (rows, draws)."""


def _blocks(num_rows: int, size: int) -> list[slice]:
    return [slice(start, start + size) for start in range(0, num_rows, size)]


def _summed(parts: _Parts, weights: np.ndarray, num_draws: int) -> Totals:
    sums, row_means = np.zeros((*weights.shape[:-1], num_draws)), np.zeros(weights.shape[-1])
    shares = np.full(num_draws, 1 / num_draws)
    for rows, values in parts:
        sums += weights[..., rows] @ values
        row_means[rows] = values @ shares
    return Totals(sums, row_means)


def total_of(method: Callable[[np.ndarray], Any], num_draws: int) -> Total:
    """For a method that gives (draws, rows)."""

    def total(X: np.ndarray, weights: np.ndarray) -> Totals:
        blocks = _blocks(len(X), max(_HELD // num_draws, 1))
        return _summed(((b, np.asarray(method(X[b])).T) for b in blocks), weights, num_draws)

    return total


def totals_by_part(
    total: Total, X: np.ndarray, parts: Iterable[tuple[np.ndarray, np.ndarray]]
) -> Iterator[Totals]:
    """total(X[rows], weights) for each part's rows and its (sets, rows) weights."""

    def together(batch: list[tuple[np.ndarray, np.ndarray]]) -> Iterator[Totals]:
        rows, weights = zip(*batch, strict=True)
        sums, means = total(
            X[np.concatenate(rows)], block_diag(*weights) if len(batch) > 1 else weights[0]
        )
        set_ends, row_ends = np.cumsum([each.shape for each in weights], axis=0)[:-1].T
        return map(Totals, np.split(sums, set_ends), np.split(means, row_ends))

    batch: list[tuple[np.ndarray, np.ndarray]] = []
    for part in parts:
        if batch and sum(len(rows) for rows, _ in [*batch, part]) > _SHARED:
            yield from together(batch)
            batch = []
        batch.append(part)
    yield from together(batch)


def total_of_means(fit: Tree, limit: float) -> Total:
    """For E[min(Y, limit) | x]. Where that has a table, one serves all calls."""
    directly = total_of(lambda X: fit._restricted_mean(X, limit, per_draw=True), fit.num_draws)
    law = fit._law
    if not (means.has_table(law) and law.predictor.portable and law.ok):
        return directly
    arguments = law.transformation, law.noise, np.asarray(limit, fit.theta.dtype)
    table = in_numpy(means.tabulate, *arguments)
    wide_table = functools.cache(lambda: in_numpy(means.tabulate_widely, *arguments))

    def beyond(X: np.ndarray, weights: np.ndarray) -> Totals:
        if len(X) <= _FEW_BEYOND:
            return directly(X, weights)
        return _total_by_table(fit, wide_table(), X, weights, directly)

    def total(X: np.ndarray, weights: np.ndarray) -> Totals:
        fit._warn_of_tail(limit, functools.partial(fit._cdf, X))
        return _total_by_table(fit, table, X, weights, beyond)

    return total


def _total_by_table(
    fit: Tree, table: means.Table, X: np.ndarray, weights: np.ndarray, otherwise: Total
) -> Totals:
    outside = np.zeros(len(X), bool)

    def served() -> _Parts:
        for rows, values, beyond in _readings(fit._law.predictor, table, fit._features(X)):
            outside[rows] = beyond
            yield rows, np.where(beyond[:, None], 0, values) if beyond.any() else values

    sums, row_means = _summed(served(), weights, fit.num_draws)
    others = otherwise(X[outside], weights[..., outside])
    row_means[outside] = others.means
    return Totals(sums + others.sums, row_means)


def _from_table(
    predictor: Predictor, table: means.Table, features: Array
) -> tuple[Float[Array, "m draws"], Bool[Array, " m"]]:
    """Each row's mean in each draw, and the rows that the table does not serve."""
    departures, outside = means.read(predictor.locate(features)[0], table)
    return table.capped.stairs.typical + departures, outside


_compiled = compiled(_from_table)


def _readings(predictor: Predictor, table: means.Table, features: Any) -> Iterator[tuple[Any, ...]]:
    """Each block's rows, with what `_from_table` gives for them. Few rows compile nothing."""
    features = np.asarray(features)
    if len(features) * predictor.num_draws <= FEW_IMAGES:
        yield slice(None), *in_numpy(_from_table, predictor, table, features)
        return
    predictor, table = jax.device_put((predictor, table))
    size = max(_READ // predictor.num_draws, 1)
    for rows in _blocks(len(features), size):
        found = _compiled(predictor, table, pad_rows(features[rows], size))
        yield rows, *(np.asarray(each)[: len(features[rows])] for each in found)

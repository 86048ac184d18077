"""The covariates on a scale that a few far rows cannot set, for the prior of the pilot."""

from typing import NamedTuple

import numpy as np

from sebr_jax.core import flow, linalg, special
from sebr_jax.core.batching import by_column, by_rows, reduce_rows
from sebr_jax.core.columns import gram_root
from sebr_jax.core.sums import column_medians
from sebr_jax.core.tracing import widen, xp
from sebr_jax.core.typing import Array, Bool, Float
from sebr_jax.transform.censoring import Censoring
from sebr_jax.transform.response import Response
from sebr_jax.transform.thinning import Thinned

_CAP = 5.0
"""In median absolute deviations, or 3.4 sd: normal columns are all but untouched."""


class Tamed(NamedTuple):
    X: Float[Array, "n p"]
    """In coordinates in which the rows, once the far ones are pulled in, have unit covariance."""
    pull: Float[Array, " m"]
    """The factor that pulls each row in; on large data, each of the thinned rows."""
    root: Float[Array, "p p"]
    """X @ root gives the columns themselves, over their median absolute deviations."""
    inverse_root: Float[Array, "p p"]
    empty: Float[Array, "p p"]
    """The projection on the directions in which no row varies."""


def tame(
    columns: Float[Array, "n p"], response: Response, few: Thinned | None, slack: float
) -> Tamed:
    """A direction with less than `slack` of the columns' variance counts as empty."""
    weighting, p = response.weighting, columns.shape[1]
    sample = widen(columns if few is None else few.take(columns))
    weight = (weighting if few is None else few.weighting).weight[:, None]
    median = column_medians(sample, weight)
    distance = xp.abs(sample - median)
    # Among the rows that differ from the median, so that a mostly constant column has a scale.
    scale = column_medians(distance, weight * (distance > 0))
    varies = reduce_rows(lambda X: (columns[0] != X).any(axis=0), (columns,), p, xp.logical_or)
    scale = xp.where(scale > 0, scale, _rare_scale(columns, median, varies & (scale == 0)))

    def scaled(X: Array) -> Array:
        return (by_column(X) - median) / scale

    def pull_of(distances: Array) -> Array:
        return _CAP / xp.maximum(xp.abs(distances).max(axis=1), _CAP)

    def with_constant(X: Array) -> Array:
        distances = scaled(X)
        return xp.vstack([xp.ones_like(distances[:, 0]), distances.T * pull_of(distances)]).T

    pull = pull_of(scaled(sample))
    floor = xp.where(varies, slack, 1).astype(pull.dtype)
    share = weighting.weight / weighting.total
    # What the constant leaves of the triangle is that of the centred columns.
    root = gram_root(with_constant, (columns,), share, xp.pad(floor, (1, 0)))[1:, 1:]
    inverse_root = linalg.inverse(root)
    stored = pull.dtype if few is None else columns.dtype  # large data keep the fit's precision
    X = by_rows(lambda X: (scaled(X) @ inverse_root).astype(stored), (columns,), p)
    return Tamed(X, pull, root, inverse_root, empty=(inverse_root.T * floor) @ inverse_root)


def _rare_scale(columns: Array, median: Array, unseen: Bool[Array, " p"]) -> Float[Array, " p"]:
    """The farthest value, for a column that varies only in rows that thinning left out; else 1."""

    def farthest(ones: Array) -> Array:
        return xp.where(unseen, xp.abs(columns - median).max(axis=0), ones)

    return flow.if_any(unseen, farthest, xp.ones_like(median))


def separating_columns(
    columns: Float[Array, "n p"], response: Response, few: Thinned | None
) -> Bool[Array, " p"]:
    """Those that never fall, or never rise, from one value of y to the next."""

    def among(rows: Array, present: Array) -> Array:
        X, value = columns[rows], response.bounds.lower[rows]
        both = xp.concatenate([X, -X], axis=1)
        if response.censored is not None:
            return _ordered_where_known(both, present, response.censored.sets, rows)
        highest = special.running_max(xp.where(present[:, None], both, -np.inf))
        lowest = -special.running_max(xp.where(present[:, None], -both, -np.inf)[::-1])[::-1]
        ordered = ((highest[:-1] <= lowest[1:]) | (value[1:] == value[:-1])[:, None]).all(axis=0)
        return ordered.reshape(2, -1).any(axis=0)

    def among_all(suspects: Array) -> Array:
        varies = (columns != columns[0]).any(axis=0)
        return suspects & varies & among(response.order, response.weighting.present[response.order])

    if few is None:
        return among_all(xp.ones(columns.shape[1], bool))
    suspects = among(few.rows, response.weighting.present[few.rows])
    return flow.if_any(suspects, among_all, suspects)


def _ordered_where_known(both: Array, present: Array, sets: Censoring, rows: Array) -> Array:
    """For censored rows: whether no row has a smaller x than one that lies wholly below it."""
    order = xp.argsort(sets.past[rows])
    highest = special.running_max(xp.where(present[:, None], both, -np.inf)[order])
    below = xp.searchsorted(sets.past[rows][order], sets.first[rows], side="right")
    ordered = (highest[below - 1] <= both) | ((below == 0) | ~present)[:, None]
    return ordered.all(axis=0).reshape(2, -1).any(axis=0)

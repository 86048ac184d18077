"""The covariates on a scale that a few far rows cannot set, for the prior of the pilot."""

from typing import NamedTuple

import numpy as np

from sebr_jax.core import flow, linalg, special
from sebr_jax.core.batching import by_rows, reduce_rows
from sebr_jax.core.columns import gram_root
from sebr_jax.core.sums import weighted_quantile
from sebr_jax.core.tracing import widen, xp
from sebr_jax.core.typing import Array, Bool, Float
from sebr_jax.core.workarounds import product
from sebr_jax.transform.response import Response
from sebr_jax.transform.thinning import Thinned

_CAP = 5.0
"""In median absolute deviations, or 3.4 sd: normal columns are all but untouched."""


class Tamed(NamedTuple):
    X: Float[Array, "n p"]
    """In coordinates in which the rows, once the far ones are pulled in, have unit covariance."""
    pull: Float[Array, " n"]
    """The factor that pulls each row in."""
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
    median = weighted_quantile(sample, weight, 0.5)
    distance = xp.abs(sample - median)
    farthest = reduce_rows(lambda X: xp.abs(X - median).max(axis=0), (columns,), p, xp.maximum)
    # Among the rows that differ from the median, so that a mostly constant column has a scale.
    scale = weighted_quantile(distance, weight * (distance > 0), 0.5)
    scale = xp.where(scale > 0, scale, xp.where(farthest > 0, farthest, 1))

    def scaled(X: Array) -> Array:
        return (X - median) / scale

    pull = by_rows(lambda X: _CAP / xp.maximum(xp.abs(scaled(X)).max(axis=1), _CAP), (columns,), p)
    share = weighting.weight / weighting.total
    mean = reduce_rows(lambda X, amount: amount @ scaled(X), (columns, share * pull), p)
    floor = xp.where(farthest > 0, slack, 1).astype(mean.dtype)
    root = gram_root(
        lambda X, pull: scaled(X) * pull[:, None] - mean, (columns, pull), share, floor
    )
    inverse_root = linalg.inverse(root)
    X = by_rows(lambda X: product(scaled(X), inverse_root), (columns,), p)
    return Tamed(X, pull, root, inverse_root, empty=(inverse_root.T * floor) @ inverse_root)


def separating_columns(
    columns: Float[Array, "n p"], response: Response, few: Thinned | None
) -> Bool[Array, " p"]:
    """Those that never fall, or never rise, from one value of y to the next."""

    def among(rows: Array, present: Array) -> Array:
        X, value = columns[rows], response.bounds.lower[rows]
        both = xp.concatenate([X, -X], axis=1)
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

"""The covariates on a scale that a few far rows cannot set, for the prior of the pilot."""

from typing import NamedTuple

import numpy as np

from sebr_jax.core import flow
from sebr_jax.core.batching import by_column, by_rows, reduce_rows
from sebr_jax.core.columns import whitening_of
from sebr_jax.core.scans import padded
from sebr_jax.core.sums import column_quantiles
from sebr_jax.core.tracing import widen, xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.core.weighting import Weighting
from sebr_jax.transform.response.thinning import Thinned

_CAP = 5.0
"""Rows are moved in to this many median absolute deviations (3.4 sd), which barely alters a normal column."""
_SHARES, _LEAST_SCALE = np.array([[[0.5]], [[0.75]]], np.float32), 0.25
"""A column's scale is its median deviation, but at least this share of the deviations' upper
quartile (a normal's is 0.59). Half of a spline's column may be zeros, and its median a hair above them."""


class Winsorized(NamedTuple):
    X: Float[Array, "n p"]
    """The rows as they are, in coordinates in which the winsorized rows have unit covariance."""
    factor: Float[Array, " m"]
    """What winsorizing multiplies each row by; on large data, each of the thinned rows."""
    whitening: Float[Array, "p p"]
    scale: Float[Array, " p"]
    """X is that map of the columns over these, their median absolute deviations."""
    empty: Float[Array, "p p"]
    """The projection on the directions in which no row varies."""


def winsorize(
    columns: Float[Array, "n p"], weighting: Weighting, few: Thinned, slack: float
) -> Winsorized:
    """Whiten the columns as if every far row were moved in toward the medians.

    A direction with less than `slack` of the columns' variance counts as empty.
    """
    p, sample, weight = columns.shape[1], widen(few.take(columns)), few.weighting.weight[:, None]
    median = column_quantiles(sample, weight, 0.5)
    distance = xp.abs(sample - median)
    # Among the rows that differ from the median, so that a mostly constant column has a scale.
    middle, upper = column_quantiles(distance, weight * (distance > 0), _SHARES)
    scale = xp.maximum(middle, upper * _LEAST_SCALE)
    farthest = scale
    if not flow.surely_none(scale == 0):
        # A column may vary only in rows that thinning left out.
        farthest = reduce_rows(
            lambda X: xp.abs(by_column(X) - median).max(axis=0), (columns,), p, xp.maximum
        )
    scale = xp.where(scale > 0, scale, xp.where(farthest > 0, farthest, 1))

    def scaled(X: Array) -> Array:
        return (by_column(X) - median) / scale

    def factor_of(distances: Array) -> Array:
        return _CAP / xp.maximum(xp.abs(distances).max(axis=1), _CAP)

    def with_constant(X: Array) -> Array:
        distances = scaled(X)
        return xp.vstack([xp.ones_like(distances[:, 0]), distances.T * factor_of(distances)]).T

    floor = xp.where(farthest > 0, slack, 1).astype(sample.dtype)
    share = weighting.weight / weighting.total
    # What the constant leaves of the triangle is that of the centred columns.
    whitening = whitening_of(with_constant, (columns,), share, padded(floor, 1, 0))[1:, 1:]
    stored = (
        sample.dtype if few.rows is None else columns.dtype
    )  # large data keep the fit's precision
    X = by_rows(lambda X: (scaled(X) @ whitening).astype(stored), (columns,), p)
    empty = (whitening.T * floor) @ whitening
    return Winsorized(X, factor_of(scaled(sample)), whitening, scale, empty)

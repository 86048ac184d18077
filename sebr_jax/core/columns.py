"""Centre, scale and whiten covariates, in training and again in prediction."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from sebr_jax.core import linalg
from sebr_jax.core.batching import by_column, by_rows, reduce_rows
from sebr_jax.core.checks import Names, column_label
from sebr_jax.core.records import record
from sebr_jax.core.tracing import is_traced, namespace, on_host, on_host_if_concrete, widen, xp
from sebr_jax.core.typing import Array, Bool, Float
from sebr_jax.core.weighting import Weighting, column_sums, gram

_WELL_CONDITIONED = 100
"""While the entries of R⁻¹, for columns of unit length, stay below this, R is found from the Gram matrix,
which in float64 still gives it twelve digits."""
_LEAST_NEW_LENGTH = {"float32": 1e-5, "float64": 1e-7}
"""A column is collinear if the earlier ones leave less than this share of its length."""
_NAMED_WEIGHT = 1e-4
"""The error for collinear columns names only those whose weight in the combination exceeds this."""


@record
class Columns:
    """The map x ↦ ((x − center) / scale) @ whitening.

    `center` and `whitening` each hold a value and its rounding error, so that a float32 fit
    still encodes Unix times and nearly collinear columns to almost float64 accuracy.
    A column of ones is set aside: it is not `active`, and encodes as zero.
    """

    center: Float[Array, "2 p"]
    scale: Float[Array, " p"]
    active: Bool[Array, " p"]
    whitening: Float[Array, "2 p p"] | None = None

    @property
    def num_inputs(self) -> int:
        return len(self.scale)

    @property
    def unwhitened(self) -> "Columns":
        return dataclasses.replace(self, whitening=None)

    def encode(self, X: Any) -> Float[Array, "rows p"]:
        dtype = self.scale.dtype
        if is_traced(self) and not is_traced(X):
            # A traced fit cannot centre X on the host, so X goes along with its rounding error.
            leading = X.astype(dtype)
            return _encode(self, leading, (widen(X) - leading).astype(dtype), dtype=dtype)
        return _encode(self, X, dtype=dtype)

    def slopes(self, coefficients: Float[Array, "draws p"]) -> tuple[Array, Array]:
        """θ in the units of X, and xᵀθ at the centre of X."""
        if self.whitening is not None:
            coefficients = coefficients @ self.whitening[0].T
        theta = coefficients * self.active / self.scale
        return theta, theta @ self.center[0]


def _standardized(columns: Columns, X: Any, error: Any = None) -> Any:
    low_digits = -columns.center[1] if error is None else error - columns.center[1]
    return ((by_column(X) - columns.center[0]) + low_digits) * (
        columns.active / widen(columns.scale)
    )


@on_host_if_concrete
def _encode(columns: Columns, X: Any, error: Any = None, *, dtype: Any) -> Any:
    def block(X: Any, error: Any) -> Any:
        encoded = _standardized(columns, X, error)
        if columns.whitening is not None:
            encoded = encoded @ widen(columns.whitening).sum(axis=0)
        return encoded.astype(dtype)

    return by_rows(block, (X, error), X.shape[1])


@on_host_if_concrete
def _moments(X: Any, weighting: Weighting, *, dtype: Any) -> tuple[Columns, Any]:
    """The columns' map, and which of them the precision can hold."""
    share = weighting.weight / weighting.total
    first = widen(X[0])

    def extent(X: Any, share: Any) -> tuple[Any, Any]:
        departures = by_column(X) - first
        return column_sums(share, departures), xp.abs(departures).max(axis=0)

    def join(a: Any, b: Any) -> tuple[Any, Any]:
        return a[0] + b[0], xp.maximum(a[1], b[1])

    offset, largest = reduce_rows(extent, (X, share), X.shape[1], join)
    leading, active = (first + offset).astype(dtype), largest != 0
    largest = xp.where(active, largest, 1)  # dividing by it keeps the squares in range

    def about_leading(X: Any, share: Any) -> tuple[Any, Any]:
        departures = (by_column(X) - leading) / largest
        return column_sums(share, departures), column_sums(share, departures * departures)

    mean, square = reduce_rows(about_leading, (X, share), X.shape[1])
    error = (mean * largest).astype(dtype)
    scale = xp.where(active, largest * xp.sqrt(square - mean * mean), 1)
    columns = Columns(center=xp.stack([leading, error]), scale=scale.astype(dtype), active=active)
    return columns, xp.isfinite(columns.scale) & (columns.scale >= np.finfo(dtype).tiny)


def standardize(
    X: Any, weighting: Weighting, dtype: Any, names: Names, name: str = "X"
) -> tuple[Columns, Any]:
    """Columns with mean 0 and variance 1, and whether X allows it."""
    columns, in_range = _moments(X, weighting, dtype=dtype)
    usable = columns.active | (X[0] == 1)
    if not is_traced(columns):
        if not usable.all():
            raise ValueError(
                f"Column {column_label(int(usable.argmin()), names)} of {name} is constant, so it "
                "is collinear with the intercept that every model has. Drop it."
            )
        if not in_range.all():
            raise ValueError(
                f"Column {column_label(int(in_range.argmin()), names)} of {name} is too large or "
                f"too small for {dtype}. Change its units."
            )
    return columns, (usable & in_range).all()


def center_locations(
    points: Any, weighting: Weighting, dtype: Any, each: bool
) -> tuple[Columns, Any]:
    """Centred points of unit spread: in `each` dimension, or overall, which keeps their geometry."""
    columns, in_range = _moments(points, weighting, dtype=dtype)
    arrays = namespace(columns)
    ok = in_range.all() & columns.active.any()
    if not is_traced(columns) and not ok:
        raise ValueError(f"The locations must vary, and by an amount that {dtype} can hold.")
    common = arrays.full_like(columns.scale, (columns.scale * columns.active).max())
    return columns if each else dataclasses.replace(columns, scale=common), ok


def whitening_of(
    make: Callable[..., Any], rows: tuple[Any, ...], share: Any, floor: Float[Array, " p"]
) -> Float[Array, "p p"]:
    """R⁻¹ for the triangle R of RᵀR = Σ share·xxᵀ + diag(floor), where x = make(*rows)."""
    if on_host():
        products = reduce_rows(
            lambda rows, share: gram(make(*rows), share), (rows, share), len(floor)
        )
        R = linalg.cholesky(products + np.diag(floor)).T
        inverse = linalg.inverse(R)
        if np.abs(inverse.T * np.linalg.norm(R, axis=0)).max() < _WELL_CONDITIONED:
            return inverse
    return linalg.inverse_triangle(
        xp.concatenate(
            [make(*rows) * xp.sqrt(share)[:, None], np.eye(len(floor), dtype=bool) * xp.sqrt(floor)]
        )
    )


@on_host_if_concrete
def _whitened(columns: Columns, X: Any, weighting: Weighting) -> tuple[Columns, Any]:
    """The map with its whitening, and R⁻¹ for the columns at unit length."""
    dtype, share = columns.scale.dtype, weighting.weight / weighting.total
    # A column that is set aside gets a 1, which keeps R invertible.
    floor = (~columns.active).astype(share.dtype)
    inverse = whitening_of(lambda X: _standardized(columns, X), (X,), share, floor)
    exact = inverse / xp.sqrt(weighting.total)
    leading = exact.astype(dtype)
    whitening = xp.stack([leading, (exact - leading).astype(dtype)])
    return dataclasses.replace(columns, whitening=whitening), inverse


def _too_many_columns(name: str, p: int, n: float) -> ValueError:
    return ValueError(
        f"{name} has p = {p} columns for n = {n:g} rows, and this model needs "
        "p < n − 1. Drop columns, or use sblm_hs, which allows p > n."
    )


def _collinear(inverse: np.ndarray, last: int, names: Names, name: str) -> ValueError:
    weights = np.abs(inverse[:last, last] / inverse[last, last])
    others = [column_label(int(j), names) for j in np.flatnonzero(weights > _NAMED_WEIGHT)]
    return ValueError(
        f"Columns {', '.join(others)} and {column_label(last, names)} of {name} are collinear "
        "(with the intercept, one is a combination of the others). Drop one of them."
    )


def whiten(
    X: Any, weighting: Weighting, dtype: Any, names: Names, name: str = "X"
) -> tuple[Columns, Any]:
    """Columns that are centred and orthonormal under the weights, and whether X allows it."""
    most_rows = len(X) if weighting.binary else np.inf
    n = most_rows if is_traced(weighting) else float(weighting.total)
    if X.shape[1] >= n - 1:
        p = X.shape[1] if is_traced(X) else int((X != 1).any(axis=0).sum())
        if p >= n - 1:
            raise _too_many_columns(name, p, n)
    columns, ok = standardize(X, weighting, dtype, names, name)
    columns, inverse = _whitened(columns, X, weighting)
    single = X.dtype == np.float32 or inverse.dtype == np.float32
    long_enough = inverse < 1 / _LEAST_NEW_LENGTH["float32" if single else "float64"]
    independent = (long_enough & np.eye(len(inverse), dtype=bool)).any(axis=0)
    if not is_traced(inverse) and not independent.all():
        raise _collinear(inverse, int(independent.argmin()), names, name)
    enough_rows = columns.active.sum() < weighting.total - 1
    return columns, ok & independent.all() & enough_rows

"""Centre, scale and whiten covariates, in training and again in prediction."""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from sebr_jax.core import linalg
from sebr_jax.core.checks import Names, column_label
from sebr_jax.core.records import record
from sebr_jax.core.tracing import is_traced, namespace, on_host_if_concrete, product, widen
from sebr_jax.core.typing import Array, Bool, Float

_HOST_ROWS = 2**14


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

    def encode(self, X: Any) -> Float[Array, "rows p"]:
        dtype = self.scale.dtype
        if is_traced(self) and not is_traced(X):
            # A traced fit cannot centre X on the host, so X goes along with its rounding error.
            leading = X.astype(dtype)
            return _encode(self, leading, (widen(X) - leading).astype(dtype), dtype=dtype)
        if is_traced(X) or len(X) <= _HOST_ROWS:
            return _encode(self, X, dtype=dtype)
        encoded: Any = np.empty(X.shape, dtype)
        for start in range(0, len(X), _HOST_ROWS):
            rows = slice(start, start + _HOST_ROWS)
            encoded[rows] = _encode(self, X[rows], dtype=dtype)
        return encoded

    def slopes(self, coefficients: Float[Array, "draws p"]) -> tuple[Array, Array]:
        """θ in the units of X, and xᵀθ at the centre of X."""
        if self.whitening is not None:
            coefficients = coefficients @ self.whitening[0].T
        theta = coefficients * self.active / self.scale
        return theta, theta @ self.center[0]


def _standardized(columns: Columns, X: Any, error: Any = 0) -> Any:
    return (
        ((widen(X) - columns.center[0]) + (error - columns.center[1]))
        / columns.scale
        * columns.active
    )


@on_host_if_concrete
def _encode(columns: Columns, X: Any, error: Any = 0, *, dtype: Any) -> Any:
    encoded = _standardized(columns, X, error)
    if columns.whitening is not None:
        encoded = product(encoded, widen(columns.whitening).sum(axis=0))
    return encoded.astype(dtype)


@on_host_if_concrete
def _moments(X: Any, *, dtype: Any) -> tuple[Columns, Any]:
    xp, X = namespace(X), widen(X)
    leading = X.mean(axis=0).astype(dtype)
    centered = X - leading
    error = centered.mean(axis=0).astype(dtype)
    centered = centered - error
    active = (X[0] != X).any(axis=0)
    largest = xp.where(active, xp.abs(centered).max(axis=0), 1)  # keeps the squares in range
    scale = xp.where(active, largest * xp.sqrt(((centered / largest) ** 2).mean(axis=0)), 1)
    columns = Columns(xp.stack([leading, error]), scale.astype(dtype), active)
    return columns, xp.isfinite(columns.scale) & (columns.scale >= np.finfo(dtype).tiny)


def standardize(X: Any, dtype: Any, names: Names, name: str = "X") -> tuple[Columns, Any]:
    """Columns with mean 0 and variance 1, and whether X allows it."""
    columns, in_range = _moments(X, dtype=dtype)
    usable = columns.active | (X[0] == 1)
    if not is_traced(X):
        if not usable.all():
            raise ValueError(
                f"Column {column_label(int(usable.argmin()), names)} of {name} is constant, so it "
                "is collinear with the intercept that every model has. Drop it."
            )
        if not columns.active.any():
            raise ValueError(f"{name} holds only ones; pass at least one covariate that varies.")
        if not in_range.all():
            raise ValueError(
                f"Column {column_label(int(in_range.argmin()), names)} of {name} is too large or "
                f"too small for {dtype}. Change its units."
            )
    finite = namespace(X).isfinite(columns.center).all()
    return columns, finite & (usable & in_range).all() & columns.active.any()


def center_locations(points: Any, dtype: Any, each: bool) -> tuple[Columns, Any]:
    """Centred points of unit spread: in `each` dimension, or overall, which keeps their geometry."""
    columns, in_range = _moments(points, dtype=dtype)
    xp, ok = namespace(points), in_range.all() & columns.active.any()
    if not is_traced(points) and not ok:
        raise ValueError(f"The locations must vary, and by an amount that {dtype} can hold.")
    common = xp.full_like(columns.scale, (columns.scale * columns.active).max())
    ok = ok & xp.isfinite(columns.center).all()
    return columns if each else dataclasses.replace(columns, scale=common), ok


@on_host_if_concrete
def _triangle(columns: Columns, X: Any) -> Any:
    """R of the QR factorization of the unit-length columns, with a positive diagonal."""
    xp = namespace(columns, X)
    unit = _standardized(columns, X) / len(X) ** 0.5
    # An extra row for each column set aside keeps R invertible and the shapes static.
    unit = xp.concatenate([unit, xp.diag(~columns.active).astype(unit.dtype)])
    if xp is np:
        # In float64, and for columns that are far from collinear, Cholesky is as good and faster.
        with contextlib.suppress(np.linalg.LinAlgError):
            R = np.linalg.cholesky(product(unit.T, unit), upper=True)
            if np.abs(np.linalg.inv(R)).max() < 100:
                return R
    R = linalg.on_either("qr", unit, mode="r")
    return R * xp.where(xp.diagonal(R) < 0, -1, 1).astype(R.dtype)[:, None]


@on_host_if_concrete
def _with_whitening(columns: Columns, R: Any, *, n: int) -> Columns:
    xp, dtype = namespace(R), columns.scale.dtype
    exact = linalg.on_either("inv", R) / n**0.5
    leading = exact.astype(dtype)
    return dataclasses.replace(
        columns, whitening=xp.stack([leading, (exact - leading).astype(dtype)])
    )


def whiten(X: Any, dtype: Any, names: Names, name: str = "X") -> tuple[Columns, Any]:
    """Columns that are orthonormal and centred on X, and whether X allows it."""
    n, p = X.shape
    num_slopes = p if is_traced(X) else p - int((X == 1).all(axis=0).sum())
    if num_slopes >= n - 1:
        raise ValueError(
            f"{name} has p = {num_slopes} columns for n = {n} rows, and this model needs "
            "p < n − 1. Drop columns, or use sblm_hs, which allows p > n."
        )
    columns, ok = standardize(X, dtype, names, name)
    R = _triangle(columns, X)
    # The diagonal is the share of each column's length that the earlier ones do not explain.
    tolerance = 1e-5 if X.dtype == np.float32 or R.dtype == np.float32 else 1e-7
    independent = R.diagonal() > tolerance
    if not is_traced(X) and not independent.all():
        last = int(independent.argmin())
        weights = np.abs(np.linalg.solve(R[:last, :last], R[:last, last]))
        others = [column_label(int(j), names) for j in np.flatnonzero(weights > 1e-4)]
        raise ValueError(
            f"Columns {', '.join(others)} and {column_label(last, names)} of {name} are collinear "
            "(with the intercept, one is a combination of the others). Drop one of them."
        )
    return _with_whitening(columns, R, n=n), ok & independent.all()

"""Cubic B-splines with a second-difference penalty, rotated so that all columns are orthogonal."""

from typing import Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.columns import Columns, standardize
from sebr_jax.core.records import record
from sebr_jax.core.tracing import is_traced, namespace, on_host_if_concrete, widen
from sebr_jax.core.typing import Array, Float

_PRIOR_SPREAD = 0.25
"""The mean prior variance of the curve, over the noise variance, when the penalty's precision is 1."""


@record
class SplineBasis:
    """Column 0 is x, standardized. The others are penalized, and orthogonal to 1, x and each other."""

    columns: Columns
    limits: Float[Array, " 2"]
    rotation: Float[Array, "splines curved"]

    def encode(self, X: Any) -> Float[Array, "rows features"]:
        return _encode(self, self.columns.encode(X))

    @property
    def num_inputs(self) -> int:
        return 1

    def slopes(self, coefficients: Float[Array, "draws features"]) -> tuple[Array, Array]:
        return self.columns.slopes(coefficients[:, :1])


def _b_splines(x: Any, limits: Any, count: int) -> Any:
    """B-splines on even knots, continued as straight lines beyond the limits."""
    xp = namespace(x, limits)
    place = (widen(x) - limits[0]) / (limits[1] - limits[0]) * (count - 3)
    inside = xp.clip(place, 0, count - 3)
    offset = inside - xp.arange(-1, count - 1, dtype=inside.dtype)
    outer, inner = xp.maximum(2 - abs(offset), 0), xp.maximum(1 - abs(offset), 0)
    slope = xp.sign(offset) * (4 * inner**2 - outer**2) / 2
    return (outer**3 - 4 * inner**3) / 6 + slope * (place - inside)


@on_host_if_concrete
def _encode(basis: SplineBasis, x: Any) -> Any:
    curved = _b_splines(x, basis.limits, len(basis.rotation)) @ basis.rotation
    return namespace(basis, x).concatenate([x, curved.astype(x.dtype)], axis=1)


@on_host_if_concrete
def _build(columns: Columns, x: Any, *, count: int) -> SplineBasis:
    xp, limits = namespace(x), namespace(x).stack([x.min(), x.max()])
    splines = _b_splines(x, limits, count)
    # Under this change of coefficients the penalty is their plain sum of squares.
    free = xp.asarray(np.linalg.pinv(np.diff(np.eye(count), 2, axis=0)), splines.dtype)
    # Straight lines are splines too, with coefficients on a line, so they can be taken out exactly.
    knots = limits[0] + (limits[1] - limits[0]) * xp.arange(-1, count - 1, dtype=splines.dtype) / (
        count - 3
    )
    curves = splines @ free
    free = free - curves.mean(axis=0) - knots[:, None] * (x * curves).mean(axis=0)
    _, sizes, axes = xp.linalg.svd(xp.linalg.qr(splines @ free, mode="r"))
    rotation = (
        free
        @ axes.T
        * (_PRIOR_SPREAD * len(x) / xp.maximum((sizes**2).sum(), 1e-3 * len(x))) ** 0.5
    )
    return SplineBasis(
        columns, limits, (rotation * xp.where(rotation[0] < 0, -1, 1)).astype(x.dtype)
    )


def spline_basis(
    X: Any, dtype: Any, names: checks.Names, name: str, count: int
) -> tuple[SplineBasis, Any]:
    if X.shape[1] != 1:
        raise ValueError(
            f"x must be one variable, but has {X.shape[1]} columns. Use sbgp for more."
        )
    if len(X) < 5 or (not is_traced(X) and len(np.unique(X)) == 2):
        raise ValueError("A spline needs at least 5 rows and 3 distinct values of x. Use sblm.")
    columns, ok = standardize(X, dtype, names, name)
    return _build(
        columns, columns.encode(X), count=checks.as_count(count, "num_basis", minimum=4)
    ), ok

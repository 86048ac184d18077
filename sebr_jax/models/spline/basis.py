"""Cubic B-splines with a second-difference penalty, rotated so that all columns are orthogonal."""

from typing import Any

import numpy as np

from sebr_jax.core import checks, linalg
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
    knots: Float[Array, " splines+4"]
    rotation: Float[Array, "splines curved"]

    def encode(self, X: Any) -> Float[Array, "rows features"]:
        return _encode(self, self.columns.encode(X))

    @property
    def num_inputs(self) -> int:
        return 1

    def slopes(self, coefficients: Float[Array, "draws features"]) -> tuple[Array, Array]:
        return self.columns.slopes(coefficients[:, :1])


def _b_splines(x: Any, knots: Any) -> Any:
    """Cubic B-splines by de Boor's recursion, continued as straight lines beyond the data."""
    xp, x, t = namespace(x, knots), widen(x), widen(knots)
    inside = xp.clip(x, t[3], t[-4])
    values = ((t[:-1] <= inside) & (inside < t[1:])).astype(x.dtype)
    for degree in (1, 2, 3):
        scaled = values / (t[degree:] - t[:-degree])
        values = (inside - t[: -degree - 1]) * scaled[:, :-1] + (t[degree + 1 :] - inside) * scaled[
            :, 1:
        ]
    return values + 3 * (scaled[:, :-1] - scaled[:, 1:]) * (x - inside)


def _place_knots(x: Any, count: int) -> Any:
    """At quantiles of the distinct values, so that a skewed x is resolved where its rows are."""
    xp = namespace(x)
    ordered = xp.sort(widen(x)[:, 0])
    distinct = xp.cumsum(xp.diff(ordered, prepend=ordered[:1]) > 0).astype(ordered.dtype)
    inner = xp.interp(
        distinct[-1] * np.linspace(0, 1, count - 2, dtype=ordered.dtype), distinct, ordered
    )
    steps = np.arange(1, 4, dtype=ordered.dtype)
    below, above = (
        inner[0] - (inner[1] - inner[0]) * steps[::-1],
        inner[-1] + (inner[-1] - inner[-2]) * steps,
    )
    return xp.concatenate([below, inner, above]).astype(x.dtype)


@on_host_if_concrete
def _encode(basis: SplineBasis, x: Any) -> Any:
    curved = _b_splines(x, basis.knots) @ basis.rotation
    return namespace(basis, x).concatenate([x, curved.astype(x.dtype)], axis=1)


@on_host_if_concrete
def _build(columns: Columns, x: Any, *, count: int) -> SplineBasis:
    xp, knots = namespace(x), _place_knots(x, count)
    splines, t = _b_splines(x, knots), widen(knots)
    # The coefficients of the line f(x) = x. The penalty is on changes of slope against them, each
    # times the local spacing; on even knots that is the usual second difference.
    line = (t[1:-3] + t[2:-2] + t[3:-1]) / 3
    # Under this change of coefficients, the penalty is their plain sum of squares.
    free = xp.maximum(line[:, None] - line[1:-1], 0) * 2 / (line[2:] - line[:-2])
    curves = splines @ free
    free = free - curves.mean(axis=0) - line[:, None] * (x * curves).mean(axis=0)
    _, sizes, axes = linalg.on_either("svd", linalg.on_either("qr", splines @ free, mode="r"))
    rotation = (
        free
        @ axes.T
        * (_PRIOR_SPREAD * len(x) / xp.maximum((sizes**2).sum(), 1e-3 * len(x))) ** 0.5
    )
    return SplineBasis(
        columns, knots, (rotation * xp.where(rotation[0] < 0, -1, 1)).astype(x.dtype)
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

"""Cubic B-splines with a second-difference penalty, rotated so that all columns are orthogonal."""

from typing import Any

import numpy as np

from sebr_jax.core import checks, linalg
from sebr_jax.core.columns import Columns, standardize
from sebr_jax.core.records import record
from sebr_jax.core.tracing import is_traced, on_host_if_concrete, widen, xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.core.weighting import Weighting

LEAST_SPLINES = 4
"""A basis has at least this many splines, which make one cubic piece."""
PRIOR_SPREAD = 0.25
"""When the penalty's precision is 1, the curve's mean prior variance is this share of the noise variance."""
_LEAST_SPREAD = 1e-3
"""The basis's mean variance is taken to be at least this, so that rounding is not scaled up
where x has too few values for any curve."""
LEAST_ROWS = 5


@record
class SplineBasis:
    """Column 0 is x, standardized. The others are penalized, and orthogonal to 1, x and each other."""

    columns: Columns
    knots: Float[Array, " splines+4"]
    rotation: Float[Array, "splines curved"]

    def encode(self, X: Any) -> Float[Array, "rows features"]:
        return _encode(self, self.columns.encode(X))

    @property
    def width(self) -> int:
        """The number of penalized columns."""
        return self.rotation.shape[-1]

    @property
    def num_inputs(self) -> int:
        return 1

    def slopes(self, coefficients: Float[Array, "draws features"]) -> tuple[Array, Array]:
        return self.columns.slopes(coefficients[:, :1])


def _b_splines(x: Any, knots: Any) -> Any:
    """Cubic B-splines by de Boor's recursion, continued as straight lines beyond the data."""
    x, t = widen(x), widen(knots)
    inside = xp.clip(x, t[3], t[-4])
    values = ((t[:-1] <= inside) & (inside < t[1:])).astype(x.dtype)
    for degree in (1, 2, 3):
        scaled = values / (t[degree:] - t[:-degree])
        rising = (inside - t[: -degree - 1]) * scaled[:, :-1]
        values = rising + (t[degree + 1 :] - inside) * scaled[:, 1:]
    return values + 3 * (scaled[:, :-1] - scaled[:, 1:]) * (x - inside)


def _place_knots(x: Any, count: int) -> Any:
    """Knots at quantiles of the distinct values, so that a skewed x is resolved where its rows are."""
    ordered = xp.sort(widen(x)[:, 0])
    distinct = xp.cumsum(xp.diff(ordered, prepend=ordered[:1]) > 0).astype(ordered.dtype)
    inner = xp.interp(
        distinct[-1] * np.linspace(0, 1, count - 2, dtype=ordered.dtype), distinct, ordered
    )
    steps = np.arange(1, 4, dtype=ordered.dtype)
    below = inner[0] - (inner[1] - inner[0]) * steps[::-1]
    above = inner[-1] + (inner[-1] - inner[-2]) * steps
    return xp.concatenate([below, inner, above]).astype(x.dtype)


@on_host_if_concrete
def _encode(basis: SplineBasis, x: Any) -> Any:
    curved = _b_splines(x, basis.knots) @ basis.rotation
    return xp.concatenate([x, curved.astype(x.dtype)], axis=1)


@on_host_if_concrete
def _build(columns: Columns, x: Any, weighting: Weighting, *, count: int) -> SplineBasis:
    knots = _place_knots(x, count)
    splines, t = _b_splines(x, knots), widen(knots)
    # The coefficients of the line f(x) = x. The penalty is on changes of slope against them, each
    # times the local spacing; on even knots that is the usual second difference.
    line = (t[1:-3] + t[2:-2] + t[3:-1]) / 3
    # Under this change of coefficients, the penalty is their plain sum of squares.
    free = xp.maximum(line[:, None] - line[1:-1], 0) * 2 / (line[2:] - line[:-2])
    curves = splines @ free
    free = free - weighting.mean(curves.T) - line[:, None] * weighting.mean((x * curves).T)
    _, sizes, axes = linalg.svd(linalg.triangle(weighting.scale_rows(splines @ free)))
    spread = xp.maximum((sizes**2).sum() / weighting.total, _LEAST_SPREAD)
    rotation = free @ axes.T * xp.sqrt(PRIOR_SPREAD / spread)
    return SplineBasis(
        columns, knots, (rotation * xp.where(rotation[0] < 0, -1, 1)).astype(x.dtype)
    )


def spline_basis(
    X: Any, weighting: Weighting, dtype: Any, names: checks.Names, name: str, count: int
) -> tuple[SplineBasis, Any]:
    if X.shape[1] != 1:
        raise ValueError(
            f"x must be one variable, but has {X.shape[1]} columns. Use sbgp for more."
        )
    enough = weighting.total >= LEAST_ROWS
    few_values = not is_traced(X) and (len(np.unique(X)) == 2 or (X == 1).all())
    if (not is_traced(enough) and not enough) or few_values:
        raise ValueError(
            f"A spline needs at least {LEAST_ROWS} rows and 3 distinct values of x. Use sblm."
        )
    count = checks.as_count(count, "num_basis", minimum=LEAST_SPLINES)
    columns, ok = standardize(X, weighting, dtype, names, name)
    ok = ok & enough & columns.active.all()
    return _build(columns, columns.encode(X), weighting, count=count), ok

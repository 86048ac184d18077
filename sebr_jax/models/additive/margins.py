"""The basis of one variable of a smooth term: a spline, or sines and cosines if it has a period."""

from typing import Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.columns import standardize
from sebr_jax.core.records import record, static
from sebr_jax.core.tracing import is_traced, namespace, widen
from sebr_jax.core.typing import Array, Float
from sebr_jax.core.weighting import Weighting
from sebr_jax.models.additive.terms import Variable
from sebr_jax.models.spline.basis import LEAST_SPLINES, PRIOR_SPREAD, SplineBasis, spline_basis

_LEAST_ARC = 0.1
"""A column that spans less than this share of its period gets a warning.
Radians span 0.02 of 360, and hours 0.06 of 365, but one season spans 0.25 of a year."""


@record
class CyclicBasis:
    """The first harmonics of a period, centred. Harmonic j has an amplitude of 1/j².

    The sum of squares of their coefficients is then ∫f″² over a period, as for a cubic spline.
    """

    center: Float[Array, " width"]
    period: float = static()

    @property
    def width(self) -> int:
        return len(self.center)

    def encode(self, x: Any) -> Float[Array, "rows width"]:
        return _waves(x, self.period, self.width // 2).astype(self.center.dtype) - self.center


def _waves(x: Any, period: float, count: int) -> Any:
    arrays, harmonic = namespace(x), np.arange(1.0, count + 1)
    angle = (widen(x) % period) * (2 * np.pi / period * harmonic)
    amplitude = np.sqrt(PRIOR_SPREAD / (harmonic**-4).sum()) / harmonic**2
    return arrays.concatenate([arrays.cos(angle) * amplitude, arrays.sin(angle) * amplitude], 1)


def warn_of_a_sliver(x: Any, period: float, label: str) -> None:
    """Warn if the shortest arc that holds every row is so short that the units must be wrong."""
    if is_traced(x):
        return
    place = np.unique(widen(x) % period)
    arc = period - np.diff(place, append=place[0] + period).max()
    if arc < _LEAST_ARC * period:
        checks.warn(
            f"Column {label} spans only {arc:.3g} of its period of {period:g}, so its curve can "
            "hardly bend. Give the period in the column's own units, or leave it out."
        )


Margin = SplineBasis | CyclicBasis


def frequencies(margin: Margin) -> np.ndarray:
    """Of each penalized column, over the lowest. A spline's are near those of a free beam."""
    if isinstance(margin, CyclicBasis):
        return np.tile(np.arange(1.0, margin.width // 2 + 1), 2)
    return 1 + np.arange(margin.width) / 1.5


def margin_of(
    x: Any, variable: Variable, weighting: Weighting, dtype: Any, label: str
) -> tuple[Margin, Any]:
    """The basis for the column x, and whether x allows it."""
    k, period = variable.k, variable.period
    place = x if period is None else widen(x) % period
    distinct = k if is_traced(x) else len(np.unique(place))
    if distinct == 1:
        within = "" if period is None else f" within the period of {period:g}"
        raise ValueError(f"Column {label} has one value{within}, so it cannot have a smooth term.")
    if period is not None:
        center = weighting.mean(_waves(x, period, k // 2).T).astype(dtype)
        return CyclicBasis(center, period), (place != place[0]).any()
    if distinct == 2:
        # Two values allow a trend but no curve, so any increasing knots will do.
        columns, usable = standardize(x, weighting, dtype, None)
        knots: Any = np.arange(2 * LEAST_SPLINES, dtype=dtype)
        no_curves: Any = np.zeros((LEAST_SPLINES, 0), dtype)
        return SplineBasis(columns, knots, no_curves), usable
    try:
        return spline_basis(x, weighting, dtype, None, "x", max(min(k, distinct), LEAST_SPLINES))
    except ValueError as error:
        raise ValueError(f"Column {label} cannot have a smooth term. {error}") from error

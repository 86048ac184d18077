"""Which columns rest on a single cluster or sampled row, so that no residual shows their noise."""

from sebr_jax.core import special
from sebr_jax.core.typing import Array, Bool, Float
from sebr_jax.core.units import Units
from sebr_jax.transform.pilot.sandwich import Sandwich
from sebr_jax.transform.pilot.uncertainty import LeastSquares
from sebr_jax.transform.response.clusters import FEW_CLUSTERS

_MOSTLY = 0.5
"""A slope rests on one unit if more than this share of its variance is filled in; two units give 1/4."""
_NEARLY_ALL, _ALL = 0.9, 0.9999
"""Clusters have levels of their own if over 0.9 of them have a leverage above 0.9. A column is
constant within them if 0.9999 of its variance lies between them, which leaves room for float32's rounding."""


def lone_columns(
    sandwich: Sandwich, slopes: Float[Array, "p size"], columns: Array, regression: LeastSquares
) -> Bool[Array, " p"]:
    """The columns are centred, and their slopes are these linear functions of the deviation."""
    filled, whole = (
        ((slopes @ each[1:, 1:]) * slopes).sum(axis=1)
        for each in (sandwich.filled, sandwich.working)
    )
    lone = filled > _MOSTLY * whole
    if regression.weighting.cluster is None:
        return lone
    return lone & ~_fixed_effects(columns, regression)


def _fixed_effects(columns: Float[Array, "n p"], regression: LeastSquares) -> Bool[Array, " p"]:
    """The columns that are constant in each cluster, if they give nearly all a level of their own.

    Each such level is that of its own cluster's rows, so it is meant to rest on one cluster. Among
    few clusters they may as well be the arms of a trial.
    """
    units, weight = Units.of(regression.weighting), regression.weighting.weight[:, None]
    leverage = units.mean_leverage(regression.basis, weight[:, 0])
    count = (leverage > 0).sum()
    absorbed = ((leverage > _NEARLY_ALL).sum() > _NEARLY_ALL * count) & (count >= FEW_CLUSTERS)
    sums = units.sums(columns * weight)
    between = special.safe_ratio(sums * sums, units.sums(weight)).sum(axis=0)
    return absorbed & (between > _ALL * (weight * columns * columns).sum(axis=0))

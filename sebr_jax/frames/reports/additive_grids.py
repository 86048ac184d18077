"""Draws of a smooth term on a grid over its rows, for plots and exports."""

import numpy as np

from sebr_jax.core.tracing import in_float64
from sebr_jax.frames.fitting.fitted import FrameFit
from sebr_jax.frames.syntax.roles import SmoothTerm


def on_grid(
    result: FrameFit, number: int, smooth: SmoothTerm, x: np.ndarray, points: int
) -> tuple[list[np.ndarray], np.ndarray]:
    """Each variable's grid, over its range or one period, and draws with an axis for each.

    A varying coefficient includes the mean slope of its `by`, so that zero means no effect.
    """
    axes = [
        np.linspace(own.min(), own.max() if period is None else own.min() + period, points)
        for own, period in zip(x.T, smooth.part.role.periods, strict=False)
    ]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    draws = in_float64(result.posterior.curve, number, grid, spread=smooth.in_spread)
    slope = mean_slope(result, smooth)
    draws = draws if slope is None else draws + slope[:, None]
    return axes, draws.reshape(len(draws), *map(len, axes))


def mean_slope(result: FrameFit, smooth: SmoothTerm) -> np.ndarray | None:
    """Draws of the slope of a numeric `by`; None if it has a curve of its own instead."""
    names, slopes = result.coefficient_names, result.theta
    if smooth.in_spread:
        names, slopes = list(result._structure.spread), result.posterior.delta
    return slopes[:, names.index(smooth.times)] if smooth.times in names else None

"""Plots on Matplotlib. Each takes `ax=` and returns the axes, but `check`, which makes a figure."""

from sebr_jax.interop.additive_plots import groups, terms
from sebr_jax.interop.check_page import check
from sebr_jax.interop.effect_plot import effects
from sebr_jax.interop.plots import (
    coefficients,
    curve,
    ecdf,
    pit,
    predictions,
    survival,
    transformation,
)

__all__ = [
    "check",
    "coefficients",
    "curve",
    "ecdf",
    "effects",
    "groups",
    "pit",
    "predictions",
    "survival",
    "terms",
    "transformation",
]

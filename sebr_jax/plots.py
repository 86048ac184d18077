"""Plots on Matplotlib. Each takes `ax=` and returns the axes, but `check`, which makes a figure."""

from sebr_jax.interop.plots.additive import groups, terms
from sebr_jax.interop.plots.calibration import ecdf, pit, predictions
from sebr_jax.interop.plots.check_page import check
from sebr_jax.interop.plots.curve import curve
from sebr_jax.interop.plots.effects import effects
from sebr_jax.interop.plots.latent import coefficients, transformation
from sebr_jax.interop.plots.survival import survival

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

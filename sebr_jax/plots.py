"""Plots on Matplotlib. Each takes `ax=` and returns the axes, but `check`, which makes a figure."""

from sebr_jax.frames.plots.additive import groups, terms
from sebr_jax.frames.plots.calibration import ecdf, pit, predictions
from sebr_jax.frames.plots.check_page import check
from sebr_jax.frames.plots.curve import curve
from sebr_jax.frames.plots.effects import effects
from sebr_jax.frames.plots.latent import coefficients, transformation
from sebr_jax.frames.plots.slopes import ratio, slopes
from sebr_jax.frames.plots.study import study
from sebr_jax.frames.plots.survival import survival
from sebr_jax.frames.plots.volcano import volcano

__all__ = [
    "check",
    "coefficients",
    "curve",
    "ecdf",
    "effects",
    "groups",
    "pit",
    "predictions",
    "ratio",
    "slopes",
    "study",
    "survival",
    "terms",
    "transformation",
    "volcano",
]

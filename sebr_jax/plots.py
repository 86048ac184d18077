"""Plots on Matplotlib. Each takes `ax=` and returns the axes."""

from sebr_jax.interop.additive_plots import groups, terms
from sebr_jax.interop.plots import coefficients, curve, ecdf, pit, predictions, transformation

__all__ = [
    "coefficients",
    "curve",
    "ecdf",
    "groups",
    "pit",
    "predictions",
    "terms",
    "transformation",
]

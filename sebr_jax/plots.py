"""Plots on Matplotlib. Each takes `ax=` and returns the axes."""

from sebr_jax.interop.plots import (
    coefficients,
    curve,
    ecdf,
    pit,
    predictions,
    survival,
    transformation,
)

__all__ = ["coefficients", "curve", "ecdf", "pit", "predictions", "survival", "transformation"]

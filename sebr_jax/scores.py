"""Scores of predictions and of variable selection."""

from sebr_jax.posterior.scores import (
    check_loss,
    coverage,
    crps,
    hpd_interval,
    interval_width,
    pit,
    selection_rates,
)

__all__ = [
    "check_loss",
    "coverage",
    "crps",
    "hpd_interval",
    "interval_width",
    "pit",
    "selection_rates",
]

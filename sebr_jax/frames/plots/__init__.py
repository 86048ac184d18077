"""Plots of a fit. Each takes a `Result` with an optional frame, or a `Posterior` with X and y."""

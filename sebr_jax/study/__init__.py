"""Designs, scores and the runner for simulation studies."""

"""The transformation g, drawn by the Bayesian bootstrap, for every model."""

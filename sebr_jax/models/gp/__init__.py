"""Gaussian process regression, dense or by the Vecchia approximation."""

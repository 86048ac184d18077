"""Formulas and data frames. Only the files that `sebr_jax.fit` loads when called need pandas."""

"""Storage, plots, ArviZ and scikit-learn."""

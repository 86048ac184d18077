"""Cross-validation: folds, refits and held-out scores."""

"""Linear models that shrink or select their columns."""

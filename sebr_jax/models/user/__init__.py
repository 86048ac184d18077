"""A user's own NumPyro model, under an unknown transformation."""

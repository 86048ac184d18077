"""A screen from a formula over the samples and a table of responses."""

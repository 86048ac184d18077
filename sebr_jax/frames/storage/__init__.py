"""Save a fit to one file, and read it back."""

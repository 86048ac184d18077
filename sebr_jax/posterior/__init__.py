"""The members of a fit, written once for every model."""

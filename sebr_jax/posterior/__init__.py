"""The methods of a fit, written once for every model."""

"""Correct an effect by the residuals of the fitted rows, so that it survives a wrong model."""

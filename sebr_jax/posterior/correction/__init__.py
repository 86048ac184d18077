"""The correction of an effect by the residuals. It runs in NumPy, or in JAX if an argument is traced."""

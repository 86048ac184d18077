"""A penalized spline in one variable."""

"""The only users of the optional dependencies."""

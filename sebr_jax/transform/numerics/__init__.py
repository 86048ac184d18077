"""Noise laws, interpolation, searches and Newton's method, which know nothing of a data set."""

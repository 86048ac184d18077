"""Evaluate a formula's terms, to give the response and the design matrices."""

"""Draws of g as functions of y, between the data and beyond them."""

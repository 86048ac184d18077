"""The parts that errors and warnings about frames share."""

MOST_LISTED = 20
"""The most columns or levels that a message names, as a frame may have thousands."""

"""What the errors and warnings about frames share."""

MOST_LISTED = 20
"""Of the columns or levels that a message names, as a frame may have thousands."""

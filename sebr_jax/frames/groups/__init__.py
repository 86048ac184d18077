"""A separate fit for each group of a frame's rows."""

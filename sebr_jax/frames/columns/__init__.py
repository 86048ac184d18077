"""Read a data frame's columns as numbers, days or categories."""

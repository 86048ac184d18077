"""Parse a formula's text into checked terms."""

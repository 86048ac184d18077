"""Tables of a fit: its summary, its effects, and its export to ArviZ."""

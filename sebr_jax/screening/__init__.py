"""Many responses on one design: a slope and a p-value for each, with no draws."""

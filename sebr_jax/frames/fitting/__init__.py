"""Call a sampler on a design, and keep the fit with its rows."""

"""One pilot and one regression step per model."""

"""The additive model: smooth terms, group effects, and a spread that depends on x."""

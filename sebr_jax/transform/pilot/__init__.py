"""The first fit, from which F_Z is mixed, and the ordinal likelihood that finds it."""

"""Sizes that may be symbols, as the number of rows is under `jax.export`.

`len` refuses such a size, so code that sees new rows reads `shape[0]`.
"""

from jax.export import is_symbolic_dim


def surely_at_most(size: int, limit: int) -> bool:
    """Whether size ≤ limit. A symbolic size counts as large, since it may turn out so."""
    return not is_symbolic_dim(size) and size <= limit

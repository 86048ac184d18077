"""Weights of the Bayesian bootstrap."""

from typing import Any

import jax.numpy as jnp

from sebr_jax.core import randomness
from sebr_jax.core.checks import as_count, working_dtype
from sebr_jax.core.memory import require_memory
from sebr_jax.core.tracing import compiled
from sebr_jax.core.typing import Array, Float, Int, Key, Seed


def exponential_weights(
    key: Key, ids: Int[Array, " draws"], n: int, dtype: Any
) -> Float[Array, "n draws"]:
    """Dirichlet(1, …, 1) weights up to each column's sum."""
    return -jnp.log(randomness.uniform_columns(randomness.keys_for(key, ids), n, dtype))


@compiled
def _dirichlet(key: Key, *, num_draws: int, n: int, dtype: Any) -> Float[Array, "draws n"]:
    weights = exponential_weights(key, jnp.arange(num_draws), n, dtype)
    return (weights / weights.sum(axis=0)).T


def dirichlet_weights(key: Seed, num_draws: int, n: int) -> Float[Array, "draws n"]:
    """Draws from Dirichlet(1, …, 1) on n points, one per row."""
    num_draws, n, dtype = as_count(num_draws, "num_draws"), as_count(n, "n"), working_dtype()
    require_memory(2 * num_draws * n, dtype, f"{num_draws:,} × {n:,} weights", "Lower num_draws.")
    return _dirichlet(randomness.as_key(key), num_draws=num_draws, n=n, dtype=dtype)

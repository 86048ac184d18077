"""Weights of the Bayesian bootstrap."""

import jax.numpy as jnp
import numpy as np

from sebr_jax.core import flow, randomness, special
from sebr_jax.core.checks import as_count, working_dtype
from sebr_jax.core.devices import require_memory
from sebr_jax.core.tracing import compiled, xp
from sebr_jax.core.typing import Array, Float, Int, Key, Seed
from sebr_jax.core.weighting import Weighting

_GAMMA_PROPOSALS = 2
"""A gamma weight gets this many proposals. Both fail once in 400 draws at shape 1,
and less often above it; the weight is then near its mean."""
_LEAST_SHARE = 1e-12
"""The factor U^(1/w) of a gamma weight is at least this. At a small shape w it can underflow,
and a row that is present must keep some mass."""


def exponential_weights(
    key: Key, ids: Int[Array, " draws"], n: int, dtype: np.dtype
) -> Float[Array, "n draws"]:
    """Dirichlet(1, …, 1) weights up to each column's sum."""
    return -xp.log(randomness.uniform_columns(randomness.keys_for(key, ids), n, dtype))


def bootstrap_weights(
    key: Key, ids: Int[Array, " draws"], weighting: Weighting
) -> Float[Array, "n draws"]:
    """Unnormalized weights. A row that counts w times gets Gamma(w), the sum of w rows' weights."""
    counts = weighting.weight
    exponentials = exponential_weights(key, ids, len(counts), counts.dtype)
    if weighting.pooled:
        # It has the mean and variance of Gamma(w), and is Gamma(1) for a single row.
        return counts[:, None] + xp.minimum(xp.sqrt(counts), counts)[:, None] * (exponentials - 1)
    scaled = exponentials * counts[:, None]
    if weighting.binary:
        return scaled
    other = (counts != 0) & (counts != 1)

    def with_gammas(scaled: Array) -> Array:
        gammas = gamma_weights(key, ids, counts[:, None], exponentials)
        return xp.where(other[:, None], gammas, scaled)

    return flow.if_any(other, with_gammas, scaled)


def gamma_weights(
    key: Key, ids: Array, shape: Float[Array, "n draws"], exponentials: Array
) -> Array:
    """Gamma(w) = Gamma(w + 1) · U^(1/w), which holds for a shape w below 1 too."""
    size, n = 2 * _GAMMA_PROPOSALS, len(shape)
    u = randomness.bulk_uniform(randomness.stream(key, "counts"), ids, size * n, shape.dtype)
    u = xp.moveaxis(u.reshape(n, size, len(ids)), 1, 0)
    boost = xp.maximum(xp.exp(-exponentials / shape), _LEAST_SHARE)
    normals = special.ndtri(u[:_GAMMA_PROPOSALS])
    return randomness.to_gamma(normals, u[_GAMMA_PROPOSALS:], shape + 1) * boost


@compiled
def _dirichlet(key: Key, *, num_draws: int, n: int, dtype: np.dtype) -> Float[Array, "draws n"]:
    weights = exponential_weights(key, jnp.arange(num_draws), n, dtype)
    return (weights / weights.sum(axis=0)).T


def dirichlet_weights(key: Seed, num_draws: int, n: int) -> Float[Array, "draws n"]:
    """Draws from Dirichlet(1, …, 1) on n points, one per row.

    Args:
        key: A JAX key of either kind, or an int.
        num_draws: How many draws.
        n: How many points.

    Returns:
        An array (draws, n), whose rows sum to one.
    """
    num_draws, n = as_count(num_draws, "num_draws"), as_count(n, "n")
    dtype = working_dtype()
    require_memory(2 * num_draws * n, dtype, f"{num_draws:,} × {n:,} weights", "Lower num_draws.")
    return _dirichlet(randomness.as_key(key), num_draws=num_draws, n=n, dtype=dtype)

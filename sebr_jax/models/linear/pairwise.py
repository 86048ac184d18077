"""Slopes from the ranks alone: P(y_i > y_j) = Φ((x_i − x_j)ᵀθ / √2) over pairs of rows."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import log_ndtr

from sebr_jax.core import linalg
from sebr_jax.core.batching import default_batch, map_rows
from sebr_jax.core.typing import Array, Float
from sebr_jax.transform import normal
from sebr_jax.transform.ranks import Ranks

_MAX_PARTNERS = 1024
_MAX_NEWTON_STEPS = 30


def pairwise_probit(ranks: Ranks, basis: Float[Array, "n p"], psi: Array) -> Float[Array, " p"]:
    """Newton's method, over blocks of rows. A tie counts half each way.

    Each row is compared with at most 1,024 others, so time and memory grow as n. The g-prior
    keeps the answer finite when the covariates order y perfectly.
    """
    n, p = basis.shape
    partners = np.linspace(0, n - 1, min(n, _MAX_PARTNERS)).round().astype(int)
    place = ranks.left + ranks.fraction
    x, others = basis / math.sqrt(2), basis[partners] / math.sqrt(2)
    prior = len(partners) / psi

    def newton(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        theta, _, steps = state

        def block(x: Array, place_here: Array) -> tuple[Array, Array]:
            index = (x @ theta)[:, None] - others @ theta
            wins = (1 + jnp.sign(place_here[:, None] - place[partners])) / 2
            up, down = (jnp.exp(normal.log_pdf(index) - log_ndtr(s * index)) for s in (1, -1))
            score = wins * up - (1 - wins) * down
            weight = wins * up * (up + index) + (1 - wins) * down * (down - index)
            gradient = score.sum(1)[:, None] * x - score @ others
            return gradient, weight.sum(1)[:, None] * x - weight @ others

        gradient, pull = map_rows(block, (x, place), default_batch(len(partners)))
        # The weights are symmetric in a pair, so Σ w (x_i − x_j)(x_i − x_j)ᵀ = 2 Σ x_i pull_iᵀ.
        hessian = x.T @ pull + pull.T @ x + prior * jnp.eye(p, dtype=x.dtype)
        move = linalg.on_either("inv", hessian) @ (gradient.sum(0) - prior * theta)
        return theta + move, jnp.linalg.norm(move) / math.sqrt(n), steps + 1

    start = jnp.zeros(p, x.dtype), jnp.ones((), x.dtype), jnp.int32(0)
    return lax.while_loop(lambda s: (s[1] > 1e-4) & (s[2] < _MAX_NEWTON_STEPS), newton, start)[0]

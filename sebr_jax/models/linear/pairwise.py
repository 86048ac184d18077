"""Slopes from the ranks alone: P(y_i > y_j) = Φ((x_i − x_j)ᵀθ / √2) over pairs of rows."""

import math

import numpy as np

from sebr_jax.core import flow, linalg, special
from sebr_jax.core.batching import default_batch, map_rows
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.transform import normal
from sebr_jax.transform.response import Response

_MAX_PARTNERS = 1024
_MAX_NEWTON_STEPS = 30
_TOLERANCE = 1e-4
"""In noise sd, the root mean square move of the fit."""


def pairwise_probit(
    response: Response, basis: Float[Array, "n p"], psi: Array
) -> Float[Array, " p"]:
    """Newton's method, over blocks of rows. A tie counts half each way.

    Each row is compared with at most 1,024 others, so time and memory grow as n. The g-prior
    keeps the answer finite when the covariates order y perfectly.
    """
    n, p = basis.shape
    weighting, place = response.weighting, response.bounds.lower
    partners = np.linspace(0, n - 1, min(n, _MAX_PARTNERS)).round().astype(int)
    x = basis / math.sqrt(2)
    others, their_weight = x[partners], weighting.weight[partners]
    prior = their_weight.sum() / psi

    def newton(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        theta, _, steps = state

        def block(x: Array, place_here: Array) -> tuple[Array, Array]:
            index = (x @ theta)[:, None] - others @ theta
            wins = (1 + xp.sign(place_here[:, None] - place[partners]).astype(x.dtype)) / 2
            up = xp.exp(normal.log_pdf(index) - special.log_ndtr(index))
            down = xp.exp(normal.log_pdf(index) - special.log_ndtr(-index))
            score = (wins * up - (1 - wins) * down) * their_weight
            bend = (wins * up * (up + index) + (1 - wins) * down * (down - index)) * their_weight
            gradient = score.sum(1)[:, None] * x - score @ others
            return gradient, bend.sum(1)[:, None] * x - bend @ others

        gradient, pull = map_rows(block, (x, place), default_batch(len(partners)))
        # The bends are symmetric in a pair, so Σ b (x_i − x_j)(x_i − x_j)ᵀ = 2 Σ x_i pull_iᵀ.
        half = (x.T * weighting.weight) @ pull
        hessian = half + half.T + prior * xp.eye(p, dtype=x.dtype)
        move = linalg.inverse(hessian) @ (weighting.weight @ gradient - prior * theta)
        return theta + move, xp.sqrt(move @ move / weighting.total), steps + 1

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] > _TOLERANCE) & (state[2] < _MAX_NEWTON_STEPS)

    start = xp.zeros(p, x.dtype), xp.ones((), x.dtype), xp.zeros((), np.int32)
    return flow.while_loop(unfinished, newton, start)[0]

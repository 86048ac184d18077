"""Slopes from the ranks alone: P(y_i > y_j) = Φ((x_i − x_j)ᵀθ / √2) over pairs of rows."""

import functools
import math

import numpy as np

from sebr_jax.core import linalg, special
from sebr_jax.core.batching import default_batch, map_rows
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.transform.numerics import newton, normal
from sebr_jax.transform.response.response import Response

_MAX_PARTNERS = 1024
_MAX_NEWTON_STEPS = 30
_TOLERANCE = 1e-4
"""The search ends when a step moves the fitted values by at most this root mean square, in noise sd."""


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

    def block(x: Array, place_here: Array, *, theta: Array) -> tuple[Array, ...]:
        index = (x @ theta)[:, None] - others @ theta
        wins = (1 + xp.sign(place_here[:, None] - place[partners]).astype(x.dtype)) / 2
        log_above, log_below = special.log_ndtr(index), special.log_ndtr(-index)
        up, down = (xp.exp(normal.log_pdf(index) - each) for each in (log_above, log_below))
        score = (wins * up - (1 - wins) * down) * their_weight
        curvature = (wins * up * (up + index) + (1 - wins) * down * (down - index)) * their_weight
        value = (wins * log_above + (1 - wins) * log_below) @ their_weight
        return value, *(each.sum(1)[:, None] * x - each @ others for each in (score, curvature))

    def expand(theta: Array) -> newton.Expansion:
        by_row = functools.partial(block, theta=theta)
        value, gradient, curved = map_rows(by_row, (x, place), default_batch(len(partners)))
        # Curvatures are symmetric in a pair, so Σ c (x_i − x_j)(x_i − x_j)ᵀ = 2 Σ x_i curved_iᵀ.
        half = (x.T * weighting.weight) @ curved
        hessian = half + half.T + prior * xp.eye(p, dtype=x.dtype)
        step = linalg.inverse(hessian) @ (weighting.weight @ gradient - prior * theta)
        value = weighting.weight @ value - prior * (theta @ theta) / 2
        return newton.Expansion(value, step, xp.sqrt(step @ step / weighting.total) <= _TOLERANCE)

    return newton.maximize(expand, xp.zeros(p, x.dtype), _MAX_NEWTON_STEPS).point

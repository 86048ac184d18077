"""Carry the uncertainty of a linear pilot into the draws of g.

Moving the pilot's coefficients by δ moves g at the latent value t by m(t)ᵀδ, where m(t) = E[x | Z = t].
The part of x that z predicts, m(z), is absorbed by g and says nothing about the coefficients, so
their precision given the ranks is about Σᵢ (xᵢ − m(zᵢ))(xᵢ − m(zᵢ))ᵀ + m′(zᵢ) m′(zᵢ)ᵀ.
Each draw takes its own δ from that law.
"""

import jax
import jax.numpy as jnp

from sebr_jax.core.batching import default_batch, map_rows
from sebr_jax.core.records import record
from sebr_jax.core.typing import Array, Float
from sebr_jax.transform.latent import NormalLatent
from sebr_jax.transform.ranks import Ranks


@record
class Sensitivity:
    """Responses to p independent standard normal shocks."""

    loc: Float[Array, "n p"]
    first_knot: Float[Array, " p"]
    stretch: Float[Array, "cells p"]

    def warp(self, knots: Float[Array, "knots draws"], shocks: Float[Array, "p draws"]) -> Array:
        change = self.stretch @ shocks
        # 1 + change to first order, but positive, so that g stays increasing.
        steps = jnp.diff(knots, axis=0) * (change + jnp.sqrt(1 + change**2))
        return jnp.cumsum(jnp.concatenate([(knots[0] + self.first_knot @ shocks)[None], steps]), 0)


def linear_sensitivity(
    ranks: Ranks,
    knots: Float[Array, "knots 1"],
    law: NormalLatent,
    variance: Float[Array, " n"],
    basis: Float[Array, "n p"],
    psi: Array,
) -> Sensitivity:
    """For a pilot with unit noise on orthonormal columns; `variance` is that of z given y."""

    def mean_row(t: Array) -> Array:
        return jax.nn.softmax(-0.5 * (t - law.loc) ** 2, axis=1) @ basis

    m = map_rows(mean_row, (knots,), default_batch(len(basis), at_least=16))
    run = jnp.diff(knots, axis=0)
    stretch = jnp.where(run > 1e-3, jnp.diff(m, axis=0) / jnp.maximum(run, 1e-3), 0)

    # A tied row informs the fit at the edge of its interval that is nearer to its mean.
    lower, upper = ranks.intervals(knots)
    nearer_upper = jnp.abs(upper[:, 0] - law.loc) < jnp.abs(lower[:, 0] - law.loc)
    at = ranks.left + (ranks.tied & nearer_upper)
    unexplained = (basis - m[at]) * jnp.sqrt(jnp.maximum(1 - variance, 0))[:, None]
    slopes = jnp.take(stretch, at, axis=0, mode="clip") * ~ranks.tied[:, None]
    identity = jnp.eye(basis.shape[1], dtype=basis.dtype)
    precision = unexplained.T @ unexplained + slopes.T @ slopes + identity / jnp.minimum(psi, 1e4)
    root = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(precision), identity, lower=True).T
    return Sensitivity(basis @ root, m[0] @ root, stretch @ root)

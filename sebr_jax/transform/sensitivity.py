"""Carry the uncertainty of a linear pilot into the draws of g.

Moving the pilot's coefficients by δ moves g at the latent value t by m(t)ᵀδ, where m(t) = E[x | Z = t].
The part of x that z predicts, m(z), is absorbed by g and says nothing about the coefficients, so
their precision given the ranks is about Σᵢ (xᵢ − m(zᵢ))(xᵢ − m(zᵢ))ᵀ + m′(zᵢ) m′(zᵢ)ᵀ.
Each draw takes its own δ from that law.
"""

import jax
import jax.numpy as jnp
from jax import lax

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
    stretch: Float[Array, "knots p"]
    """The relative change in the increment of g that ends at each knot."""

    def factors(self, shocks: Float[Array, "p draws"]) -> Float[Array, "knots draws"]:
        """1 + change to first order, but positive, so that g stays increasing."""
        change = self.stretch @ shocks
        return change + jnp.sqrt(1 + change**2)


def _inverse_root(precision: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """W with WWᵀ = precision⁻¹, by Gram–Schmidt in that inner product.

    LAPACK would do, but on CPU its threads keep spinning and halve the speed of what follows.
    """
    index = jnp.arange(len(precision))

    def orthogonalize(j: Array, root: Array) -> Array:
        products = root[:, j] @ precision @ root
        factors = jnp.where(
            index == j, 1 - products[j] ** -0.5, (index > j) * products / products[j]
        )
        return root - jnp.outer(root[:, j], factors)

    return lax.fori_loop(0, len(index), orthogonalize, jnp.eye(len(index), dtype=precision.dtype))


def linear_sensitivity(
    ranks: Ranks,
    knots: Float[Array, " knots"],
    law: NormalLatent,
    variance: Float[Array, " n"],
    basis: Float[Array, "n p"],
    psi: Array,
) -> Sensitivity:
    """For a pilot with unit noise on orthonormal columns; `variance` is that of z given y."""

    def mean_row(t: Array) -> Array:
        return jax.nn.softmax(-0.5 * (t[:, None] - law.loc) ** 2, axis=1) @ basis

    m = map_rows(mean_row, (knots,), default_batch(len(basis), at_least=16))
    run = jnp.diff(knots, prepend=knots[:1])[:, None]
    stretch = jnp.where(run > 1e-3, jnp.diff(m, axis=0, prepend=m[:1]) / jnp.maximum(run, 1e-3), 0)

    # A tied row informs the fit at the edge of its interval that is nearer to its mean.
    lower, upper = ranks.intervals(knots)
    nearer_upper = jnp.abs(upper - law.loc) < jnp.abs(lower - law.loc)
    at = ranks.left + (ranks.tied & nearer_upper)
    unexplained = (basis - m[at]) * jnp.sqrt(jnp.maximum(1 - variance, 0))[:, None]
    slopes = stretch[at] * ~ranks.tied[:, None]
    identity = jnp.eye(basis.shape[1], dtype=basis.dtype)
    precision = unexplained.T @ unexplained + slopes.T @ slopes + identity / jnp.minimum(psi, 1e4)
    root = _inverse_root(precision)
    return Sensitivity(basis @ root, m[0] @ root, stretch @ root)

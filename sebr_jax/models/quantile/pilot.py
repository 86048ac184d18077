"""The law of Z given x_i for quantile regression."""

import dataclasses

import jax.numpy as jnp
from jax import lax

from sebr_jax.core import randomness
from sebr_jax.core.options import Options
from sebr_jax.core.tracing import anywhere
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.models.linear.pilot import converged_passes
from sebr_jax.models.quantile.classical import minimize_check_loss
from sebr_jax.models.quantile.latent import NormalLaplaceLatent
from sebr_jax.transform.cubic import safe_ratio
from sebr_jax.transform.pilot import normal_scores, point_estimate
from sebr_jax.transform.ranks import Ranks
from sebr_jax.transform.weights import exponential_weights

_RESAMPLES = 63


def quantile_pilot(
    key: Key, ranks: Ranks, basis: Float[Array, "n p"], tau: Array, psi: Array, options: Options
) -> NormalLaplaceLatent:
    """The prior, or two passes of classical quantile regression with a bootstrap covariance.

    Both methods stop at two. The asymmetric Laplace is a working likelihood, not the law of the
    errors, so a pilot that converges under it is no better. `basis` includes the intercept.
    """
    ones = jnp.ones_like(basis[:, 0])
    prior = NormalLaplaceLatent(0 * ones, jnp.sqrt(psi * (basis**2).sum(axis=1)), tau)
    if options.approx == "prior":
        return prior
    resampled = exponential_weights(key, jnp.arange(_RESAMPLES), len(basis), basis.dtype)
    weights = jnp.column_stack([ones, resampled])

    def one_pass(
        _: int, state: tuple[Array, NormalLaplaceLatent]
    ) -> tuple[Array, NormalLaplaceLatent]:
        fitted = basis @ minimize_check_loss(basis, ranks.rows(state[0]), tau, weights)
        scale = jnp.maximum(fitted[:, 1:].std(axis=1, ddof=1), 1e-3)
        latent = NormalLaplaceLatent(fitted[:, 0], scale, tau)
        return point_estimate(ranks, latent), latent

    return lax.fori_loop(0, 2, one_pass, (normal_scores(ranks), prior))[1]


def spread_ties(key: Key, ranks: Ranks, basis: Float[Array, "n p"]) -> Ranks:
    """Give each tied row its own place in its interval, drawn once from the linear model's pilot.

    Left at one point, a pile of ties would hold the fitted quantile flat. The working likelihood
    is too poor a law of the errors to place them itself.
    """

    def draw_places() -> Array:
        passes = converged_passes(ranks, basis)
        u = randomness.uniform(key, ranks.fraction.shape, basis.dtype)
        z = passes.law.truncated_quantile(u, *ranks.intervals(passes.knots))
        lower, upper = ranks.edges(passes.knots)
        return jnp.where(
            ranks.tied, jnp.clip(safe_ratio(z - lower, upper - lower), 0, 1), ranks.fraction
        )

    fraction = lax.cond(anywhere(ranks.tied), draw_places, lambda: ranks.fraction)
    return dataclasses.replace(ranks, fraction=fraction)

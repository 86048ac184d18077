"""Correct the bootstrap's surrogate likelihood by importance resampling."""

import dataclasses
import math
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import logsumexp

from sebr_jax.core import checks, randomness
from sebr_jax.core.batching import default_batch, map_batches, map_rows
from sebr_jax.core.records import select_draws
from sebr_jax.core.tracing import compiled, is_traced
from sebr_jax.core.typing import Array, Float, Key, Seed
from sebr_jax.posterior.fit import Posterior
from sebr_jax.transform.numerics import normal

Fit = TypeVar("Fit", bound=Posterior)

_LEAST_ESS = 10
"""An effective sample size below this gets a warning, since the result then repeats a few draws."""
_BATCH_MARGIN = 16
"""A batch leaves room for this many arrays of n × n for each of its draws."""


def log_importance_weights(
    z: Float[Array, "n draws"],
    weights: Float[Array, "n draws"],
    prior_basis: Float[Array, "n p"],
    prior_draws: Float[Array, "count p"],
) -> Float[Array, " draws"]:
    """log ω = log mean_s Π_i Σ_j α_j φ(z_i; x_jᵀθ^s, 1) − Σ_i log Σ_j α_j φ(z_i; 0, 1 + x_jᵀΣx_j)."""
    n, log_weights = len(z), jnp.log(weights / weights.sum(axis=0)).T

    def log_joint(loc: Array, scale: Array) -> Array:
        def rows(z: Array) -> Array:
            terms = normal.log_pdf((z[..., None] - loc) / scale) - jnp.log(scale) + log_weights
            return logsumexp(terms, axis=-1)

        return map_rows(rows, (z,), default_batch(n * z.shape[1])).sum(axis=0)

    one = jnp.ones((), z.dtype)
    given_theta = lax.map(lambda theta: log_joint(prior_basis @ theta, one), prior_draws)
    marginal = log_joint(0 * one, jnp.sqrt(1 + (prior_basis**2).sum(axis=1)))
    return logsumexp(given_theta, axis=0) - math.log(len(prior_draws)) - marginal


def sir_adjust(key: Seed, fit: Fit, fraction: float = 0.3, *, num_prior_draws: int = 100) -> Fit:
    """Resample a fit of `sblm` or `sbsm`, with replacement, by the paper's correction factor ω.

    The time grows as draws · num_prior_draws · n².

    Args:
        key: A JAX key of either kind, or an int.
        fit: A fit to rows that have no weights and are not censored.
        fraction: The share of the number of draws to keep, strictly between 0 and 1.
        num_prior_draws: Draws of θ from its prior, over which ω is averaged.

    Returns:
        A fit of the same kind with ⌈fraction · draws⌉ draws, whose `diagnostics["importance_ess"]`
        is the effective sample size of the weights.
    """
    if not isinstance(fit, Posterior):
        raise ValueError(
            f"sir_adjust needs a fit of sblm or sbsm, not a {type(fit).__name__}. "
            "For what sebr_jax.fit returns, pass its .posterior."
        )
    if "importance_ess" in fit._reports:
        raise ValueError("This fit has been adjusted already; pass the unadjusted one.")
    if fit._proposal is None:
        raise ValueError(
            "sir_adjust needs a fit of sblm or sbsm with normal noise and without weights, clusters or "
            "censored rows; "
            f"this fit of {fit.model} is not one."
        )
    fit._require_usable()
    if is_traced(fraction):
        raise ValueError(
            "fraction sets a shape, so it cannot be traced; make it a static argument."
        )
    share = float(checks.as_scalar(fraction, "fraction", float, upper=1))
    # Rounded first, or a product just above a whole number would keep one draw more.
    kept = max(math.ceil(round(share * fit.num_draws, 6)), 1)
    count = checks.as_count(num_prior_draws, "num_prior_draws")
    if fit.theta.dtype == np.float64 and checks.working_dtype() != np.float64:
        raise ValueError(
            "This fit was made in float64, and its weights can be found again only in float64. "
            "Call sir_adjust inside `with jax.enable_x64(True):`."
        )
    fit = dataclasses.replace(fit, _transformation=fit._g)
    adjusted = _resample(randomness.as_key(key), fit, kept=kept, count=count)
    ess = adjusted._reports["importance_ess"]
    if not is_traced(ess) and ess < _LEAST_ESS:
        checks.warn(
            f"The importance weights have an effective sample size of {ess:.1f}, so the result "
            "repeats a few draws. Raise num_draws and num_prior_draws, or keep the unadjusted fit."
        )
    return adjusted


@compiled
def _resample(key: Key, fit: Any, *, kept: int, count: int) -> Any:
    prior_key, choice_key = randomness.split(randomness.stream(key, "resample"))
    proposal, knots = fit._proposal, fit._transformation.z
    (n, p), dtype = proposal.prior_basis.shape, knots.dtype
    prior_draws = randomness.normal(prior_key, (count, p), dtype)
    basis = proposal.prior_basis * (1 if proposal.prior_scale is None else proposal.prior_scale)

    def batch(rows: Array) -> Array:
        z = proposal.places.read(knots[rows].T)
        return log_importance_weights(z, proposal.x_weights(rows), basis, prior_draws)

    log_weights = map_batches(batch, len(knots), default_batch(_BATCH_MARGIN * n * n))
    weights = jnp.exp(log_weights - logsumexp(log_weights))
    total = jnp.cumsum(weights)
    chosen = jnp.searchsorted(total, total[-1] * randomness.uniform(choice_key, (kept,), dtype))
    reports = fit._reports | {"importance_ess": 1 / jnp.sum(weights**2)}
    return dataclasses.replace(
        select_draws(fit, chosen), _reports=reports, _proposal=None, num_chains=None
    )

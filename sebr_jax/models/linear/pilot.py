"""The law of Z given x_i for a linear model, on orthonormal columns."""

import jax.numpy as jnp

from sebr_jax.core.options import Options
from sebr_jax.core.typing import Array, Float
from sebr_jax.models.linear.pairwise import pairwise_probit
from sebr_jax.transform.latent import NormalLatent, standard_latent
from sebr_jax.transform.pilot import (
    MAX_PASSES,
    Passes,
    Pilot,
    expected_latents,
    iterate,
    point_estimate,
)
from sebr_jax.transform.ranks import Ranks
from sebr_jax.transform.sensitivity import linear_sensitivity


def linear_pilot(
    ranks: Ranks, basis: Float[Array, "n p"], psi: Array, options: Options
) -> tuple[Pilot, Passes | None]:
    leverage, shrink = (basis**2).sum(axis=1), psi / (1 + psi)
    start = standard_latent(leverage)
    if options.approx == "prior":
        prior = NormalLatent(start.loc, jnp.sqrt(1 + psi * leverage))
        return (
            _refined(ranks, basis, psi, start, prior) if options.refined else (Pilot(prior), None)
        )
    if options.approx == "rank":
        start = NormalLatent(basis @ pairwise_probit(ranks, basis, psi), start.scale)
    if options.refined:
        return _refined(ranks, basis, psi, start, None)

    scale = jnp.sqrt(1 + shrink * leverage)
    if options.approx == "rank":
        return Pilot(NormalLatent(start.loc, scale)), None

    def regress(state: None, z: Array, _: Array) -> tuple[None, NormalLatent]:
        return None, NormalLatent(basis @ (shrink * (z @ basis)), scale)

    return Pilot(iterate(ranks, regress, None, start, max_passes=2).law), None


def _refined(
    ranks: Ranks, basis: Array, psi: Array, start: NormalLatent, prior: NormalLatent | None
) -> tuple[Pilot, Passes]:
    """Least squares over σ̂, to convergence. Under the prior it serves the tied rows only."""
    freedom = len(basis) - 1 - (basis**2).sum()

    def regress(state: None, z: Array, variance: Array) -> tuple[None, NormalLatent]:
        fitted = basis @ ((z - z.mean()) @ basis)
        sigma = jnp.sqrt(jnp.sum((z - z.mean() - fitted) ** 2) / freedom + variance.mean())
        if prior is None:
            return None, NormalLatent(fitted / sigma, start.scale)
        return None, NormalLatent(z.mean() + fitted, sigma * start.scale)

    passes = iterate(ranks, regress, None, start, MAX_PASSES, mixture=prior)
    law = passes.law
    if prior is not None:
        return Pilot(prior, ties=law), passes
    knots = point_estimate(ranks, law)
    variance = expected_latents(ranks, knots, law)[1]
    return Pilot(law, law, linear_sensitivity(ranks, knots, law, variance, basis, psi)), passes

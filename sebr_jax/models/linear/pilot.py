"""The law of Z given x_i for a linear model, on orthonormal columns."""

import jax.numpy as jnp

from sebr_jax.core.options import Options
from sebr_jax.core.typing import Array, Float
from sebr_jax.models.linear.pairwise import pairwise_probit
from sebr_jax.transform.latent import NormalLatent
from sebr_jax.transform.pilot import MAX_PASSES, Passes, Pilot, iterate
from sebr_jax.transform.ranks import Ranks
from sebr_jax.transform.sensitivity import linear_sensitivity


def linear_pilot(
    ranks: Ranks, basis: Float[Array, "n p"], psi: Array, options: Options
) -> tuple[Pilot, Passes | None]:
    leverage, shrink, start = (basis**2).sum(axis=1), psi / (1 + psi), None
    scale = jnp.sqrt(1 + shrink * leverage)
    if options.approx == "prior":
        start = NormalLatent(jnp.zeros_like(scale), jnp.sqrt(1 + psi * leverage))
    if options.approx == "rank":
        start = NormalLatent(basis @ pairwise_probit(ranks, basis, psi), scale)
    if options.refined:
        passes = converged_passes(ranks, basis, start, follow=options.approx != "prior")
        if start is not None and options.approx == "prior":
            return Pilot(start, ties=passes.law), passes
        sensitivity = linear_sensitivity(ranks, passes.knots, passes.law, passes.hidden, basis, psi)
        return Pilot(passes.law, passes.grid, passes.law, sensitivity), passes
    if start is not None:
        return Pilot(start), None

    def regress(state: None, z: Array, _: Array) -> tuple[None, NormalLatent]:
        return None, NormalLatent(basis @ (shrink * (z @ basis)), scale)

    return iterate(ranks, regress, None, max_passes=2).pilot, None


def converged_passes(
    ranks: Ranks, basis: Array, start: NormalLatent | None = None, follow: bool = True
) -> Passes:
    """Least squares over σ̂, to convergence. If F_Z does not follow it, it serves the tied rows only."""
    freedom = len(basis) - 1 - (basis**2).sum()

    def regress(state: None, z: Array, hidden: Array) -> tuple[None, NormalLatent]:
        centered, ones = z - z.mean(), jnp.ones_like(z)
        fitted = basis @ (centered @ basis)
        sigma = jnp.sqrt(jnp.sum((centered - fitted) ** 2 / freedom + hidden / len(z)))
        if follow:
            return None, NormalLatent(fitted / sigma, ones)
        return None, NormalLatent(z.mean() + fitted, sigma * ones)

    return iterate(ranks, regress, None, MAX_PASSES, start, follow)

"""The law of Z given x_i for a linear model, on orthonormal columns."""

from sebr_jax.core.options import Options
from sebr_jax.core.tracing import widen, xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.models.linear.pairwise import pairwise_probit
from sebr_jax.models.linear.refined import Covariates, refined_pilot
from sebr_jax.transform.latent import NormalLatent
from sebr_jax.transform.pilot import MAX_PASSES, Passes, Pilot, iterate
from sebr_jax.transform.response import Response

PUBLISHED_PASSES = 2


def linear_pilot(response: Response, covariates: Covariates, psi: Array, options: Options) -> Pilot:
    if options.refined and options.approx != "prior":
        return refined_pilot(response, covariates, psi)
    basis, weight = widen(covariates.orthonormal), response.weighting.weight
    leverage, shrink = (basis**2).sum(axis=1), psi / (1 + psi)
    if options.approx == "prior":
        prior = NormalLatent(xp.zeros_like(leverage), xp.sqrt(1 + psi * leverage))
        if not options.refined:
            return Pilot(prior)
        passes = _fit_under(response, basis, prior)
        return Pilot(prior, ties=passes.law, reports=passes.reports)
    scale = xp.sqrt(1 + shrink * leverage)
    if options.approx == "rank":
        return Pilot(NormalLatent(basis @ pairwise_probit(response, basis, psi), scale))

    def regress(state: None, z: Array, _: Array) -> tuple[None, NormalLatent]:
        return None, NormalLatent(basis @ (shrink * ((z * weight) @ basis)), scale)

    return Pilot(iterate(response, regress, None, PUBLISHED_PASSES).law)


def _fit_under(response: Response, basis: Float[Array, "n p"], prior: NormalLatent) -> Passes:
    """Least squares, to convergence, on the g that the prior gives. It serves the tied rows only."""
    weighting = response.weighting
    weight = weighting.weight
    freedom = weighting.total - 1 - weight @ (basis**2).sum(axis=1)

    def regress(state: None, z: Array, hidden: Array) -> tuple[None, NormalLatent]:
        mean = weighting.mean(z)
        fitted = mean + basis @ ((weight * (z - mean)) @ basis)
        sigma = xp.sqrt(weight @ (z - fitted) ** 2 / freedom + weighting.mean(hidden))
        return None, NormalLatent(fitted, sigma * xp.ones_like(z))

    return iterate(response, regress, None, MAX_PASSES, fixed=prior)

"""The law of Z given x_i for a linear model, on orthonormal columns."""

from sebr_jax.core.options import Options
from sebr_jax.core.tracing import widen, xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.models.linear.pairwise import pairwise_probit
from sebr_jax.transform.latent import NormalLatent
from sebr_jax.transform.pilot import MAX_PASSES, Passes, Pilot, iterate
from sebr_jax.transform.response import Response

PUBLISHED_PASSES = 2


def linear_pilot(
    response: Response, basis: Float[Array, "n p"], psi: Array, options: Options
) -> Pilot:
    basis = widen(basis)
    weight = response.weighting.weight
    leverage, shrink, start = (basis**2).sum(axis=1), psi / (1 + psi), None
    scale = xp.sqrt(1 + shrink * leverage)
    if options.approx == "prior":
        start = NormalLatent(xp.zeros_like(scale), xp.sqrt(1 + psi * leverage))
    if options.approx == "rank":
        start = NormalLatent(basis @ pairwise_probit(response, basis, psi), scale)
    if options.refined:
        passes = converged_passes(response, basis, start, follow=options.approx != "prior")
        latent = start if start is not None and options.approx == "prior" else passes.law
        return Pilot(latent, ties=passes.law, reports=passes.reports)
    if start is not None:
        return Pilot(start)

    def regress(state: None, z: Array, _: Array) -> tuple[None, NormalLatent]:
        return None, NormalLatent(basis @ (shrink * ((z * weight) @ basis)), scale)

    return Pilot(iterate(response, regress, None, PUBLISHED_PASSES).law)


def converged_passes(
    response: Response, basis: Array, start: NormalLatent | None = None, follow: bool = True
) -> Passes:
    """Least squares over σ̂, to convergence. If F_Z does not follow it, it serves the tied rows only."""
    weighting = response.weighting
    weight = weighting.weight
    freedom = weighting.total - 1 - weight @ (basis**2).sum(axis=1)

    def regress(state: None, z: Array, hidden: Array) -> tuple[None, NormalLatent]:
        mean, ones = weighting.mean(z), xp.ones_like(z)
        fitted = basis @ ((weight * (z - mean)) @ basis)
        sigma = xp.sqrt(weight @ (z - mean - fitted) ** 2 / freedom + weighting.mean(hidden))
        if follow:
            return None, NormalLatent(fitted / sigma, ones)
        return None, NormalLatent(mean + fitted, sigma * ones)

    return iterate(response, regress, None, MAX_PASSES, start, follow)

"""The law of Z given x_i for a linear model, on orthonormal columns."""

from sebr_jax.core.options import Options
from sebr_jax.core.tracing import widen, xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.models.design import Psi
from sebr_jax.models.linear.ordinal_fit import Covariates, ordinal_pilot
from sebr_jax.models.linear.pairwise import pairwise_probit
from sebr_jax.models.linear.step import GPrior, RefinedGPrior
from sebr_jax.transform.mixture.latent import LocationScale
from sebr_jax.transform.pilot.iterations import MAX_ITERATIONS, Iterations, iterate, published_z
from sebr_jax.transform.pilot.kinds import Pilot
from sebr_jax.transform.response.response import Response


def published_pilot(
    response: Response, basis: Float[Array, "n p"], psi: Psi, options: Options
) -> Pilot[GPrior]:
    """The paper's law of each z, equation (P1). Its state is the g-prior."""
    basis, weighting = widen(basis), response.weighting
    prior = GPrior.of(psi, weighting.total)
    if options.approx == "prior":
        return Pilot(_prior_law(basis, psi), state=prior)
    scale = xp.sqrt(1 + prior.shrink * (basis**2).sum(axis=1))
    if options.approx == "rank":
        return Pilot(
            LocationScale(basis @ pairwise_probit(response, basis, psi.value), scale), state=prior
        )

    def regress(z: Array) -> LocationScale:
        return LocationScale(basis @ (prior.shrink * ((z * weighting.weight) @ basis)), scale)

    return Pilot(regress(published_z(response, regress)), state=prior)


def refined_pilot(
    response: Response, covariates: Covariates, psi: Psi, options: Options
) -> Pilot[GPrior]:
    """The ordinal fit, or for approx="prior" the prior's law. Its state is the g-prior."""
    weighting = response.weighting
    if options.approx == "prior":
        basis = widen(covariates.orthonormal)
        latent = _prior_law(basis, psi)
        passes = _fit_under(response, basis, latent)
        prior = RefinedGPrior.of(psi, weighting.total)
        return Pilot(latent, ties=passes.law, state=prior, reports=passes.reports)
    pilot = ordinal_pilot(response, covariates)
    centered = weighting.center(pilot.latent.loc)[1]
    prior = RefinedGPrior.of(psi, weighting.total, signal=centered @ centered / weighting.total)
    return pilot.with_state(prior)


def _prior_law(basis: Float[Array, "n p"], psi: Psi) -> LocationScale:
    leverage = (basis**2).sum(axis=1)
    return LocationScale(xp.zeros_like(leverage), xp.sqrt(1 + psi.value * leverage))


def _fit_under(
    response: Response, basis: Float[Array, "n p"], prior: LocationScale
) -> Iterations[None]:
    """Least squares, to convergence, on the g that the prior gives. It serves the tied rows only."""
    weighting = response.weighting
    weight = weighting.weight
    freedom = weighting.total - 1 - weight @ (basis**2).sum(axis=1)

    def regress(state: None, z: Array, variance: Array) -> tuple[None, LocationScale]:
        mean = weighting.mean(z)
        fitted = mean + basis @ ((weight * (z - mean)) @ basis)
        sigma = xp.sqrt(weight @ (z - fitted) ** 2 / freedom + weighting.mean(variance))
        return None, LocationScale(fitted, sigma * xp.ones_like(z))

    return iterate(response, regress, None, MAX_ITERATIONS, fixed=prior)

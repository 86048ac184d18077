"""The law of Z given x_i for the penalized spline."""

import numpy as np

from sebr_jax.core import special
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.models.spline.step import PENALTY_PRIOR, SplineStep
from sebr_jax.transform.mixture.latent import LocationScale
from sebr_jax.transform.pilot.iterations import MAX_ITERATIONS, iterate, published_z
from sebr_jax.transform.pilot.kinds import Pilot
from sebr_jax.transform.response.response import Response

LOG_PSI = np.linspace(-9, 16, 100)
"""This grid of log ψ runs from a straight line to no penalty at all."""
_LEAST_RSS = 1e-5
"""The residual sum of squares is at least this share of the total, since float32 cannot resolve less."""


def geometric_mean_of_psi(evidence: Array, log_psi: Array | np.ndarray, psi: Array) -> Array:
    """exp E[log ψ] under its posterior, given the log marginal likelihood at each point of the grid."""
    return xp.exp(special.softmax(evidence - PENALTY_PRIOR * (log_psi + 1 / psi)) @ log_psi)


def typical_psi(step: SplineStep, z: Array, within: Array | float = 0.0) -> Array:
    """exp E[log ψ | z], on a grid. `within` is the sum of squares that tied rows leave out of z."""
    if not step.sample_psi:
        return step.psi
    log_psi = LOG_PSI.astype(z.dtype)
    psi, sizes = xp.exp(log_psi)[:, None], step.sizes[1:]
    centered = step.weighting.center(z)[1]
    squares = (centered @ step.basis) ** 2
    explained = squares[0] / step.sizes[0] + (squares[1:] / (sizes + 1 / psi)).sum(axis=1)
    total = centered @ centered + within
    rss = xp.maximum(total - explained, _LEAST_RSS * total)
    evidence = -0.5 * xp.log1p(psi * sizes).sum(axis=1) - step.freedom / 2 * xp.log(rss)
    return geometric_mean_of_psi(evidence, log_psi, psi[:, 0])


def published_spline_pilot(
    response: Response, basis: Float[Array, "n p"], step: SplineStep
) -> Pilot[Array]:
    """The law of each z after two passes of the penalized fit. The state is ψ, at which the chains start."""

    def regress(z: Array) -> LocationScale:
        _, mean, variance, _ = step.solve(typical_psi(step, z), z)
        return LocationScale(basis @ mean, xp.sqrt(1 + basis**2 @ variance))

    z = published_z(response, regress)
    return Pilot(regress(z), state=typical_psi(step, z))


def refined_spline_pilot(
    response: Response, basis: Float[Array, "n p"], step: SplineStep
) -> Pilot[Array]:
    """The law of each z once the passes stop moving. The state is ψ, at which the chains start."""
    weighting = response.weighting

    def regress(_: Array, z: Array, variance: Array) -> tuple[Array, LocationScale]:
        psi = typical_psi(step, z, weighting.weight @ variance)
        fit = step.solve(psi, z)
        sigma = xp.sqrt(fit.rss / step.freedom + weighting.mean(variance))
        return psi, LocationScale(basis @ fit.mean / sigma, xp.ones_like(z))

    passes = iterate(response, regress, step.psi, MAX_ITERATIONS)
    return Pilot(passes.law, state=passes.state, reports=passes.reports)

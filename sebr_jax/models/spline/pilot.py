"""The law of Z given x_i for the penalized spline."""

import jax
import jax.numpy as jnp

from sebr_jax.core.options import Options
from sebr_jax.core.typing import Array
from sebr_jax.models.spline.step import PENALTY_PRIOR, SplineStep
from sebr_jax.transform.latent import NormalLatent
from sebr_jax.transform.pilot import MAX_PASSES, Passes, iterate
from sebr_jax.transform.ranks import Ranks


def typical_psi(step: SplineStep, z: Array, hidden: Array | float = 0.0) -> Array:
    """exp E[log ψ | z], on a grid. `hidden` is the sum of squares that tied rows leave out of z."""
    if not step.sample_psi:
        return step.psi
    log_psi = jnp.linspace(-9, 16, 100, dtype=z.dtype)
    psi, sizes = jnp.exp(log_psi), (step.basis[:, 1:] ** 2).sum(axis=0)
    centered = z - z.mean()
    moments = centered @ step.basis
    explained = moments[0] ** 2 / len(z) + (moments[1:] ** 2 / (sizes + 1 / psi[:, None])).sum(
        axis=1
    )
    total = centered @ centered + hidden
    misfit = jnp.maximum(total - explained, 1e-5 * total)
    evidence = -0.5 * jnp.log1p(psi[:, None] * sizes).sum(axis=1) - (len(z) - 2) / 2 * jnp.log(
        misfit
    )
    return jnp.exp(jax.nn.softmax(evidence - PENALTY_PRIOR * (log_psi + 1 / psi)) @ log_psi)


def spline_pilot(ranks: Ranks, step: SplineStep, options: Options) -> Passes:
    """Its state is ψ, at which the chains start."""

    def regress(_: Array, z: Array, hidden: Array) -> tuple[Array, NormalLatent]:
        psi = typical_psi(step, z, hidden.sum())
        mean, variance, misfit = step.solve(psi, z)
        if not options.refined:
            return psi, NormalLatent(step.basis @ mean, jnp.sqrt(1 + step.basis**2 @ variance))
        sigma = jnp.sqrt(misfit / (len(z) - 2) + hidden.mean())
        return psi, NormalLatent(step.basis @ mean / sigma, jnp.ones_like(z))

    return iterate(ranks, regress, step.psi, MAX_PASSES if options.refined else 2)

"""The law of Z given x_i for a Gaussian process."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from sebr_jax.core import randomness
from sebr_jax.core.options import Options
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.models.gp.optimize import Optimum
from sebr_jax.models.gp.process import Process, Smooth
from sebr_jax.transform.mixture.latent import LocationScale
from sebr_jax.transform.pilot.iterations import iterate
from sebr_jax.transform.response.response import Response

_PASSES = {"paper": 2, "refined": 7}
"""The pilot makes this many passes, and each searches for the kernel again.
docs/validation.md compares other counts."""


class Estimate(NamedTuple):
    """The pilot's last fit."""

    optimum: Optimum
    z: Float[Array, " n"]
    noisy_z: Float[Array, " n"]
    smooth: Smooth
    law: LocationScale


def latent_law(
    process: Process, free: Array, z: Array, smooth: Smooth, refined: bool
) -> LocationScale:
    """The paper's N(f̂_i, σ² + Var f_i); or, refined, the law of z_i given the other rows.

    f̂_i has seen z_i, so the paper's law is too close to it to stand in for a tied row.
    """
    if refined:
        return LocationScale(smooth.held_out_mean, jnp.sqrt(smooth.held_out_variance))
    noise = smooth.variance * process.kernel(free).nugget
    unexplained = jnp.minimum(noise / smooth.held_out_variance, 1)
    fitted = z - unexplained * (z - smooth.held_out_mean)
    return LocationScale(fitted, jnp.sqrt(noise * (2 - unexplained)))


def process_pilot(key: Key, response: Response, process: Process, options: Options) -> Estimate:
    """Alternate between the search for the kernel and z = F_Z⁻¹(F_Y(y))."""
    ones = jnp.ones_like(process.present)
    # The kernel depends on these, so absent rows must not change which one a row gets.
    number = jnp.cumsum(process.present > 0) - 1
    jitter = randomness.normal(key, ones.shape, ones.dtype)[number]

    def regress(old: Estimate, z: Array, variance: Array) -> tuple[Estimate, LocationScale]:
        noisy_z = z + jnp.sqrt(variance) * jitter
        optimum = process.optimize(old.optimum, noisy_z)
        smooth = process.smooth(optimum.point, z, noisy_z)
        law = latent_law(process, optimum.point, z, smooth, options.refined)
        return Estimate(optimum, z, noisy_z, smooth, law), law

    blank = Smooth(process.mean[0], ones[0], ones, ones)
    first = Estimate(process.start(), ones, ones, blank, LocationScale(ones, ones))
    return iterate(response, regress, first, _PASSES[options.method]).state


def averaged_law(
    process: Process, points: Array, estimate: Estimate, refined: bool
) -> LocationScale:
    """The normal law with the moments of the average over candidate kernels."""

    def under(free: Array) -> LocationScale:
        smooth = process.smooth(free, estimate.z, estimate.noisy_z)
        return latent_law(process, free, estimate.z, smooth, refined)

    laws = lax.map(under, points)
    variance = jnp.nanmean(laws.scale**2, axis=0) + jnp.nanvar(laws.loc, axis=0)
    return LocationScale(jnp.nanmean(laws.loc, axis=0), jnp.sqrt(variance))

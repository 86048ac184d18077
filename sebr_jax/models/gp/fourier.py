"""Functions drawn from a stationary prior, as sums of sines and cosines.

A correlation is the mean of cos ωᵀ(a − b) over its spectral density. A quadrature rule with nodes
ωⱼ and weights pⱼ turns that into the covariance of Σ √pⱼ·(αⱼ cos ωⱼᵀx + βⱼ sin ωⱼᵀx), for standard
normal α and β.
"""

import jax
import jax.numpy as jnp
import numpy as np

from sebr_jax.core.batching import default_batch, map_rows
from sebr_jax.core.records import per_draw, record
from sebr_jax.core.typing import Array, Float
from sebr_jax.models.gp.kernels import Kernel

_FREQUENCIES = 128
"""A function is a sum over this many frequencies, which give the posterior sd of f within about a tenth,
in up to three dimensions."""
NUM_FEATURES = 2 * _FREQUENCIES
_TAIL_POWER = 3
"""The frequencies' radii grow as (1 − u) to minus this power, a heavier tail than any kernel's spectrum has.
What dense data leave unknown of f lies at high frequencies, which a sample of the spectrum misses."""
_HIGHEST, _SQUEEZE = 50_000, 0.9
"""A frequency r times as high as `_HIGHEST`, with r > 1, keeps its variance but is divided by
r to the power `_SQUEEZE`. Otherwise rounding x would change a rough f."""
_POOL, _FADING, _SHARPNESS = 1024, 0.95, 8
"""Each direction is the least crowded of a pool of 1,024.
The fading and the sharpness make it avoid the last twenty directions within about 30°."""


def _directions(dims: int) -> np.ndarray:
    """Unit vectors of which every short run covers the sphere more evenly than a sample would."""
    pool = np.random.default_rng(0).normal(size=(_POOL, dims))
    pool /= np.linalg.norm(pool, axis=1, keepdims=True)
    crowding, chosen = np.zeros(_POOL), []
    for _ in range(_FREQUENCIES):
        chosen.append(pool[crowding.argmin()])
        crowding = _FADING * crowding + (pool @ chosen[-1]) ** _SHARPNESS
    return np.array(chosen)


def _quadrature(dims: int) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies for a range of 1, and the log of the volume that each stands for."""
    u = (np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES
    # Most of a spectrum lies near the radius √dims.
    radius = dims**0.5 * u ** (1 / dims) / (1 - u) ** _TAIL_POWER
    log_volume = dims * np.log(radius) + np.log(1 / (dims * u) + _TAIL_POWER / (1 - u))
    return radius[:, None] * _directions(dims), log_volume


def spectrum(
    kernels: Kernel, dims: int
) -> tuple[Float[Array, "frequencies dims"], Float[Array, "kernels features"]]:
    """Frequencies that a stack of kernels share, and the sd of each feature under each kernel."""
    unit, log_volume = (each.astype(kernels.range.dtype) for each in _quadrature(dims))
    frequencies = unit / jnp.exp(jnp.log(kernels.range).mean(axis=0))
    log_density = jax.vmap(lambda kernel: kernel.log_spectral_density(frequencies))(kernels)
    excess = jnp.maximum(jnp.linalg.norm(unit, axis=1, keepdims=True) / _HIGHEST, 1)
    frequencies = frequencies / excess**_SQUEEZE
    return frequencies, jnp.tile(jnp.sqrt(jax.nn.softmax(log_density + log_volume)), 2)


@record
class FourierSeries:
    """One function for each draw."""

    frequencies: Float[Array, "frequencies dims"]
    weights: Float[Array, "draws features"] = per_draw()
    """Those of the cosines, and then those of the sines."""

    def __call__(self, locs: Float[Array, "m dims"]) -> Float[Array, "m draws"]:
        def block(locs: Array) -> Array:
            phases = locs @ self.frequencies.T
            return jnp.hstack([jnp.cos(phases), jnp.sin(phases)]) @ self.weights.T

        return map_rows(block, (locs,), default_batch(self.weights.shape[1]))

"""The priors of the penalized coefficients, and the posterior of their variances.

A smooth term and a factor are both a *block* of levels, each with q coefficients L·N(0, I). A
block's parameters φ are the logs of its q sds, and then those of its correlations: row i of L is
sdᵢ times the unit vector along (sinh φᵢ₁, …, sinh φᵢ,ᵢ₋₁, 1). All sds are in units of the noise.
"""

import functools
from typing import NamedTuple

import numpy as np

from sebr_jax.core import special
from sebr_jax.core.scans import running_sum
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.models.additive.precision import Covariance, mix, small_inverse_root
from sebr_jax.transform.pilot.reshaping import at_scores

SCORES = np.linspace(-4, 4, 33)
"""The normal scores at which each parameter's posterior is tabulated."""
_LEVEL_LIMITS = 1e-6, 1 - 1e-6
"""A tabulated CDF is held within these limits, which lie beyond the outermost scores and keep Φ⁻¹ finite."""
_CORRELATION_POWER = 4.0
"""The density of a correlation's φ is cosh(φ) to minus this power, which for q = 2 is LKJ(2)."""
_CHANGES = np.linspace(-14, 6, 401)
"""A log sd's posterior is tabulated at these distances from its mode, or closer if the mode is sharp."""
_LEAST_CHANGE = -3.5
"""A log sd is held above its mode plus this. An sd of 3% of the mode's acts as zero,
and a smaller one would only slow the solver."""
_LEAST_SHARE = 0.01
"""The shrinkage and the share of information lost are at least this, as the deviance is divided by both."""


class SdPrior(NamedTuple):
    """The density of log τ is τ^power / (1 + τ²/scale²)^((power + 1)/2), with a Cauchy's tail."""

    power: float
    scale: float

    def _share(self, log_sd: Array) -> Array:
        return special.expit(2 * (log_sd - float(np.log(self.scale))))

    def log_density(self, log_sd: Array) -> Array:
        beyond = xp.logaddexp(0, 2 * (log_sd - float(np.log(self.scale))))
        return self.power * log_sd - (self.power + 1) / 2 * beyond

    def score(self, log_sd: Array) -> Array:
        """The slope of the log density."""
        return self.power - (self.power + 1) * self._share(log_sd)

    def curvature(self, log_sd: Array) -> Array:
        """The part of the log posterior's curvature at its mode that the average information lacks."""
        share = self._share(log_sd)
        return xp.maximum(2 * self.power - 2 * (self.power + 1) * share * share, self.power)


GROUP_PRIOR = SdPrior(power=1.0, scale=1.0)
"""The prior of a group sd is a half-Cauchy whose median is the noise sd."""
CURVE_PRIOR = SdPrior(power=1.0, scale=0.7)
"""The prior of a curve's sd is a half-Cauchy. With more mass near zero,
the bands of a curve on fifty rows would cover it only 0.75 of the time."""


class Slopes(NamedTuple):
    """The derivatives of the log posterior in a block's parameters."""

    gradient: Float[Array, " parameters"]
    curvature: Float[Array, " parameters"]
    cross: Float[Array, "size parameters"]
    """The log prior's mixed derivative in the whitened coefficients and the parameters."""
    freedom: Float[Array, " parameters"]
    """For a log sd, the effective degrees of freedom of its coefficients."""


@functools.cache
def _pairs(q: int) -> np.ndarray:
    """For each correlation, a matrix with a 1 in its place."""
    places = np.ravel_multi_index(np.tril_indices(q, -1), (q, q))
    return np.eye(q * q, dtype=np.float32)[places].reshape(-1, q, q)


class Block(NamedTuple):
    """One term's coefficients, which begin at `start`, and its parameters, which begin at `first`."""

    start: int
    first: int
    num_levels: int
    q: int
    prior: SdPrior

    @property
    def coefficients(self) -> slice:
        return slice(self.start, self.start + self.num_levels * self.q)

    @property
    def parameters(self) -> slice:
        return slice(self.first, self.first + self.q * (self.q + 1) // 2)

    def _directions(self, own: Array) -> Float[Array, "... q q"]:
        below = (xp.sinh(own[..., self.q :, None, None]) * _pairs(self.q)).sum(axis=-3)
        rows = below + xp.eye(self.q, dtype=own.dtype)
        return rows / xp.sqrt((rows * rows).sum(axis=-1, keepdims=True))

    def root(self, parameters: Float[Array, "... all"]) -> Float[Array, "... q q"]:
        """L, the root of the prior covariance of a level's coefficients."""
        own = parameters[..., self.parameters]
        sd = xp.exp(own[..., : self.q, None])
        return sd if self.q == 1 else sd * self._directions(own)

    def inverse_root(self, parameters: Float[Array, "... all"]) -> Float[Array, "... q q"]:
        own = parameters[..., self.parameters]
        directions = self._directions(own)
        correlation = (directions[..., :, None, :] * directions[..., None, :, :]).sum(axis=-1)
        return small_inverse_root(correlation) * xp.exp(-own[..., None, : self.q])

    def _changes(self, parameters: Array) -> Float[Array, "parameters q q"]:
        """L⁻¹·(∂Σ/∂φ)·L⁻ᵀ for each parameter."""
        if self.q == 1:
            return xp.full((1, 1, 1), 2, parameters.dtype)
        own, root = parameters[self.parameters], self.root(parameters)
        directions, pairs = self._directions(own), _pairs(self.q)
        of_sds = xp.eye(self.q, dtype=own.dtype)[:, :, None] * root
        turned = pairs - (pairs * directions).sum(axis=2, keepdims=True) * directions
        of_pairs = xp.cosh(own[self.q :, None, None]) * xp.diagonal(root)[:, None] * turned
        half = self.inverse_root(parameters) @ xp.concatenate([of_sds, of_pairs])
        return half + half.swapaxes(1, 2)

    def slopes(self, parameters: Array, whitened: Array, covariance: Covariance) -> Slopes:
        """The derivatives, from the posterior mean and covariance of all whitened coefficients."""
        own, changes = parameters[self.parameters], self._changes(parameters)
        mean = whitened[self.coefficients]
        cross = mix(changes.transpose(1, 2, 0)[None], xp.repeat(mean[:, None], len(own), axis=1))
        prior = self.num_levels * xp.eye(self.q, dtype=own.dtype)
        learned = prior - covariance.of_levels(self.start, self.num_levels, self.q)
        signal, freedom = mean @ cross / 2, (changes * learned).sum(axis=(1, 2)) / 2
        log_sd, angle = own[: self.q], own[self.q :]
        of_prior = self.prior.score(log_sd), -_CORRELATION_POWER * xp.tanh(angle)
        curvatures = self.prior.curvature(log_sd), xp.full_like(angle, _CORRELATION_POWER)
        return Slopes(
            gradient=signal - freedom + xp.concatenate(of_prior),
            curvature=xp.concatenate(curvatures),
            cross=xp.pad(cross, ((self.start, len(whitened) - self.coefficients.stop), (0, 0))),
            freedom=freedom,
        )

    def quantiles(
        self, parameters: Array, slopes: Slopes, alone: Array, variance: Array
    ) -> Float[Array, "parameters scores"]:
        """Each parameter's posterior at the normal scores.

        `alone` is its information were all else known, and `variance` that of its posterior.
        """
        own, alone, variance = (each[self.parameters] for each in (parameters, alone, variance))
        information = 1 / variance - slopes.curvature
        sds = [
            _log_sd_quantiles(own[j], slopes.freedom[j], alone[j], information[j], self.prior)
            for j in range(self.q)
        ]
        normal = own[:, None] + xp.sqrt(variance)[:, None] * SCORES.astype(own.dtype)
        return xp.concatenate([xp.stack(sds), normal[self.q :]])


def _log_sd_quantiles(
    mode: Array, freedom: Array, alone: Array, information: Array, prior: SdPrior
) -> Array:
    """A log sd's quantiles, from the balanced one-way layout that matches it at the mode.

    There each of m coefficients is shrunk by one factor λ, so that freedom = m·λ. With a known
    noise sd, the information is `alone` = 2·λ·signal; with an unknown one it is `information`, and
    the likelihood is that of an F ratio. Unlike a log-normal law, this is right for few levels and
    near τ = 0.
    """
    signal = xp.maximum(freedom - prior.score(mode), 0)
    shrinkage = xp.clip(special.safe_ratio(alone, 2 * signal), _LEAST_SHARE, 1)
    lost = xp.clip(1 - special.safe_ratio(information, alone), _LEAST_SHARE, 1 - _LEAST_SHARE)
    # Where the mode is sharp, the table closes in on it.
    sharpness = xp.sqrt(xp.maximum(information / len(SCORES), 1))
    change = _CHANGES.astype(mode.dtype) / sharpness
    grown = 1 - shrinkage + shrinkage * xp.exp(2 * change)
    fit = signal / lost * xp.log1p(lost * (1 / grown - 1))
    deviance = xp.maximum(freedom, 0) * xp.log(grown) + fit
    density = special.softmax(prior.log_density(mode + change) - deviance / (2 * shrinkage))
    level = xp.clip(running_sum(density) - density / 2, *_LEVEL_LIMITS)
    (found,) = at_scores(xp.asarray(SCORES[None], mode.dtype), special.ndtri(level)[None], _CHANGES)
    return mode + xp.maximum(found / sharpness, _LEAST_CHANGE)

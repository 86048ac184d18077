"""The refined step: a quantile regression on z under the draw's own bootstrap weights.

The asymmetric Laplace is not the law of the errors, so its posterior has the wrong spread. The
Bayesian bootstrap of the check loss has the right one, whatever that law is, and needs no chain.
With many columns that loss overfits, so the slopes are shrunk toward those of least squares, and
the residuals are stretched to the size of new rows' errors.
"""

import math
from typing import Any

import numpy as np

from sebr_jax.core import randomness, special
from sebr_jax.core.records import record
from sebr_jax.core.sums import weighted_quantiles
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.core.weighting import Weighting
from sebr_jax.engine.protocol import Draw
from sebr_jax.models.quantile.admm import Loss, Ridge, minimize
from sebr_jax.models.quantile.bends import NUM_BENDS, Bends
from sebr_jax.models.quantile.shrinkage import Shrinkage, by_spread, smoothed_sign
from sebr_jax.transform.draws.z import LatentData
from sebr_jax.transform.numerics import normal

_POINT_STEPS, _DRAW_STEPS = 40, 21
"""ADMM takes this many steps for the point estimate, and for each draw.
A draw starts from the point estimate, and needs all of its steps when p is as large as 50."""
_STEP_SIZE = 1.5
"""ADMM's step size is this many noise sd over √(τ(1 − τ)), near which it converges soonest."""
_SMOOTHING = 0.6
"""The check loss is smoothed over this share of the window in which the density is measured.
More would bias an extreme quantile outward."""
_LEVERAGE_CAP = 4.0
"""A row with over this many times the median leverage counts less, which leaves the quantile consistent."""
_MOST_LEVERAGE = 0.75
"""A residual is corrected for a leverage of at most this, as a row that fits itself has none to restore."""
_LEAST_SPARSITY = 0.1
"""The reciprocal of the density at the quantile is at least this many noise sd,
so that a point mass of residuals cannot make the density infinite."""
_WIDEST_WINDOW = 0.95
"""The window's half-width is at most this share of the distance from τ to 0 or 1,
so that both of its ends are probabilities."""
_SCORE_95 = 1.96


def _window(tau: Array, n: Array) -> Array:
    """Hall and Sheather's (1988) half-width, in probability, for measuring the density at τ."""
    score = special.ndtri(tau)
    width = (_SCORE_95**2 * 1.5 * normal.pdf(score) ** 2 / (2 * score**2 + 1) / n) ** (1 / 3)
    return xp.minimum(width, _WIDEST_WINDOW * xp.minimum(tau, 1 - tau))


@record
class ResampledQuantileStep:
    plain: Ridge
    """Least squares on the constant and the columns."""
    bent: Ridge
    """With the bends too, and the priors."""
    bends: Bends
    loss: Loss
    shrinkage: Shrinkage
    middle: Float[Array, ""]
    sparsity: Float[Array, ""]
    """The τ-th quantile of the stretched residuals, and 1 over their density there."""
    stretch: Float[Array, "n 1"]
    """The factor that makes each residual of least squares as long as a new row's error."""
    unseen_variance: Float[Array, "p+1 1"]
    """What the jackknife adds to the variance that the residuals give least squares: 2hσ² a row."""
    unexplained: Float[Array, "n 1"]
    """The part of each row's sign that least squares has not fitted."""
    to_slopes: Float[Array, "p q"]
    """From a solution of `bent` to the slopes on `basis`."""
    per_copy: Float[Array, "n 1"]
    """1 over each row's count."""
    basis: Float[Array, "n p"]
    share: Float[Array, " n"]
    per_weight: Float[Array, " n"]
    """What turns a row's bootstrap weight into its weight for `minimize`."""
    warm_start: Float[Array, " n"]
    by_prior_draw: Float[Array, "q bends"]
    """How a draw from the bends' prior moves the solution."""

    @classmethod
    def of(
        cls,
        basis: Array,
        standardized: Array,
        z: Float[Array, " n"],
        weighting: Weighting,
        leverage: Array,
        tau: Array,
        prior_precision: Array,
        bend: bool,
    ) -> "ResampledQuantileStep":
        """Fit the point estimate to one draw of z. `leverage` is the pilot's variance of each mean."""
        weight, n, p = weighting.weight, weighting.total, basis.shape[1]
        size = leverage + 1 / n
        cap = xp.sqrt(xp.minimum(1, _LEVERAGE_CAP * weighted_quantiles(size, weight, 0.5) / size))
        metric = weight * cap * cap
        share = metric / metric.sum()
        to_basis = by_spread(basis, standardized, z, weighting)
        columns = xp.column_stack([xp.ones_like(z), basis @ to_basis])
        # A column that is set aside is zero, and gets a unit prior so that the system has a solution.
        active = (columns != 0).any(axis=0)
        idle = xp.diag(~active).astype(z.dtype)
        plain = Ridge.of(columns, metric, idle)

        capped = cap[:, None] * plain.basis
        squares = capped * capped
        h = xp.minimum(squares.sum(axis=1), _MOST_LEVERAGE)
        least_squares = plain.project @ z
        in_sample = z - plain.basis @ least_squares
        # The root gives a residual the variance of the noise. A new row's error is longer than that,
        # and each draw's own fit shortens it again, both by the root of 1 less the mean leverage.
        studentized = xp.sqrt(1 / (1 - h))
        stretch = studentized / (1 - share @ h)
        residual = stretch * in_sample
        left_out = in_sample / (1 - h)
        noise = math.sqrt(math.pi / 2) * share @ xp.abs(residual)
        window = _window(tau, n)
        low, middle, high = weighted_quantiles(
            residual, weight, xp.stack([tau - window, tau, tau + window])
        )
        sparsity = xp.maximum((high - low) / (2 * window), _LEAST_SPARSITY * noise)
        loss = Loss(tau, ramp=_SMOOTHING * window * sparsity)
        step = _STEP_SIZE * noise / xp.sqrt(tau * (1 - tau))
        per_weight = step * special.safe_ratio(cap, metric)

        # Least squares has already fitted the part of each sign that is linear in the residual.
        signs = smoothed_sign(residual, middle, loss.ramp)
        along = share * in_sample
        rest = signs - share @ signs - in_sample * (along @ signs / (along @ in_sample))
        unexplained = (rest * studentized)[:, None]
        influence = capped * cap[:, None] * unexplained
        shrunk = (active & (np.arange(p + 1) > 0)).astype(z.dtype)
        excess = xp.abs(residual) - share @ xp.abs(residual)
        uneven = special.safe_ratio((plain.project @ excess) ** 2, (metric * excess**2) @ squares)
        shrinkage = Shrinkage.of(influence, shrunk, uneven, weighting, step / sparsity)

        score = plain.project @ signs[:, None]
        toward = shrinkage.on_centre(shrinkage.factor(score, score, shrinkage.rank))
        scaled, first = (per_weight * weight)[:, None], (residual - middle)[:, None]
        shift = toward * least_squares[:, None]
        stretched = (z - in_sample + residual)[:, None]
        b, state = minimize(plain, loss, stretched, 1 - toward, shift, scaled, first, _POINT_STEPS)
        # An index that held a row's own noise would let the bends fit that noise.
        index = plain.basis @ b[:, 0] + loss.offset - h * left_out
        bends, at_rows = Bends.of(index, weight, share, noise)

        # τ(1 − τ)·sparsity turns a log prior into units of check loss, and `step` into ADMM's.
        unit = xp.sqrt(step * tau * (1 - tau) * sparsity)
        gram_root = plain.project[1:] @ columns
        on_slopes = (
            idle[1:] + gram_root * unit * xp.sqrt(prior_precision / (tau * (1 - tau))) / sparsity
        )
        # With few rows beyond the quantile for each column, free bends would flatten g at random.
        on_bends = unit * (1 + p / (n * tau * (1 - tau))) * xp.eye(NUM_BENDS, dtype=z.dtype)
        penalty = xp.concatenate(
            [xp.pad(on_slopes, ((0, 0), (0, NUM_BENDS))), xp.pad(on_bends, ((0, 0), (p + 1, 0)))]
        )
        if not bend:
            bends, at_rows = bends._replace(at_corners=0 * bends.at_corners), 0 * at_rows
        bent = Ridge.of(xp.column_stack([columns, at_rows]), metric, penalty)
        return cls(
            plain=plain,
            bent=bent,
            bends=bends,
            loss=loss,
            shrinkage=shrinkage,
            middle=middle,
            sparsity=sparsity,
            stretch=stretch[:, None],
            unseen_variance=((metric * h) @ squares * (2 * along @ left_out))[:, None],
            unexplained=unexplained,
            to_slopes=to_basis @ bent.to_coefficients[1:-NUM_BENDS],
            per_copy=special.safe_ratio(xp.ones_like(weight), weight)[:, None],
            basis=basis,
            share=share,
            per_weight=per_weight,
            warm_start=state[:, 0] - residual,
            by_prior_draw=unit * bent.from_target[:, p:],
        )

    def start(self) -> None:
        return None

    def variates(self, key: Key) -> Array:
        """A normal for each coefficient's prior. The constant has none, and its normal draws B."""
        return randomness.normal(key, (len(self.bent.project),), self.basis.dtype)

    def _prior(
        self, z: Array, residual: Array, weights: Array, normals: Array
    ) -> tuple[Array, Array]:
        """Each draw's `keep` and `shift` for `minimize`. The prior's centre is drawn from it too."""
        shrinkage, size = self.shrinkage, len(self.plain.project)
        signs = smoothed_sign(residual * self.stretch, self.middle, self.loss.ramp)
        score, changes = self.plain.project @ signs, weights * self.per_copy - 1
        resampled = score + self.plain.project @ (changes * self.unexplained)
        factor = shrinkage.factor(score, resampled, shrinkage.chi_square(normals[0]))
        # Least squares under the draw's weights, to first order.
        centre = self.bent.project[:size] @ (z + changes * residual)
        variance = (1 / factor - 1) * (shrinkage.variance * self.sparsity**2)
        centre = centre + normals[:size] * xp.sqrt(variance + self.unseen_variance)
        toward, none = shrinkage.on_centre(factor), xp.zeros_like(normals[size:])
        shift = xp.concatenate([toward * centre, none]) + self.by_prior_draw @ normals[size:]
        return 1 - xp.concatenate([toward, none]), shift

    def __call__(self, normals: Array, state: None, data: LatentData) -> tuple[None, Draw]:
        weights: Any = data.weights
        g: Any = data.g
        z, tau = data.z.T, self.loss.tau
        residual, scaled = self.plain.residuals(z), weights.T * self.per_weight[:, None]
        keep, shift = self._prior(z, residual, weights.T, normals.T)
        added = residual * (self.stretch - 1)
        first = residual + added + self.warm_start[:, None]
        b, _ = minimize(self.bent, self.loss, z + added, keep, shift, scaled, first, _DRAW_STEPS)
        coefficients = self.bent.to_coefficients @ b
        intercept, slopes = coefficients[0] + self.loss.offset, self.to_slopes @ b
        images = self.bends.images(coefficients[-NUM_BENDS:])
        residual = self.bends.undo(z, images) - intercept - self.basis @ slopes
        # Asymmetric Laplace noise of unit scale has a mean check loss of 1.
        scale = self.share @ xp.maximum(tau * residual, (tau - 1) * residual)
        return None, Draw(intercept, scale, slopes.T, g=self.bends.undo(g.T, images).T)

"""The refined step: a quantile regression on z under the draw's own bootstrap weights.

The asymmetric Laplace is not the law of the errors, so its posterior has the wrong spread. The
Bayesian bootstrap of the check loss has the right one, whatever that law is, and needs no chain.
"""

import math
from typing import Any

from sebr_jax.core import linalg, randomness, special
from sebr_jax.core.records import record
from sebr_jax.core.sums import weighted_quantiles
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.engine.protocol import Draw
from sebr_jax.models.quantile.admm import Loss, Ridge, minimize
from sebr_jax.models.quantile.bends import NUM_BENDS, Bends
from sebr_jax.transform.draws.z import LatentData
from sebr_jax.transform.numerics import normal

_POINT_STEPS, _DRAW_STEPS = 40, 24
"""Each draw starts from the point estimate, and needs this many steps when p is as large as 50."""
_STEP_SIZE = 1.5
"""In noise sd over √(τ(1 − τ)); ADMM converges soonest near this."""
_SMOOTHING = 0.8
"""Of the window in which the density is measured. Twice this biases an extreme quantile."""
_LEVERAGE_CAP = 4.0
"""Times the median. A row beyond it counts less, which leaves the quantile consistent."""
_LEAST_SPARSITY = 0.1
"""In noise sd: a point mass of residuals must not make the density at the quantile infinite."""
_WIDEST_WINDOW = 0.95
"""Of the distance from τ to 0 or 1, so that both ends of the window are probabilities."""
_SCORE_95 = 1.96


def _window(tau: Array, n: Array) -> Array:
    """Hall and Sheather's (1988) half-width, in probability, for measuring the density at τ."""
    score = special.ndtri(tau)
    width = (_SCORE_95**2 * 1.5 * normal.pdf(score) ** 2 / (2 * score**2 + 1) / n) ** (1 / 3)
    return xp.minimum(width, _WIDEST_WINDOW * xp.minimum(tau, 1 - tau))


@record
class ResampledQuantileStep:
    plain: Ridge
    """Least squares on the constant and the basis."""
    bent: Ridge
    """With the bends too, and the priors."""
    bends: Bends
    loss: Loss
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
        z: Float[Array, " n"],
        weight: Array,
        leverage: Array,
        tau: Array,
        prior_precision: Array,
        bend: bool,
    ) -> "ResampledQuantileStep":
        """Fit the point estimate to one draw of z. `leverage` is the pilot's variance of each mean."""
        n, p = weight.sum(), basis.shape[1]
        size = leverage + 1 / n
        cap = xp.sqrt(xp.minimum(1, _LEVERAGE_CAP * weighted_quantiles(size, weight, 0.5) / size))
        metric = weight * cap * cap
        share = metric / metric.sum()
        columns = xp.column_stack([xp.ones_like(z), basis])
        # A column that is set aside is zero, and gets a unit prior so that the system has a solution.
        idle = xp.diag(~(columns != 0).any(axis=0)).astype(z.dtype)
        plain = Ridge.of(columns, metric, idle)

        residual = plain.residuals(z[:, None])[:, 0]
        noise = math.sqrt(math.pi / 2) * share @ xp.abs(residual)
        window = _window(tau, n)
        low, middle, high = weighted_quantiles(
            residual, weight, xp.stack([tau - window, tau, tau + window])
        )
        sparsity = xp.maximum((high - low) / (2 * window), _LEAST_SPARSITY * noise)
        loss = Loss(tau, ramp=_SMOOTHING * window * sparsity)
        step = _STEP_SIZE * noise / xp.sqrt(tau * (1 - tau))
        per_weight = step * special.safe_ratio(cap, metric)
        scaled, first = (per_weight * weight)[:, None], (residual - middle)[:, None]
        b, state = minimize(plain, loss, z[:, None], 0.0, scaled, first, _POINT_STEPS)
        bends, at_rows = Bends.of(plain.basis @ b[:, 0] + loss.offset, weight, share, noise)

        # τ(1 − τ)·sparsity turns a log prior into units of check loss, and `step` into ADMM's.
        unit = xp.sqrt(step * tau * (1 - tau) * sparsity)
        gram_root = linalg.inverse(plain.to_coefficients)[1:]
        on_slopes = (
            idle[1:] + gram_root * unit * xp.sqrt(prior_precision / (tau * (1 - tau))) / sparsity
        )
        on_bends = unit * xp.eye(NUM_BENDS, dtype=z.dtype)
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
            basis=basis,
            share=share,
            per_weight=per_weight,
            warm_start=state[:, 0] - residual,
            by_prior_draw=unit * bent.from_target[:, p:],
        )

    def start(self) -> None:
        return None

    def variates(self, key: Key) -> Array:
        return randomness.normal(key, (NUM_BENDS,), self.basis.dtype)

    def __call__(self, normals: Array, state: None, data: LatentData) -> tuple[None, Draw]:
        weights: Any = data.weights
        g: Any = data.g
        z, tau = data.z.T, self.loss.tau
        shift, scaled = self.by_prior_draw @ normals.T, weights.T * self.per_weight[:, None]
        first = self.plain.residuals(z) + self.warm_start[:, None]
        b, _ = minimize(self.bent, self.loss, z, shift, scaled, first, _DRAW_STEPS)
        coefficients = self.bent.to_coefficients @ b
        intercept, slopes = coefficients[0] + self.loss.offset, coefficients[1:-NUM_BENDS]
        images = self.bends.images(coefficients[-NUM_BENDS:])
        residual = self.bends.undo(z, images) - intercept - self.basis @ slopes
        # Asymmetric Laplace noise of unit scale has a mean check loss of 1.
        scale = self.share @ xp.maximum(tau * residual, (tau - 1) * residual)
        return None, Draw(intercept, scale, slopes.T, g=self.bends.undo(g.T, images).T)

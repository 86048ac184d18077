"""One Gibbs sweep over the indicators of a spike-and-slab g-prior, with θ and σ integrated out.

The state is the correlation matrix, swept on the columns that are in. A flip is one rank-one
update of it, and the effect of every possible flip can be read off its diagonal.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sebr_jax.core import flow, randomness
from sebr_jax.core.records import record
from sebr_jax.core.typing import Array, Bool, Float, Int, Key
from sebr_jax.core.weighting import Weighting
from sebr_jax.engine.protocol import Draw
from sebr_jax.models.gaussian import Variates
from sebr_jax.models.linear.step import GPrior
from sebr_jax.models.sparse.inclusion import log_prior_odds
from sebr_jax.transform.draws.z import LatentData

_SWEEPS_BETWEEN_REBUILDS = 32
"""The matrix is swept afresh after this many Gibbs sweeps, since rounding accumulates over the updates."""
_LEAST_PIVOT = 1e2
"""A column whose pivot is below this many machine epsilons is collinear with those that are in the model."""


class Subset(NamedTuple):
    included: Bool[Array, " p"]
    swept: Float[Array, "p p"]
    sweeps: Int[Array, ""]


def _flip(swept: Array, j: Array, leaving: Array) -> Array:
    """The sweep operator on column j, or its inverse if the column is `leaving`."""
    column, pivot, own = swept[j], swept[j, j], jnp.arange(len(swept)) == j
    edge = jnp.where(own, -1, jnp.where(leaving, -column, column)) / pivot
    return jnp.where(
        own[:, None], edge, jnp.where(own, edge[:, None], swept - jnp.outer(column, column) / pivot)
    )


@record
class SpikeSlabStep:
    basis: Float[Array, "n p"]
    """Centred, with unit length once each row is times the root of its weight, as here."""
    correlations: Float[Array, "p p"]
    weighting: Weighting
    prior: GPrior
    inclusion_prior: Any

    def start(self) -> Subset:
        return Subset(jnp.zeros(self.basis.shape[1], bool), self.correlations, jnp.int32(0))

    def variates(self, key: Key) -> tuple[Array, Variates]:
        """The log odds that each column must exceed, and normals for the rows."""
        n, p = self.basis.shape
        flip_key, scale_key = randomness.split(key)
        threshold = jax.scipy.special.logit(randomness.uniform(flip_key, (p,), self.basis.dtype))
        return threshold, Variates.of(scale_key, n, self.basis.dtype)

    def _rebuild(self, subset: Subset, due: Array) -> Subset:
        """Sweep afresh if it is due. Otherwise the loop has no steps, so no branch is needed."""

        def sweep_next(state: tuple[Array, Array]) -> tuple[Array, Array]:
            waiting, swept = state
            j = jnp.argmax(waiting)
            return waiting & (jnp.arange(len(waiting)) != j), _flip(swept, j, jnp.array(False))

        first = subset.included & due, jnp.where(due, self.correlations, subset.swept)
        return subset._replace(
            swept=flow.while_loop(lambda now: now[0].any(), sweep_next, first)[1]
        )

    def _log_odds(self, subset: Subset, moments: Array, total: Array) -> Array:
        """The posterior log odds that each column is in, given the others."""
        included, size = subset.included, subset.included.sum().astype(total.dtype)
        # The estimate for a column that is in; for one that is out, its product with the residual.
        score = jnp.where(included, 0, moments) - subset.swept @ (moments * included)
        pivot, explained = jnp.abs(jnp.diagonal(subset.swept)), (moments * included) @ score
        gain = score**2 / pivot
        without = explained - jnp.where(included, gain, 0)
        log_odds = self.prior.log_evidence(total - without - gain, without + gain, 1)
        log_odds -= self.prior.log_evidence(total - without, without, 0)
        num_columns = (jnp.diagonal(self.correlations) > 0).sum().astype(total.dtype)
        log_odds += log_prior_odds(self.inclusion_prior, size - included, num_columns)
        independent = pivot > _LEAST_PIVOT * jnp.finfo(total.dtype).eps
        return jnp.where(included | (independent & (size < self.prior.n - 3)), log_odds, -jnp.inf)

    def __call__(
        self, variates: tuple[Array, Variates], subset: Subset, data: LatentData
    ) -> tuple[Subset, Draw]:
        threshold, numbers = variates
        p = self.basis.shape[1]
        due = subset.sweeps % _SWEEPS_BETWEEN_REBUILDS == 0
        subset = self._rebuild(subset, due)
        level, centered = self.weighting.center(data.z)
        moments, total = centered @ self.basis, centered @ centered + data.within

        def next_flip(subset: Subset, start: Array) -> tuple[Subset, Array, Array]:
            """The first column from `start` on that flips. Visiting those before it changes nothing."""
            log_odds = self._log_odds(subset, moments, total)
            flips = ((log_odds > threshold) != subset.included) & (jnp.arange(p) >= start)
            return subset, jnp.where(flips, jnp.arange(p), p).min(), log_odds

        def flip(state: tuple[Subset, Array, Array]) -> tuple[Subset, Array, Array]:
            (included, swept, sweeps), j, _ = state
            flipped = Subset(included ^ (jnp.arange(p) == j), _flip(swept, j, included[j]), sweeps)
            return next_flip(flipped, j + 1)

        subset, _, log_odds = flow.while_loop(
            lambda state: state[1] < p, flip, next_flip(subset, jnp.int32(0))
        )

        def regress(products: Array) -> Array:
            return -(subset.swept @ (products * subset.included)) * subset.included

        estimate, size = regress(moments), subset.included.sum().astype(total.dtype)
        residual = jnp.sum((centered - self.basis @ estimate) ** 2) + data.within
        intercept, sigma, noise = self.prior.draw(
            numbers, level, residual / data.inflation, total - residual, size
        )
        # Regressing white noise on the columns gives a draw with covariance (XᵀX)⁻¹.
        coefficients = self.prior.shrink * estimate + regress(noise @ self.basis)
        coefficients = coefficients / jnp.sqrt(self.prior.n)
        draw = Draw(intercept, sigma, coefficients, (subset.included, jax.nn.sigmoid(log_odds)))
        return subset._replace(sweeps=subset.sweeps + 1), draw

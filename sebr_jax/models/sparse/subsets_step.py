"""The posterior of every subset of the columns given z, and a draw from it.

Subset number m holds column j when bit j of m is set. It is the subset without its last column,
plus one direction, so one projection and one addition give its explained sum of squares.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sebr_jax.core import flow, linalg, randomness
from sebr_jax.core.batching import default_batch
from sebr_jax.core.records import record
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.core.weighting import Weighting
from sebr_jax.engine.protocol import Draw
from sebr_jax.models.gaussian import Variates
from sebr_jax.models.linear.step import GPrior
from sebr_jax.models.sparse.inclusion import log_prior_odds
from sebr_jax.transform.draws.z import LatentData


def subset_members(numbers: Any, p: int) -> Any:
    """Which columns the subsets with these numbers hold, along a new last axis."""
    return (numbers[..., None] >> np.arange(p)) & 1 == 1


@record
class SubsetsStep:
    basis: Float[Array, "n p"]
    """Centred and orthonormal, with each row times the root of its weight."""
    weighting: Weighting
    coordinates: Float[Array, "p p"]
    """Row j is column j of X in that basis, at unit length."""
    directions: Float[Array, "subsets p"]
    log_prior: Float[Array, " subsets"]
    sizes: Float[Array, " subsets"]
    prior: GPrior

    @classmethod
    def of(
        cls,
        basis: Array,
        weighting: Weighting,
        coordinates: Array,
        active: Array,
        prior: GPrior,
        inclusion_prior: Any,
    ) -> "SubsetsStep":
        p, dtype = len(coordinates), basis.dtype
        directions = [jnp.zeros((1, p), dtype)]
        log_prior = sizes = jnp.zeros(1, dtype)
        remaining = coordinates[None]  # what each subset leaves of the later columns
        for j in range(p):
            unit = remaining[:, 0] / jnp.linalg.norm(remaining[:, 0], axis=1, keepdims=True)
            later = remaining[:, 1:]
            along = (later * unit[:, None]).sum(axis=2, keepdims=True) * unit[:, None]
            remaining, directions = jnp.concatenate([later, later - along]), [*directions, unit]
            odds = log_prior_odds(inclusion_prior, sizes, active.sum().astype(dtype))
            log_prior = jnp.append(log_prior, jnp.where(active[j], log_prior + odds, -jnp.inf))
            sizes = jnp.concatenate([sizes, sizes + 1])
        stacked = jnp.concatenate(directions)
        return cls(basis, weighting, coordinates, stacked, log_prior, sizes, prior)

    def start(self) -> None:
        return None

    @property
    def width(self) -> int:
        return len(self.sizes)

    def variates(self, key: Key) -> tuple[Array, Variates]:
        choice_key, scale_key = randomness.split(key)
        u = randomness.uniform(choice_key, (2,), self.basis.dtype)
        return u, Variates.of(scale_key, len(self.coordinates), self.basis.dtype)

    def probabilities(self, moments: Float[Array, " p"], total: Array) -> Float[Array, " subsets"]:
        gains, explained = (self.directions @ moments) ** 2, jnp.zeros(1, total.dtype)
        for j in range(len(moments)):
            explained = jnp.concatenate([explained, explained + gains[2**j : 2 ** (j + 1)]])
        return jax.nn.softmax(
            self.log_prior + self.prior.log_evidence(total - explained, explained, self.sizes)
        )

    def __call__(
        self, variates: tuple[Array, Variates], state: None, data: LatentData
    ) -> tuple[None, Draw]:
        u, numbers = variates
        level, centered = self.weighting.center(data.z)
        moments, total = centered @ self.basis, centered @ centered + data.within
        included = _choose(u, self.probabilities(moments, total), len(self.coordinates))

        columns = self.coordinates * included[:, None]
        root = linalg.cholesky(columns @ columns.T + jnp.diag(~included))
        estimate = linalg.solve_with_root(root, columns @ moments)
        residual = jnp.sum((centered - self.basis @ (estimate @ columns)) ** 2) + data.within
        size = included.sum().astype(total.dtype)
        intercept, sigma, noise = self.prior.draw(
            numbers, level, residual / data.inflation, total - residual, size
        )
        coefficients = self.prior.shrink * estimate + linalg.solve_with_root(root, columns @ noise)
        coefficients = coefficients / jnp.sqrt(self.prior.n)
        return None, Draw(intercept, sigma, coefficients, (included, moments, total))

    def mean_probabilities(self, moments: Float[Array, "draws p"], totals: Array) -> Array:
        """The mean over the draws of each subset's probability, found a batch at a time."""
        size = min(default_batch(self.width), len(totals))

        def add_batch(start: Array, total: Array) -> Array:
            rows = start * size + jnp.arange(size)
            each = jax.vmap(self.probabilities)(moments[rows], totals[rows])
            return total + (rows < len(totals)).astype(each.dtype) @ each

        summed = flow.repeat(-(-len(totals) // size), add_batch, jnp.zeros_like(self.sizes))
        return summed / summed.sum()


def _choose(u: Float[Array, " 2"], probabilities: Float[Array, " subsets"], p: int) -> Array:
    """Draw the high bits of a subset's number, then the low: two short sums in place of one long."""
    table = probabilities.reshape(-1, 2 ** (p // 2))

    def pick(weights: Array, u: Array) -> Array:
        total = jnp.cumsum(weights)
        return jnp.argmax((total >= u * total[-1]) & (weights > 0))

    high = pick(table.sum(axis=1), u[0])
    return subset_members(high * table.shape[1] + pick(table[high], u[1]), p)

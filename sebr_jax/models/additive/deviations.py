"""Draws from the additive pilot's posterior: the variances, the shape, and then the coefficients.

Each draw has its own prior precision, and so its own A. Conjugate gradients solve them all with the
pilot's factorization, for a right side with noise whose covariance is A. No draw visits a row.

A small sd can differ thirtyfold between draws, so the pilot's A is first rescaled to the diagonal of
the draw's. Otherwise each further smooth term would add tens of iterations.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sebr_jax.core import flow, special
from sebr_jax.core.records import record, static
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float
from sebr_jax.models.additive.flat import FlatAxis
from sebr_jax.models.additive.precision import GramRoot, Precision, mix
from sebr_jax.models.additive.search import NormalLaw
from sebr_jax.models.additive.variances import SCORES, Block
from sebr_jax.transform.pilot.reshaping import Reshaping

_TOLERANCE = 1e-3
"""A solve ends once the squared error of all coefficients together is below this many posterior variances."""
_MAX_ITERATIONS = 500
"""A column that has not converged in this many iterations becomes NaN, which flags the fit."""


class _Search(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    size: Array
    iterations: Array


def solve_near(
    pilot: Precision, scale: Array, times: Callable[[Array], Array], right: Array
) -> Array:
    """x with times(x) = right, where each column's matrix is near diag(scale)·A·diag(scale).

    A column stops once it has converged.
    """

    def iterate(now: _Search) -> _Search:
        image = times(now.direction)
        length = special.safe_ratio(now.size, (now.direction * image).sum(axis=0))
        length = xp.where(now.size > _TOLERANCE, length, 0)
        residual = now.residual - length * image
        guess = pilot.solve(residual / scale) / scale
        size = (residual * guess).sum(axis=0)
        kept = xp.where(size > _TOLERANCE, size / now.size, 0)
        return _Search(
            solution=now.solution + length * now.direction,
            residual=residual,
            direction=guess + kept * now.direction,
            size=size,
            iterations=now.iterations + 1,
        )

    def unfinished(now: _Search) -> Array:
        return (now.size > _TOLERANCE).any() & (now.iterations < _MAX_ITERATIONS)

    guess = pilot.solve(right / scale) / scale
    size = (right * guess).sum(axis=0)
    start = _Search(xp.zeros_like(right), right, guess, size, xp.zeros((), np.int32))
    last = flow.while_loop(unfinished, iterate, start)
    return xp.where(last.size <= _TOLERANCE, last.solution, np.nan)


@record
class AdditiveDeviations:
    """A deviation holds the moves of the whitened coefficients and of the shape, and the parameters."""

    law: NormalLaw
    quantiles: Float[Array, "parameters scores"]
    precision: Precision
    gram_root: GramRoot
    cross: Float[Array, "size shape"]
    coefficients: Float[Array, " size"]
    parameters: Float[Array, " parameters"]
    """Both at the mode."""
    flat: FlatAxis | None
    """None without slopes that have the default prior."""
    reshaping: Reshaping | None
    """For the slopes that have a stated one."""
    blocks: tuple[Block, ...] = static()

    @property
    def num_normals(self) -> int:
        return 2 * len(self.cross) + sum(self.law.shape_jacobian.shape)

    def from_normals(self, normals: Float[Array, "normals draws"]) -> Float[Array, "all draws"]:
        law, size = self.law, len(self.cross)
        edges = [size, 2 * size, 2 * size + len(law.root)]
        for_rows, for_prior, for_parameters, for_shape = xp.split(normals, edges)
        normal = law.root @ for_parameters
        shape = law.shape_root @ for_shape + law.shape_jacobian @ normal
        parameters = self._at_scores(normal / xp.sqrt((law.root * law.root).sum(axis=1))[:, None])

        # Each takes a block's coefficients from the pilot's whitening to the draw's.
        roots = [b.inverse_root(parameters.T) @ b.root(self.parameters) for b in self.blocks]
        priors = [r.swapaxes(1, 2) @ r for r in roots]
        noise = self._by_block([r.swapaxes(1, 2) for r in roots], for_prior)
        start = xp.broadcast_to(self.coefficients[:, None], noise.shape)
        pull = self._penalized(start) - self._by_block(priors, start)
        right = self.cross @ shape + pull + self.gram_root.times(for_rows) + noise
        moves = self._solve(priors, right)
        moves = self.flat.bent(moves) if self.flat else moves
        moves = self.reshaping(moves) if self.reshaping else moves
        return xp.concatenate([moves, shape, parameters])

    def _solve(self, priors: list[Array], right: Float[Array, "size draws"]) -> Array:
        """(CᵀWC + the draw's prior precision)⁻¹·right."""

        def times(stacked: Array) -> Array:
            return self.gram_root.gram_times(stacked) + self._by_block(priors, stacked)

        of_rows, ones = self.gram_root.gram_diagonal()[:, None], xp.ones_like(right)
        of_prior = self._by_block([p * np.eye(p.shape[1], dtype=bool) for p in priors], ones)
        scale = xp.sqrt((of_rows + of_prior) / (of_rows + self._penalized(ones)))
        return solve_near(self.precision, scale, times, right)

    def _at_scores(self, scores: Float[Array, "parameters draws"]) -> Array:
        """Hat functions on the even grid interpolate each parameter's table at its own score."""
        grid = SCORES.astype(scores.dtype)
        distance = xp.abs(xp.clip(scores[..., None], grid[0], grid[-1]) - grid)
        hats = xp.maximum(1 - distance / (grid[1] - grid[0]), 0)
        return (hats * self.quantiles[:, None]).sum(axis=-1)

    @staticmethod
    def _penalized(stacked: Array) -> Array:
        """The pilot's prior precision times each column. It is 1, but 0 for the intercept."""
        return stacked * (np.arange(len(stacked)) > 0)[:, None]

    def _by_block(self, matrices: list[Array], stacked: Array) -> Array:
        """Multiply each column by its own matrix in each block, and its intercept by 0."""
        first = self.blocks[0].start if self.blocks else len(stacked)
        parts = [self._penalized(stacked[:first])]
        for block, each in zip(self.blocks, matrices, strict=True):
            parts.append(mix(each.transpose(1, 2, 0)[None], stacked[block.coefficients]))
        return xp.concatenate(parts)

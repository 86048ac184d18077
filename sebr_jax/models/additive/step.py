"""The draw of σ and of every coefficient, given z and the variances that the deviation holds.

Each draw has its own prior precision, and so its own A. Conjugate gradients solve them all with the
pilot's factorization: once for the mean, and once with noise whose covariance is A, for the
departure from it. The rows keep the precisions of the pilot's δ, which is right to first order.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sebr_jax.core import flow, randomness, special
from sebr_jax.core.records import record
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Float, Key
from sebr_jax.engine.protocol import Draw
from sebr_jax.models.additive.layout import Layout
from sebr_jax.models.additive.pilot import Estimates
from sebr_jax.models.additive.precision import Precision, mix
from sebr_jax.models.additive.variances import SCORES
from sebr_jax.models.gaussian import LEAST_FREEDOM, Variates
from sebr_jax.transform.draws.z import LatentData

_TOLERANCE = 1e-3
"""Of the squared error of all coefficients together, in posterior variances."""
_MAX_ITERATIONS = 500
"""A column that has not converged by then becomes NaN, which flags the fit."""


class Extra(NamedTuple):
    parameters: Float[Array, "draws parameters"]
    delta: Float[Array, "draws spread"]


class _Search(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    image: Array
    """The pilot's A times the direction, which the recursion gives without A itself."""
    size: Array
    iterations: Array


def solve_near(pilot: Precision, change: Callable[[Array], Array], right: Array) -> Array:
    """x with A·x + change(x) = right, in each column. A column stops once it has converged."""

    def iterate(now: _Search) -> _Search:
        image = now.image + change(now.direction)
        length = special.safe_ratio(now.size, (now.direction * image).sum(axis=0))
        length = xp.where(now.size > _TOLERANCE, length, 0)
        residual = now.residual - length * image
        guess = pilot.solve(residual)
        size = (residual * guess).sum(axis=0)
        kept = xp.where(size > _TOLERANCE, size / now.size, 0)
        return _Search(
            solution=now.solution + length * now.direction,
            residual=residual,
            direction=guess + kept * now.direction,
            image=residual + kept * now.image,
            size=size,
            iterations=now.iterations + 1,
        )

    def unfinished(now: _Search) -> Array:
        return (now.size > _TOLERANCE).any() & (now.iterations < _MAX_ITERATIONS)

    guess = pilot.solve(right)
    size = (right * guess).sum(axis=0)
    start = _Search(xp.zeros_like(right), right, guess, right, size, xp.zeros((), np.int32))
    last = flow.while_loop(unfinished, iterate, start)
    return xp.where(last.size <= _TOLERANCE, last.solution, np.nan)


@record
class AdditiveStep:
    layout: Layout
    pilot: Estimates
    n: Float[Array, ""]

    @property
    def width(self) -> int:
        return 2 * self.layout.rows.size

    def start(self) -> None:
        return None

    def variates(self, key: Key) -> tuple[Variates, Float[Array, "draws size+n"]]:
        """The random numbers for σ, and normals for the coefficients and the rows."""
        for_sigma, for_noise = randomness.split(key)
        dtype, count = self.pilot.mean.dtype, self.layout.rows.size + len(self.pilot.mean)
        return Variates.of(for_sigma, 0, dtype), randomness.normal(for_noise, (count,), dtype)

    def _from_deviation(self, deviation: Float[Array, "draws all"]) -> Extra:
        end = deviation.shape[1] - len(self.pilot.parameters)
        delta = self.pilot.delta + deviation[:, end - len(self.pilot.delta) : end]
        grid = SCORES.astype(deviation.dtype)
        # Hat functions on the even grid interpolate each parameter's table at its own score.
        distance = xp.abs(xp.clip(deviation[:, end:, None], grid[0], grid[-1]) - grid)
        hats = xp.maximum(1 - distance / (grid[1] - grid[0]), 0)
        return Extra((hats * self.pilot.quantiles).sum(axis=-1), delta)

    def _by_block(self, matrices: list[Array], straight: Array, stacked: Array) -> Array:
        """Multiply each column by its own matrix in each block, (m, q, q), and elsewhere by a diagonal."""
        parts = [straight[:, None] * stacked[: len(straight)]]
        for block, each in zip(self.layout.blocks, matrices, strict=True):
            parts.append(mix(each.transpose(1, 2, 0)[None], stacked[block.coefficients]))
        return xp.concatenate(parts)

    def __call__(
        self, variates: tuple[Variates, Array], state: None, data: LatentData
    ) -> tuple[None, Draw]:
        assert data.deviation is not None
        (for_sigma, normals), pilot, regression = variates, self.pilot, self.pilot.regression
        extra, (count, n) = self._from_deviation(data.deviation), data.z.shape
        straight = self.layout.dense_prior[: 1 + self.layout.num_straight]
        # Each takes a block's coefficients from the pilot's whitening to the draw's.
        roots = [
            each.inverse_root(extra.parameters) @ each.root(pilot.parameters)
            for each in self.layout.blocks
        ]
        priors = [each.swapaxes(1, 2) @ each for each in roots]
        changes = [
            xp.tile(each - xp.eye(len(each[0]), dtype=each.dtype), (2, 1, 1)) for each in priors
        ]

        # Working from the pilot's fit keeps the digits of small residuals.
        start = xp.broadcast_to(pilot.coefficients[:, None], (len(pilot.coefficients), count))
        from_prior, root = self._by_block(priors, straight, start), regression.root[:, None]
        residual = (data.z.T - pilot.mean[:, None]) * root
        right = regression.rows.sums(root * residual) - from_prior
        noise = regression.rows.sums(root * normals.T[-n:])
        noise = noise + self._by_block(
            [each.swapaxes(1, 2) for each in roots], straight, normals.T[:-n]
        )
        solved = solve_near(
            regression.precision,
            lambda x: self._by_block(changes, 0 * straight, x),
            xp.concatenate([right, noise], axis=1),
        )
        move, departure = solved[:, :count], solved[:, count:]

        squares = (residual * residual).sum(axis=0) + (start * from_prior - right * move).sum(
            axis=0
        )
        freedom = self.n - regression.num_free + 1 - pilot.straight_sd**-2
        freedom = xp.maximum(freedom, LEAST_FREEDOM)
        sigma = for_sigma.location_scale(0 * squares, data.rss(squares), freedom, self.n)[1]
        whitened = (start + move + sigma * departure).T
        return None, Draw(whitened[:, 0], sigma, whitened, extra)

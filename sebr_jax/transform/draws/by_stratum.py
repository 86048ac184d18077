"""Draws of the slopes and of every stratum's g, from the posterior around their mode: equation (R18)."""

from sebr_jax.core import randomness, special
from sebr_jax.core.batching import default_batch, map_rows
from sebr_jax.core.records import record
from sebr_jax.core.tracing import narrow, xp
from sebr_jax.core.typing import Array, Bool, Float, Int, Key
from sebr_jax.core.weighting import Weighting
from sebr_jax.core.workarounds import unfused
from sebr_jax.transform.pilot.kinds import StratifiedPilot
from sebr_jax.transform.pilot.stratified_mode import from_log_steps
from sebr_jax.transform.pilot.uncertainty import DeviationLaw
from sebr_jax.transform.pilot.unit_scores import UnitScores

_LEAST_BATCH = 16
"""However many strata there are, g is drawn for this many draws at once, which share each product."""
_LEAST_ROOT = 0.05
"""The cube root of a gamma variate is held above this, since its normal approximation can be negative."""
_MOST_STRETCH = 1.5
"""A log gamma variate is stretched by at most this factor.
Otherwise a step with far less than one event under it would swamp all later ones in some draws."""


@record
class StratumDraws:
    keys: tuple[Key, ...]
    """For the slopes' normals and the units' multipliers, and for the normals of the nodes."""
    weighting: Weighting
    used: Bool[Array, "strata size"]
    steps: Float[Array, "strata size"]
    by_deviation: Float[Array, "strata size p"]
    root: Float[Array, "strata size size"]
    variance: Float[Array, "strata size"]
    """Of each log step, given the deviation."""
    law: DeviationLaw
    sampled: UnitScores | None

    @classmethod
    def of(cls, key: Key, pilot: StratifiedPilot) -> "StratumDraws":
        root, shown = pilot.root, xp.zeros_like(pilot.steps)
        if pilot.sampled:
            root = root * xp.sqrt(pilot.sampled.filled)[:, None, None]
            shown = (pilot.sampled.of_steps**2).sum(axis=2)
        return cls(
            keys=randomness.split(key),
            # A draw visits no row, so its batches are as large as they can be.
            weighting=Weighting(xp.ones(1, root.dtype)),
            used=pilot.used,
            steps=pilot.steps,
            by_deviation=pilot.by_deviation,
            root=root,
            variance=(root * root).sum(axis=2) + shown,
            law=pilot.deviations,
            sampled=pilot.sampled,
        )

    @property
    def is_finite(self) -> Bool[Array, ""]:
        """Whether every finite deviation gives a finite g."""
        return xp.isfinite(self.steps.sum() + self.by_deviation.sum() + self.variance.sum())

    def _normals(self, key: Key, ids: Array, count: int) -> Float[Array, "count draws"]:
        return special.ndtri(randomness.bulk_uniform(key, ids, count, self.steps.dtype))

    def __call__(self, ids: Int[Array, " draws"]) -> tuple[Float[Array, "draws p"], Array]:
        """The slopes' deviations: for the fit to keep in place of g, and for the model's step."""
        if self.sampled:
            of_slopes = self.sampled.of_slopes
            normals = of_slopes @ self._normals(self.keys[0], ids, of_slopes.shape[1])
        else:
            normals = self._normals(self.keys[0], ids, self.law.num_normals)
        deviation = self.law.from_normals(normals).T
        return deviation, deviation

    def g(
        self, ids: Int[Array, " draws"], deviation: Float[Array, "draws p"]
    ) -> Float[Array, "draws strata size"]:
        """Each stratum's g at its nodes, given the deviations of the draws with these numbers."""
        batch_size = default_batch(self.used.size, at_least=_LEAST_BATCH)
        return map_rows(narrow(self, deviation.dtype)._g, (ids, deviation), batch_size)

    def _g(self, ids: Array, deviation: Array) -> Array:
        strata, size = self.used.shape
        # The host has room for fewer nodes than a trace, and in this order both get the same normals.
        own = self._normals(self.keys[1], ids, size * strata)
        moves = self.root @ own.reshape(size, strata, -1).swapaxes(0, 1)
        if self.sampled:
            # The first of these normals are those that moved the slopes.
            of_steps = self.sampled.of_steps
            moves = moves + of_steps @ self._normals(self.keys[0], ids, of_steps.shape[2])
        steps = self.steps[..., None] + unfused(self.by_deviation) @ deviation.T
        g = from_log_steps(steps + _as_log_gamma(moves, self.variance[..., None]), self.used)
        return xp.moveaxis(g, -1, 0)


def _as_log_gamma(normal: Array, variance: Array) -> Array:
    """The log of a gamma variate with mean 1 and this variance, by Wilson and Hilferty's cube.

    That is the law of a hazard, given its events. A variance above 1 keeps the skew of one event.
    """
    stretch = xp.sqrt(xp.maximum(variance, 1))
    root = normal / (3 * stretch) - xp.minimum(variance, 1) / 9
    return 3 * xp.minimum(stretch, _MOST_STRETCH) * xp.log1p(xp.maximum(root, _LEAST_ROOT - 1))

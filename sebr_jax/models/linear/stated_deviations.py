"""The law of a linear pilot's deviation, where the user has stated a prior for some slopes."""

import dataclasses
from typing import NamedTuple

from sebr_jax.core import flow, linalg
from sebr_jax.core.records import record
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float
from sebr_jax.models.linear.separation import LEAST_PRIOR_SHARE, FlatAxes
from sebr_jax.transform.pilot import reshaping
from sebr_jax.transform.pilot.cells import Cells
from sebr_jax.transform.pilot.mode import Mode, Prior
from sebr_jax.transform.pilot.ordinal import OrdinalRows, log_likelihoods
from sebr_jax.transform.pilot.reshaping import Reshaping
from sebr_jax.transform.pilot.stated import StatedPrior, nearest_orthonormal

_LEAST_VARIANCE = 1e-4
"""Of the units' scores, as a share of the information. Less could be rounding."""


class _ByUnits(NamedTuple):
    """The mode trusts each row as if it were independent. This weighs them as the sandwich does."""

    whitening: Float[Array, "p p"]
    """Takes the sandwich's draws to standard normals."""
    shift: Float[Array, " p"]
    root: Float[Array, "p p"]
    """The mean of the deviation, and a root of its covariance."""


@record
class StatedDeviations:
    """Along each stated slope's axis the draws follow the posterior itself, with its skew and its tails."""

    stated: StatedPrior
    """In terms of the deviation."""
    reshaping: Reshaping
    flat: FlatAxes
    """Among the directions that move no stated slope."""
    by_units: _ByUnits | None = None

    @classmethod
    def of(
        cls,
        cells: Cells,
        rows: OrdinalRows,
        prior: Prior,
        mode: Mode,
        root: Float[Array, "cuts+p p"],
    ) -> "StatedDeviations":
        assert prior.stated is not None
        size, stated, t = len(mode.cuts), prior.stated, reshaping.points(mode.theta.dtype)
        own = StatedPrior(stated.matrix @ root[size:], -stated.standardized(mode.theta), stated.df)
        axes = nearest_orthonormal(own.matrix)

        def log_posterior(directions: Array) -> Array:
            points = mode.point + directions[:, None] * t[:, None]
            values = log_likelihoods(cells, rows, points.reshape(-1, len(root)).T)
            others = xp.log1p(points[..., size:] ** 2 @ prior.variances) * prior.power / 2
            of_stated = stated.log_density(stated.standardized(points[..., size:]))
            return values.reshape(-1, len(t)) - others + of_stated

        share = own.weights(own.center**2) @ (own.matrix @ axes.T) ** 2
        normal = xp.broadcast_to(-t * t / 2, (len(axes), len(t)))
        along = flow.replace_rows(normal, share > LEAST_PRIOR_SHARE, log_posterior, axes @ root.T)
        flat = FlatAxes.of(cells, rows, prior, mode, root - root @ axes.T @ axes)
        return cls(own, Reshaping.of(axes, axes.T, along), flat)

    def for_units(self, covariance: Float[Array, "p p"]) -> "StatedDeviations":
        """The product of the prior with a likelihood whose spread is that of this sandwich."""
        at_mode = xp.zeros_like(covariance[0])
        of_prior, score = self.stated.local_precision(at_mode), -self.stated.pull(at_mode)
        information = xp.eye(len(covariance), dtype=covariance.dtype) - of_prior
        trust = information @ _power(covariance - of_prior, -1)
        root = _power(trust @ information + of_prior, -1 / 2)
        shift = root @ root @ (trust @ score - score)
        return dataclasses.replace(self, by_units=_ByUnits(_power(covariance, -1 / 2), shift, root))

    @property
    def conflicts(self) -> Bool[Array, " q"]:
        stated, units = self.stated, self.by_units
        mean = stated.standardized(units.shift) if units else -stated.center
        moves = stated.matrix @ units.root if units else stated.matrix
        return stated.conflicts(mean, (moves * moves).sum(axis=1), stated.weights(stated.center**2))

    @property
    def num_normals(self) -> int:
        return self.flat.num_normals

    def from_normals(self, normals: Float[Array, "p draws"]) -> Float[Array, "p draws"]:
        if self.by_units is None:
            return self.reshaping(self.flat.from_normals(normals))
        whitening, shift, root = self.by_units
        return shift[:, None] + root @ self.reshaping(self.flat.from_normals(whitening @ normals))


def _power(matrix: Float[Array, "p p"], power: float) -> Float[Array, "p p"]:
    values, axes = linalg.eigh(matrix)
    return (axes * xp.maximum(values, _LEAST_VARIANCE) ** power) @ axes.T

"""The law of a linear pilot's deviation, where the user has stated a prior for some slopes."""

from collections.abc import Callable
from typing import NamedTuple

from sebr_jax.core import flow, linalg
from sebr_jax.core.records import record
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float
from sebr_jax.models.linear.separation import LEAST_PRIOR_SHARE, FlatAxes
from sebr_jax.transform.pilot import reshaping
from sebr_jax.transform.pilot.mode import Mode
from sebr_jax.transform.pilot.reshaping import Reshaping
from sebr_jax.transform.pilot.sandwich import Sandwich
from sebr_jax.transform.pilot.stated import StatedPrior, nearest_orthonormal

_LEAST_VARIANCE = 1e-4
"""The variance of the units' scores is at least this share of the information, as less could be rounding."""


class Stated(NamedTuple):
    """The stated prior in terms of the deviation, and an axis for each of its slopes."""

    prior: StatedPrior
    axes: Float[Array, "q p"]

    @classmethod
    def at(cls, mode: Mode, stated: StatedPrior, theta_root: Float[Array, "p p"]) -> "Stated":
        own = StatedPrior(stated.matrix @ theta_root, -stated.standardized(mode.theta), stated.df)
        return cls(own, nearest_orthonormal(own.matrix))

    @property
    def at_mode(self) -> tuple[Float[Array, "p p"], Float[Array, " p"]]:
        """The prior's share of the precision, and the likelihood's score, which balances its pull."""
        zero = xp.zeros_like(self.axes[0])
        return self.prior.local_precision(zero), -self.prior.pull(zero)


class _ByUnits(NamedTuple):
    """The mode trusts each row as if it were independent. This weighs them as the sandwich does."""

    whitening: Float[Array, "p p"]
    """Takes the sandwich's draws to standard normals."""
    shift: Float[Array, " p"]
    root: Float[Array, "p p"]
    """The mean of the deviation, and a root of its covariance."""

    @classmethod
    def of(cls, stated: Stated, covariance: Float[Array, "p p"]) -> "_ByUnits":
        """The product of the prior's normal with a likelihood whose spread is that of this sandwich."""
        of_prior, score = stated.at_mode
        information = xp.eye(len(covariance), dtype=covariance.dtype) - of_prior
        trust = information @ _power(covariance - of_prior, -1)
        root = _power(trust @ information + of_prior, -1 / 2)
        return cls(_power(covariance, -1 / 2), root @ root @ (trust @ score - score), root)


@record
class StatedDeviations:
    """Along each stated slope's axis the draws follow the posterior itself, with its skew and its tails."""

    reshaping: Reshaping
    flat: FlatAxes
    """Among the directions that move no stated slope."""
    by_units: _ByUnits | None

    @property
    def num_normals(self) -> int:
        return self.flat.num_normals

    def from_normals(self, normals: Float[Array, "p draws"]) -> Float[Array, "p draws"]:
        if self.by_units is None:
            return self.reshaping(self.flat.from_normals(normals))
        whitening, shift, root = self.by_units
        return shift[:, None] + root @ self.reshaping(self.flat.from_normals(whitening @ normals))


def stated_deviations(
    stated: Stated,
    log_likelihood: Callable[[Float[Array, "axes points p"]], Array],
    flat: FlatAxes,
    sandwich: Sandwich | None,
) -> tuple[StatedDeviations, Bool[Array, " q"]]:
    """The law, and which slopes conflict with the data. `log_likelihood` takes deviations."""
    (prior, axes), (of_prior, score) = stated, stated.at_mode
    share, slope = ((axes @ of_prior) * axes).sum(axis=1)[:, None], (axes @ score)[:, None]
    units = _ByUnits.of(stated, sandwich.covariance[1:, 1:]) if sandwich else None
    mean, moves, trust = -prior.center, prior.matrix, xp.ones_like(share)
    if units:
        mean, moves = prior.standardized(units.shift), prior.matrix @ units.root
        precision = 1 / ((axes @ units.root) ** 2).sum(axis=1, keepdims=True)
        trust = xp.maximum(precision - share, 0) / xp.maximum(1 - share, _LEAST_VARIANCE)
    variance = 1 / (trust * (1 - share) + share)

    def places(t: Array) -> Float[Array, "axes points"]:
        """In the sd, and about the mean, that each axis would have under the prior's normal."""
        return variance * (trust - 1) * slope + xp.sqrt(variance) * t

    at = places(reshaping.points(axes.dtype))
    # Where the prior has no share to speak of, the rows are so many that their likelihood is normal.
    values = flow.replace_rows(
        at * (slope - (1 - share) * at / 2),
        share[:, 0] > LEAST_PRIOR_SHARE,
        log_likelihood,
        at[..., None] * axes[:, None],
    )
    own = nearest_orthonormal(moves)
    shaped = Reshaping.of(
        own,
        own.T,
        trust * values,
        lambda t: prior.log_density(prior.standardized(places(t)[..., None] * axes[:, None])),
    )
    conflicts = prior.conflicts(mean, (moves * moves).sum(axis=1), prior.weights(prior.center**2))
    return StatedDeviations(shaped, flat, units), conflicts


def _power(matrix: Float[Array, "p p"], power: float) -> Float[Array, "p p"]:
    values, axes = linalg.eigh(matrix)
    return (axes * xp.maximum(values, _LEAST_VARIANCE) ** power) @ axes.T

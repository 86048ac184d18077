"""The mode of the ordinal likelihood under a weak prior, and the curvature there.

With T = Var(xᵀθ), the prior is (1 + T)^(−(p + 1)/2): flat in the slopes and in log σ of a z whose
variance is fixed. A prior flat in θ itself would lengthen θ by about p/n.
"""

from typing import NamedTuple

import numpy as np

from sebr_jax.core import linalg, special
from sebr_jax.core.batching import reduce_rows
from sebr_jax.core.scans import padded
from sebr_jax.core.tracing import xp
from sebr_jax.core.typing import Array, Bool, Float, Int
from sebr_jax.transform.numerics import newton
from sebr_jax.transform.numerics.noise import NormalNoise
from sebr_jax.transform.pilot.cells import Cells
from sebr_jax.transform.pilot.ordinal import OrdinalRows, log_likelihood
from sebr_jax.transform.pilot.stated import StatedPrior

MAX_EVALUATIONS = 400
"""The search evaluates the likelihood at most this many times. Ordinary data take 4 to 8, a far row
one or two for each doubling of its distance, and powers or splines of a long-tailed x up to a few hundred."""
_GAIN, _GAIN_PER_ROW = 1e-2, 1e-4
"""The search may end once a step's gain is below the first, or the second times n.
Such a step is a tenth of a posterior sd; on large data, it leaves an error of less than that."""
_MOVE = 1e-2
"""The last step may move no row's mean μ by more than this times 1 + |μ|: far rows can hide a slow drift."""
_NORMAL_PATIENCE = 1000
"""Under normal noise, a start may have this many times the usual limit on its loss,
since one step brings a far row back."""
_FLOAT32_REACH = 1e5
"""In float32, a fit with a mean this many noise sd out has not converged.
Such a mean is rounded by a hundredth of a noise sd, and the slopes inherit that."""
_LEAST_CURVATURE = 0.25
"""The prior is not concave along θ, so at least this share of the curvature is kept,
and a step is lengthened at most fourfold."""


class Prior(NamedTuple):
    """The density (1 + Σ variances·θ²)^(−power/2) · exp(−θᵀ·precision·θ / 2), times a stated one."""

    variances: Float[Array, " p"]
    """Of the columns, which are uncorrelated."""
    power: Float[Array, ""]
    precision: Float[Array, "p p"]
    stated: StatedPrior | None = None
    """The slopes that it names have a zero in `variances`."""

    def log_density(self, theta: Array) -> Array:
        """Up to a constant."""
        own = (self.power * xp.log(self.strength(theta)) - theta @ self.precision @ theta) / 2
        return (
            own + self.stated.log_density(self.stated.standardized(theta)) if self.stated else own
        )

    def strength(self, theta: Array) -> Array:
        """The precision that the first factor gives a standardized slope, near θ."""
        return self.power / (1 + (self.variances * theta * theta).sum())

    def local_precision(self, theta: Array) -> Float[Array, "p p"]:
        """The precision of the normal prior that has the same gradient at θ."""
        own = xp.diag(self.strength(theta) * self.variances) + self.precision
        return own + self.stated.local_precision(theta) if self.stated else own

    def convexity(self, theta: Array) -> Float[Array, " p"]:
        """The u for which the Hessian of the log density is uuᵀ less the local precision."""
        return self.variances * theta * (self.strength(theta) * xp.sqrt(2 / self.power))


def prior_power(num_slopes: Array, num_cuts: Array) -> Array:
    """Overfitting lengthens θ half as much for a binary y as for a continuous one."""
    return num_slopes - (num_slopes - 1) / (2 * num_cuts)


class Mode(NamedTuple):
    cuts: Float[Array, " cuts"]
    theta: Float[Array, " p"]
    root: Float[Array, "cuts+p cuts+p"]
    """An upper triangle whose product with its transpose is the covariance of cuts and slopes.

    With strata it has only its last p columns.
    """
    evaluations: Int[Array, ""]
    converged: Bool[Array, ""]

    @property
    def point(self) -> Float[Array, " cuts+p"]:
        return xp.concatenate([self.cuts, self.theta])

    @property
    def by_deviation(self) -> Float[Array, "cuts+p p"]:
        return self.root[:, self.root.shape[1] - len(self.theta) :]

    @property
    def theta_root(self) -> Float[Array, "p p"]:
        """The slopes move by this times a deviation."""
        return self.root[len(self.cuts) :, self.root.shape[1] - len(self.theta) :]

    @property
    def cuts_root(self) -> Float[Array, "cuts p"]:
        """The best cuts move by this times the same deviation."""
        return self.root[: len(self.cuts), len(self.cuts) :]

    @property
    def reports(self) -> dict[str, Array]:
        return {"pilot_passes": self.evaluations, "pilot_converged": self.converged}


def find_mode(
    cells: Cells, rows: OrdinalRows, prior: Prior, start: Float[Array, " cuts+p"]
) -> Mode:
    """The posterior mode of cuts and slopes, by Newton's method on both together."""
    size = len(cells.used)

    def expand(point: Array) -> newton.Expansion:
        theta, (value, gradient, information) = point[size:], log_likelihood(cells, rows, point)
        precision = xp.pad(prior.local_precision(theta), (size, 0))
        root = linalg.inverse_root(information + precision)
        gradient = gradient - precision @ point
        if prior.stated:
            gradient = gradient + padded(prior.stated.pull(theta), size, 0)
        step, gain = ascent(root, gradient, padded(prior.convexity(theta), size, 0))
        converged = is_last_step(rows.X, rows.weight, theta, step[size:], gain)
        if cells.pseudo_rows is not None:
            converged = converged & (xp.diff(cells.edges((point + step)[:size])) >= 0).all()
        return newton.Expansion(value + prior.log_density(theta), step, converged, root, gradient)

    blank = xp.full((len(start), len(start)), np.nan, start.dtype)
    fallback = _no_slopes(cells, rows) if len(start) > size else None
    found = newton.maximize(expand, start, MAX_EVALUATIONS, blank, fallback)
    cuts, theta, converged = found.point[:size], found.point[size:], found.converged
    if theta.dtype == np.float32 and len(theta):
        converged = converged & (xp.abs(rows.X @ theta).max() < _FLOAT32_REACH)
    return Mode(cuts, theta, found.kept, found.evaluations, converged)


def ascent(root: Array, gradient: Array, convexity: Array) -> tuple[Array, Array]:
    """Newton's step and the gradient times it, given a root of the covariance under the local prior.

    Sherman and Morrison's rule adds the rest of the prior's Hessian.
    """
    whitened = xp.stack([gradient, convexity]) @ root
    (gain, shared), (_, own) = whitened @ whitened.T
    extra = shared / xp.maximum(1 - own, _LEAST_CURVATURE)
    return root @ (whitened[0] + extra * whitened[1]), gain + extra * shared


def _no_slopes(cells: Cells, rows: OrdinalRows) -> newton.Fallback:
    """The fit with θ = 0, for when a start is clearly worse than equal chances for all cells.

    A guess can put a far row thousands of sd from its cell. In a logistic or Gumbel tail ℓ is
    straight, so Newton's method cannot tell how far back to go.
    """
    noise, num_cells = rows.base.noise, cells.used.sum(dtype=cells.score.dtype) + 1
    point = padded(noise.from_normal(cells.score) / noise.sd, 0, rows.X.shape[1])
    patience = _NORMAL_PATIENCE if isinstance(noise, NormalNoise) else 1
    return newton.Fallback(point, floor=-patience * rows.weight.sum() * xp.log(2 * num_cells))


def laplace_root(mode: Mode, prior: Prior) -> Float[Array, "cuts+p p"]:
    """How a deviation moves cuts and slopes under the whole Hessian, which is wider along θ itself."""
    return widened(mode.by_deviation, prior.convexity(mode.theta) @ mode.theta_root)


def widened(root: Array, u: Float[Array, " p"]) -> Array:
    """A root of the covariance, once the information of its whitened axes has lost uuᵀ."""
    left = xp.sqrt(xp.maximum(1 - (u * u).sum(), _LEAST_CURVATURE))
    widening = special.safe_ratio(1 / left - 1, (u * u).sum())
    return root + xp.outer(root @ u, widening * u)


def is_last_step(X: Array, weight: Array, theta: Array, step: Array, gain: Array) -> Array:
    """Whether a step of the slopes is small, both in posterior sd and in every row's mean."""

    def block(X: Array) -> Array:
        return (xp.abs(X @ step) / (1 + xp.abs(X @ theta))).max()

    drift = reduce_rows(block, (X,), len(theta), xp.maximum)
    return (drift < _MOVE) & (gain < xp.maximum(_GAIN, _GAIN_PER_ROW * weight.sum()))

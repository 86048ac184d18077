"""The score for slopes that change with y, at the mode of an ordinal fit with constant ones.

At cut k, column j is given the slope θⱼ + Σ γⱼₘ·bₘ(k), where the b are polynomials in F_Y. The likelihood
stays concave, and its gradient and information in γ give a test and a first step toward an estimate.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy.special import chdtrc, chdtri, gammaln, ndtr

from sebr_jax.core.columns import whiten
from sebr_jax.core.tracing import in_numpy, xp
from sebr_jax.core.typing import Array, Data
from sebr_jax.core.units import Units
from sebr_jax.models.linear.ordinal_fit import Covariates, ordinal_pilot
from sebr_jax.transform.mixture.latent import LocationScale
from sebr_jax.transform.numerics.noise import SmoothNoise
from sebr_jax.transform.pilot.cells import cut_into_cells
from sebr_jax.transform.pilot.ordinal import RowTerms
from sebr_jax.transform.response.observations import DataSet
from sebr_jax.transform.response.ranks import rank_with_ties
from sebr_jax.transform.response.response import Response, prepare_response

_DEGREE = 4
"""A slope changes with y as a polynomial of this degree, which gives every cut a slope of its
own if y has up to six levels."""
_ROWS_PER_CUT, _MOST_CUTS = 8, 12
"""The test has one cut for this many rows, and at most this many cuts.
Finer cells add little power, and make it reject too often."""
_LEAST_HAZARD = 1e-12
"""A row's hazard in a cell is at least this, since a row far above the cell all but surely passes it."""
_UNDETERMINED = 1e-7
"""A direction with less than this share of the most information is left out of a test."""
_NODES = 64
"""The integral that calibrates the lesser of two p-values has this many nodes."""


class Test(NamedTuple):
    trend: float
    """The score statistic for slopes that rise or fall steadily, with one degree of freedom each."""
    chi_square: float
    df: int
    """That for any change, and its degrees of freedom."""
    p_value: float


class VaryingSlopes(NamedTuple):
    """The parameters are the cuts, the slopes of the standardized columns, and then their γ."""

    y: np.ndarray
    """The greatest value at or below each cut."""
    basis: np.ndarray
    """The polynomials at the cuts, (cuts, degree)."""
    theta: np.ndarray
    unit: np.ndarray
    """Takes each standardized slope to the summary's."""
    gradient: np.ndarray
    information: np.ndarray
    sandwich: np.ndarray | None
    """The variance of the gradient among clusters or sampled rows."""

    def _variances(self, places: np.ndarray) -> list[np.ndarray]:
        """Of part of the gradient. The greater counts, since a sandwich sees no noise in a rare arm."""
        return [
            each[np.ix_(places, places)]
            for each in (self.information, self.sandwich)
            if each is not None
        ]

    def _places(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of the parameters of the constant fit, and of these columns' γ, (degree, columns)."""
        size, degree = len(self.y) + len(self.theta), self.basis.shape[1]
        return np.arange(size), size + degree * columns + np.arange(degree)[:, None]

    def test(self, columns: np.ndarray) -> Test:
        """A trend and any change are both tried, and the p-value allows for taking the better."""
        fitted, own = self._places(columns)
        both = np.append(fitted, own)
        of_fitted = self.information[fitted]
        follows = np.linalg.lstsq(of_fitted[:, fitted], of_fitted[:, own.ravel()])[0]
        efficient = np.vstack([-follows, np.eye(own.size)])
        score = self.gradient[both] @ efficient
        variances = [efficient.T @ each @ efficient for each in self._variances(both)]
        (trend, few), (whole, df) = (
            min(_chi_square(score[:count], each[:count, :count]) for each in variances)
            for count in (len(columns), own.size)
        )
        return Test(trend, whole, df, _lesser_p(trend, few, whole, df))

    def curves(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """These columns' slopes at each cut after one Newton step, and their sds: (columns, cuts)."""
        fitted, own = self._places(columns)
        both, eye = np.append(fitted, own), np.eye(len(fitted) + own.size)
        of_gamma = eye[len(fitted) :].reshape(*own.shape, -1)
        reading = eye[len(self.y) + columns, None] + np.einsum("km,mjs->jks", self.basis, of_gamma)
        step = reading @ np.linalg.pinv(self.information[np.ix_(both, both)], hermitian=True)
        sd = np.sqrt(
            np.max([((step @ v) * step).sum(axis=-1) for v in self._variances(both)], axis=0)
        )
        unit = self.unit[columns, None]
        return unit * (self.theta[columns, None] + step @ self.gradient[both]), unit * sd


def varying_slopes(
    data: DataSet, upper: np.ndarray, count: int, noise: SmoothNoise
) -> VaryingSlopes:
    """The first `count` columns may vary. `upper` holds y, or the upper end of a censored row."""
    (name, X), response = (
        next(iter(data.covariates.items())),
        prepare_response(data, rank_with_ties),
    )
    columns = whiten(X, data.weighting, data.dtype, None, name)[0]
    covariates = Covariates(columns.unwhitened.encode(X), columns.encode(X))
    found = in_numpy(_expanded, response, covariates, upper, noise, count=count)
    return found._replace(unit=noise.sd / np.asarray(columns.scale))


def _expanded(
    response: Response, covariates: Covariates, upper: Data, noise: SmoothNoise, *, count: int
) -> VaryingSlopes:
    weighting, X = response.weighting, np.asarray(covariates.plain)
    cap = xp.clip(weighting.total // _ROWS_PER_CUT, _DEGREE + 1, _MOST_CUTS)
    pilot = ordinal_pilot(response, covariates, noise, most_cuts=cap)
    freedom = weighting.total - np.round(pilot.regression.num_free)
    cells, limits = cut_into_cells(response, freedom, cap)
    assert pilot.cuts is not None
    edges, size = cells.edges(pilot.cuts.values), int(cells.used.sum())
    powers = np.vander(2 * ndtr(cells.score[:size]) - 1, min(size, _DEGREE + 1), increasing=True)
    basis = np.linalg.qr(powers)[0][:, 1:] * np.sqrt(size)
    # An infinite edge has no slope, so any values will do there.
    at_edges = xp.pad(np.hstack([np.eye(size), basis]), ((1, len(edges) - 1 - size), (0, 0)))

    def gradients(rows: np.ndarray, ends: Array) -> Array:
        """Of a standardized limit that lies at these edges, for rows of a constant and the columns."""
        varying = (rows[:, 1 : 1 + count, None] * ends[..., None, size:]).reshape(len(rows), -1)
        return noise.sd * xp.hstack([rows[:, :1] * ends[..., :size], -rows[:, 1:], -varying])

    rows, weight = np.column_stack([np.ones(len(X)), X]), weighting.weight
    A, B = (gradients(rows, each) for each in limits.read(at_edges))
    terms = RowTerms.of(pilot.latent.interval(*limits.read(edges)), weight)
    scores = terms.slopes[0][:, None] * A + terms.slopes[1][:, None] * B

    # A row that spans several cells and is closed above has no cell in which it was last at risk.
    low, top = limits.read(xp.arange(len(edges), dtype=float))
    spans = (top <= size) & (np.ceil(top) - np.floor(low) > 1)
    spanning = jax.tree.map(lambda each: each[spans] if each.ndim else each, terms)
    information = spanning.along(A[spans], B[spans]).information
    reached = np.where(top > size, low, top) * ~spans
    for cell in range(size):
        at_risk = weight * np.clip(reached - cell, 0, 1)
        of_cell = _expected_information(pilot.latent, edges[cell : cell + 2], rows, at_risk)
        by_ends = np.vstack([gradients(np.eye(rows.shape[1]), at_edges[cell + j]) for j in (0, 1)])
        information = information + by_ends.T @ of_cell @ by_ends

    by_units = Units.of(weighting).sums(scores) if weighting.resampled else None
    return VaryingSlopes(
        y=np.array([upper[top <= cut].max(initial=-np.inf) for cut in range(1, size + 1)]),
        basis=basis,
        theta=np.linalg.lstsq(rows, pilot.latent.loc)[0][1:],
        unit=np.ones(X.shape[1]),
        gradient=np.asarray(scores.sum(axis=0)),
        information=np.asarray(information),
        sandwich=None if by_units is None else np.asarray(by_units.T @ by_units),
    )


def _expected_information(law: LocationScale, ends: Data, rows: np.ndarray, at_risk: Data) -> Data:
    """Of whether each row that reaches a cell stays in it, in the rows times the cell's two limits.

    The observed information would make the test reject twice as often as it should.
    """
    reaching, passing = (law.interval(each, xp.asarray(np.inf)) for each in ends)
    log_passes = np.minimum(passing.log_mass - reaching.log_mass, -_LEAST_HAZARD)
    both = np.hstack([reaching.at_a[:, None] * rows, -passing.at_a[:, None] * rows])
    return (both.T * (at_risk * np.exp(log_passes) / -np.expm1(log_passes))) @ both


def _chi_square(score: np.ndarray, variance: np.ndarray) -> tuple[float, int]:
    values, axes = np.linalg.eigh(variance)
    kept = values > _UNDETERMINED * max(values.max(), 1)
    return ((score @ axes[:, kept]) ** 2 / values[kept]).sum(), int(kept.sum())


def _lesser_p(trend: float, few: int, whole: float, df: int) -> float:
    """The chance that either statistic has a p-value as small as the lesser of these two.

    The whole is the trend plus an independent χ², so that is one integral over the root of the trend.
    """
    if not few:
        return np.nan
    p = min(chdtrc(few, trend), chdtrc(df, whole))
    if df <= few or not 0 < p < 1:
        return p
    step = np.sqrt(chdtri(few, p)) / _NODES
    root = step * (np.arange(_NODES) + 1 / 2)
    log_density = (
        (few - 1) * np.log(root) - root**2 / 2 - (few / 2 - 1) * np.log(2) - gammaln(few / 2)
    )
    return min(p + step * np.exp(log_density) @ chdtrc(df - few, chdtri(df, p) - root**2), 1)

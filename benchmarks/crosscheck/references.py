"""Estimators that share no code with the library.

Those on the latent scale are told g and the variances, so no valid interval is much narrower.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, stats

from benchmarks.crosscheck.cases import GRID, Case, Sample

# A prior sd of 4 noise sd keeps a coefficient finite when its column separates y.
_RIDGE = 1 / 16


@dataclass
class LeastSquares:
    """Weighted least squares, with the intervals of CR2 and Bell and McCaffrey."""

    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    clusters: np.ndarray

    def __post_init__(self) -> None:
        root = np.sqrt(self.weights)
        basis, values, rotation = linalg.svd(root[:, None] * self.X, full_matrices=False)
        kept = values > 1e-9 * values[0]
        self.basis, self.back = basis[:, kept], rotation[kept].T / values[kept]
        projected = self.basis.T @ (root * self.y)
        self.coefficients = self.back @ projected
        self.residuals = root * self.y - self.basis @ projected

    def robust_error(self, contrast: np.ndarray) -> tuple[float, float]:
        """The standard error of contrastᵀβ, and its degrees of freedom."""
        influence = self.basis @ (contrast @ self.back)
        labels, sizes = np.unique(self.clusters, return_counts=True)
        adjusted = influence * _inverse_root(1 - (self.basis**2).sum(axis=1))
        for label in labels[sizes > 1]:
            rows = self.clusters == label
            values, vectors = np.linalg.eigh(
                np.eye(rows.sum()) - self.basis[rows] @ self.basis[rows].T
            )
            adjusted[rows] = vectors @ (_inverse_root(values) * (influence[rows] @ vectors))
        by_cluster = (self.clusters == labels[:, None]) * adjusted
        # The variance is a quadratic form in the noise, and this matrix has its eigenvalues.
        projected = by_cluster @ self.basis
        form = np.diag((by_cluster**2).sum(axis=1)) - projected @ projected.T
        df = np.trace(form) ** 2 / max((form**2).sum(), 1e-300)
        return np.linalg.norm(by_cluster @ self.residuals), max(df, 1.0)

    def width(self, contrast: np.ndarray, noise_sd: float | None = None) -> float:
        """The width of a 95% interval, which is at least that for independent rows of one variance.

        That floor serves where a row or an arm fits itself exactly, and so leaves no residual.
        """
        if noise_sd is None:
            noise_sd = np.linalg.norm(self.residuals) / np.sqrt(len(self.y) - self.basis.shape[1])
        error, df = self.robust_error(contrast)
        floor = stats.norm.ppf(0.975) * noise_sd * np.linalg.norm(contrast @ self.back)
        return 2 * max(stats.t.ppf(0.975, df) * error, floor)


def _inverse_root(values: np.ndarray) -> np.ndarray:
    return np.where(values > 1e-8, 1 / np.sqrt(np.maximum(values, 1e-8)), 0)


def kaplan_meier_values(time: np.ndarray, event: np.ndarray, weights: np.ndarray, of) -> np.ndarray:
    """Kaplan and Meier's estimate of E of(T) plus each row's influence on it: a row's pseudo-value."""
    times = np.unique(time[event])
    at_risk, dies = time[:, None] >= times, (time[:, None] == times) & event[:, None]
    total = weights @ at_risk
    hazard = weights @ dies / total
    # The mean is of(T) at the first event, plus each later rise times the chance of reaching it.
    values = of(np.append(times, np.inf))
    later = np.cumsum((np.diff(values) * np.cumprod(1 - hazard))[::-1])[::-1]
    influence = -(dies - at_risk * hazard) @ (later / np.maximum(total * (1 - hazard), 1e-9))
    return values[0] + later[:1].sum() + weights.sum() * influence


class References:
    """The reference fits of one data set."""

    def __init__(self, case: Case, sample: Sample):
        self.case, self.sample = case, sample
        self.X = case.design.to_numpy(float)
        self.true_coefficients = np.linalg.lstsq(self.X, case.location())[0]
        grouped = "cluster" in case.options or case.group_sd > 0
        self.clusters = case.columns["g"] if grouped else np.arange(case.n)
        self.weights = sample.weights / sample.weights[sample.seen].mean()

    def regress(self, values: np.ndarray, precision: np.ndarray | float = 1.0) -> LeastSquares:
        columns = self.X, values, self.weights * precision, self.clusters
        return LeastSquares(*(each[self.sample.seen] for each in columns))

    def latent_error(self, contrast: np.ndarray) -> float:
        """The error in contrastᵀβ of the regression on the latent scale."""
        if "tau" in self.case.options:
            return contrast @ self._quantile_errors.coefficients
        return contrast @ (self._likelihood[0] - self.true_coefficients)

    def latent_width(self, contrast: np.ndarray) -> float:
        """The width of that regression's 95% interval."""
        if "tau" in self.case.options:
            return self._quantile_errors.width(contrast)
        _, covariance, last_step = self._likelihood
        width = 2 * stats.norm.ppf(0.975) * np.sqrt(contrast @ covariance @ contrast)
        return width if self.case.group_sd else max(width, last_step.width(contrast, noise_sd=0))

    @cached_property
    def _quantile_errors(self) -> LeastSquares:
        """The errors of quantile regression on z, to first order, by Bahadur's representation."""
        case, tau = self.case, self.case.options["tau"]
        quantile = case.noise.ppf(tau)
        below = self.sample.z < case.location() + case.spread() * quantile
        return self.regress((tau - below) * case.spread() / case.noise.pdf(quantile))

    @cached_property
    def _likelihood(self) -> tuple[np.ndarray, np.ndarray, LeastSquares]:
        """The mode and covariance given the latent interval of each row, and the last Newton step."""
        case, sample, X = self.case, self.sample, self.X
        p = X.shape[1]
        prior = np.full(p, _RIDGE)
        if case.group_sd:
            X = np.c_[X, np.eye(self.clusters.max() + 1)[self.clusters]]
            prior = np.r_[prior, np.full(X.shape[1] - p, case.group_sd**-2)]
        y, spread = case.response(GRID), case.spread()
        lower = GRID[np.maximum(np.searchsorted(y, sample.lower, "left") - 1, 0)]
        upper = GRID[np.minimum(np.searchsorted(y, sample.upper, "right"), len(GRID) - 1)]
        ends, nudge = np.stack([lower, upper]), 0.01
        weights = self.weights * sample.seen
        coefficients = np.r_[self.true_coefficients, np.zeros(X.shape[1] - p)]
        for _ in range(30):
            nearby = X @ coefficients + nudge * np.array([-1, 0, 1])[:, None, None]
            chances = case.noise.cdf((ends - nearby) / spread)
            entered = case.noise.logsf((sample.entry - nearby[:, 0]) / spread)
            left, middle, right = (
                np.log(np.maximum(chances[:, 1] - chances[:, 0], 1e-300)) - entered
            )
            score = (right - left) / (2 * nudge)
            curvature = np.maximum((2 * middle - left - right) / nudge**2, 1e-6)
            covariance = np.linalg.inv(X.T * (weights * curvature) @ X + np.diag(prior))
            step = covariance @ (X.T @ (weights * score) - prior * coefficients)
            move = np.abs(X @ step).max()
            coefficients = coefficients + step / max(move, 1)
            if move < 0.01:
                break
        return coefficients[:p], covariance[:p, :p], self.regress(score / curvature, curvature)

    def observed(self, of) -> LeastSquares:
        """Least squares on of(y), or if rows are right-censored on each arm's pseudo-values."""
        sample = self.sample
        values, event = of(sample.lower), sample.lower == sample.upper
        if not event.all():
            for arm in 0, 1:
                rows = sample.seen & (self.case.columns["treated"] == arm)
                values[rows] = kaplan_meier_values(
                    sample.lower[rows], event[rows], self.weights[rows], of
                )
        return self.regress(values)

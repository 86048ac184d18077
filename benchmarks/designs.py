"""Designs with a known truth: z = xᵀθ + N(0, 1), and y a non-decreasing map of z."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

TEST_ROWS = 200
SWEEP_SIZE = 60
USUAL_SLOPES = (1.0, -0.5, 0.0)

Law = Callable[[np.random.Generator, tuple[int, ...]], np.ndarray]
"""Draws covariates of a given shape."""
Map = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""(z, the z of the training rows) ↦ y. The second argument sets thresholds and scales."""


def normal(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return rng.normal(size=shape)


def binary(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return (rng.random(shape) < 0.3).astype(float)


def log_normal(spread: float) -> Law:
    return lambda rng, shape: np.exp(spread * rng.normal(size=shape))


def standardized(h: Callable[[np.ndarray], np.ndarray]) -> Map:
    return lambda z, train: h((z - train.mean()) / train.std(ddof=1))


def smooth(z: np.ndarray, train: np.ndarray) -> np.ndarray:
    """Positive and skewed like exp, but no overflow at a far z."""
    return np.exp(np.arcsinh(_robust_scores(z, train)))


def bounded(z: np.ndarray, train: np.ndarray) -> np.ndarray:
    return 0.5 + np.arctan(_robust_scores(z, train)) / np.pi


def rounded(z: np.ndarray, train: np.ndarray) -> np.ndarray:
    return np.round(3 * np.arcsinh(_robust_scores(z, train)))


def zeros(share: float) -> Map:
    return lambda z, train: np.maximum(z - np.quantile(train, share), 0)


def grades(*shares: float) -> Map:
    """0, 1, 2, …, cut at these quantiles."""
    return lambda z, train: np.searchsorted(np.quantile(train, shares), z).astype(float)


def _robust_scores(z: np.ndarray, train: np.ndarray) -> np.ndarray:
    lower, median, upper = np.quantile(train, [0.16, 0.5, 0.84])
    return 2 * (z - median) / (upper - lower)


class Sample(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray


@dataclass(frozen=True)
class Design:
    n: int = 200
    theta: tuple[float, ...] = USUAL_SLOPES
    to_y: Map = smooth
    law: Law = normal
    first_column: Law | None = None
    """The first covariate's law, where it is not that of the others."""
    correlation: float = 0.0
    """Between neighbouring columns, as in an AR(1) series."""
    planted: tuple[float, ...] = ()
    """The first covariate in the first training rows."""

    def sample(self, rng: np.random.Generator) -> Sample:
        n, p = self.n, len(self.theta)
        lags = np.abs(np.subtract.outer(range(p), range(p)))
        X = self.law(rng, (n + TEST_ROWS, p)) @ np.linalg.cholesky(self.correlation**lags).T
        if self.first_column:
            X[:, 0] = self.first_column(rng, (len(X),))
        X[: len(self.planted), 0] = self.planted
        z = X @ self.theta + rng.normal(size=len(X))
        y = self.to_y(z, z[:n])
        return Sample(X[:n], y[:n], X[n:], y[n:])


_EXP = standardized(np.exp)

FIXED = {
    "Gaussian": Design(200, (2, 1, 0), _EXP),
    "Binary x": Design(1000, (3, 0.5, 0), _EXP, first_column=binary),
    "Binary x, strong": Design(200, (5, 0.5, 0), _EXP, first_column=binary),
    "Skewed x": Design(
        200,
        (2, 0.5, 0),
        standardized(np.arcsinh),
        first_column=lambda rng, shape: rng.exponential(size=shape) ** 1.5,
    ),
    "Half zeros": Design(200, (1, 1, 0), standardized(lambda t: np.maximum(t, 0))),
    "AR, n = 50, p = 10": Design(50, (1, 0) * 5, _EXP, correlation=0.75),
    "AR, n = 200, p = 50": Design(200, (1, 0) * 25, _EXP, correlation=0.75),
    "Ten levels": Design(
        200, (2, 1, 0), standardized(lambda t: np.clip(np.floor(2 * t + 5), 0, 9))
    ),
    "10% top-coded": Design(
        200, (2, 1, 0), standardized(lambda t: np.exp(np.minimum(t, ndtri(0.9))))
    ),
    "Pure noise": Design(200, (0, 0, 0), _EXP),
    "One x = 9999": Design(planted=(9999,)),
    "One x = 9999, binary y": Design(to_y=grades(0.5), planted=(9999,)),
    "Log-normal x": Design(first_column=log_normal(2)),
    "Log-normal x, binary y": Design(to_y=grades(0.5), first_column=log_normal(2)),
    "Log-normal x, half zeros": Design(to_y=zeros(0.5), first_column=log_normal(2)),
    "33 non-zeros in 20,000": Design(20_000, to_y=zeros(1 - 33 / 20_000)),
    "90% zeros": Design(to_y=zeros(0.9)),
    "First slope 10": Design(theta=(10, -0.5, 0)),
    "n = 21, four grades": Design(21, to_y=grades(0.26, 0.51, 0.76)),
    "n = 40, p = 36": Design(40, USUAL_SLOPES + (0,) * 33),
}


def group_of_zeros(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """X and a binary y that is 0 in all five rows that the last column marks.

    That column's slope has no finite truth, so this is a case to look at, not one to average over.
    """
    X, y, _, _ = Design(to_y=grades(0.5)).sample(rng)
    X[:, -1] = np.arange(len(y)) < 5
    y[:5] = 0
    return X, y


def _rare_levels(n: int) -> Law:
    """Indicators of 3% of the rows, and of at least three training rows."""
    share = max(0.03, 3 / n)

    def law(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        draws = rng.random(shape)
        return (draws <= np.quantile(draws[:n], share, axis=0)).astype(float)

    return law


def _outliers(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Normal, with one value in a hundred 50 times as large."""
    return rng.normal(size=shape) * np.where(rng.random(shape) < 0.01, 50, 1)


_SWEEP_MAPS = {
    "smooth": smooth,
    "rounded": rounded,
    "zero-heavy": zeros(0.7),
    "binary": grades(0.65),
    "bounded": bounded,
}


def _sweep_laws(n: int) -> dict[str, Law]:
    return {
        "normal": normal,
        "binary": binary,
        "rare levels": _rare_levels(n),
        "log-normal": log_normal(1.5),
        "t₂": lambda rng, shape: rng.standard_t(2, shape),
        "outliers": _outliers,
    }


def sweep(seed: int) -> dict[str, Design]:
    """Random designs, each part drawn independently of the others but p ≤ n/5.

    n is log-uniform on 25 to 5,000, p on 1 to 30, and the length of θ on 0.3 to 4. The slopes have
    random signs and fall off as 1, 1/2, 1/3, …, so the first, which is scored, is the largest.
    """
    rng = np.random.default_rng(seed)

    def log_uniform(lower: float, upper: float) -> float:
        return float(np.exp(rng.uniform(np.log(lower), np.log(upper))))

    designs = {}
    for number in range(SWEEP_SIZE):
        n = round(log_uniform(25, 5000))
        p = round(log_uniform(1, min(30, n // 5)))
        signal = log_uniform(0.3, 4)
        direction = rng.choice([-1, 1], p) / np.arange(1, p + 1)
        theta = signal * direction / np.linalg.norm(direction)
        laws = _sweep_laws(n)
        law = rng.choice(list(laws))
        to_y = rng.choice(list(_SWEEP_MAPS))
        name = f"{number}: n = {n}, p = {p}, {law} x, signal {signal:.1f}, {to_y} y"
        designs[name] = Design(n, tuple(theta), _SWEEP_MAPS[to_y], laws[law])
    return designs

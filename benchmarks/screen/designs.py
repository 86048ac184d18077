"""Tables of many responses with a known truth. The last column of X is the one that is tested."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

LAWS = {
    "normal": lambda rng, size: rng.standard_normal(size, np.float32),
    "logistic": lambda rng, size: rng.logistic(size=size),
    "gumbel_min": lambda rng, size: -rng.gumbel(size=size),
    "gumbel_max": lambda rng, size: rng.gumbel(size=size),
}
SDS = {"normal": 1, "logistic": 1.81, "gumbel_min": 1.28, "gumbel_max": 1.28}


def counts(rng, Z):
    """Each response has its own mean, from 0.3 to 30."""
    return np.floor(np.exp(0.7 * Z / Z.std() + rng.uniform(-1.2, 3.4, Z.shape[1])))


def zeros(least, most=None):
    def to_y(rng, Z):
        limits = np.quantile(Z[:, :200], [least, most or least])
        return np.maximum(Z - rng.uniform(*limits, Z.shape[1]), 0) ** 2

    return to_y


def missing(rng, Z):
    """Each response lacks up to 60% of its rows."""
    return np.where(rng.random(Z.shape) < rng.uniform(0, 0.6, Z.shape[1]), np.nan, np.exp(Z / 3))


def poisson(rng, Z):
    """Counts of which no cumulative link model holds exactly."""
    return rng.poisson(np.exp(0.6 * Z / Z.std() + rng.uniform(-1.5, 3, Z.shape[1])))


class Design(NamedTuple):
    n: int
    noise: str
    to_y: Callable = lambda rng, Z: Z
    p: int = 4
    confounding: float = 0.5
    """The first column's slope, in noise sd. It is skewed, and the tested column leans on it."""
    arm: float | None = 0.5
    """The share of rows that are treated. With None the tested column is skewed, with an outlier."""
    levels: int = 2
    evenness: float = 1
    """The levels are cut at the ranks to this power, so 1 gives them equal sizes."""
    cluster_size: int = 0
    within: bool = False
    """Whether the treatment varies within clusters."""
    slope_sd: float = 0.0
    """Of each cluster's own effect of the treatment, whose mean is zero."""
    true_noise: Callable | None = None
    strata: int = 0
    """They differ in level and scale, and the treated are commoner in some."""

    def covariates(self, rng):
        """X, and the options of the screen."""
        n, size = self.n, self.cluster_size
        X, options = rng.normal(size=(n, self.p)), {"noise": self.noise, "test": -1}
        unit = np.arange(n)
        if size:
            options["cluster"] = np.sort(
                np.r_[unit[: n // 2] // size, rng.integers(n // 2 // size, n // size, n - n // 2)]
            )
            unit = unit if self.within else options["cluster"]
        X[:, 0] = stats.zscore(rng.gamma(2, size=n)[unit])
        leaning = X[:, 0] + 1.5 * rng.normal(size=n)[unit]
        if self.strata:
            options["strata"] = np.arange(n) * self.strata // n
            leaning = leaning + np.sin(options["strata"])
        if self.arm is None:
            X[:, -1] = stats.zscore(np.exp(leaning / 3) * np.where(unit == 0, 8, 1))
        elif self.levels == 2:
            X[:, -1] = leaning > np.quantile(leaning, 1 - self.arm)
        else:
            level = (stats.rankdata(leaning, "min") / (n + 1)) ** (1 / self.evenness)
            level = np.floor(level * self.levels)
            X = np.c_[X[:, :-1], level[:, None] == np.arange(1, self.levels)]
            options["test"] = list(range(1 - self.levels, 0))
        return X, options

    def responses(self, rng, X, options, slopes):
        """One response for each slope of the last column."""
        size, draw = (self.n, len(slopes)), self.true_noise or LAWS[self.noise]
        noise = draw(rng, size)
        if self.cluster_size:
            # A normal copula, so that each row's own law stays the model's.
            shared = rng.normal(size=(2, self.n // self.cluster_size, len(slopes)))
            intercept, slope = shared[:, options["cluster"]]
            scores = 0.8 * intercept + self.slope_sd * (2 * X[:, -1:] - 1) * slope
            scores = (scores + rng.normal(size=size)) / np.sqrt(1.64 + self.slope_sd**2)
            noise = scores if self.noise == "normal" else stats.logistic.ppf(stats.norm.cdf(scores))
        Z = self.confounding * SDS[self.noise] * X[:, :1] + X[:, -1:] * slopes + noise
        stratum = np.reshape(options.get("strata", 0), (-1, 1))
        return (self.to_y(rng, Z + np.sin(stratum)) * (1 + stratum)).astype(np.float32)


DESIGNS = {
    "20 rows": Design(20, "normal", p=2),
    "20 rows, 4 columns, a third zeros": Design(20, "logistic", zeros(0.33)),
    "30 rows": Design(30, "gumbel_max", p=3),
    "80 rows, 16 columns": Design(80, "normal", p=16),
    "2,000 rows, 90% zeros": Design(2000, "logistic", zeros(0.9), p=2),
    "300 rows, 90% zeros": Design(300, "normal", zeros(0.9), p=3),
    "40 rows, 50% to 90% zeros": Design(40, "logistic", zeros(0.5, 0.9), p=3),
    "An arm of 6 in 120": Design(120, "gumbel_min", arm=0.05),
    "An arm of 18 in 120, 60% to 85% zeros": Design(120, "logistic", zeros(0.6, 0.85), arm=0.15),
    "A confounder of 2.5 noise sd": Design(120, "normal", confounding=2.5),
    "The same, with 70% zeros": Design(120, "logistic", zeros(0.7), confounding=2.5),
    "A skewed column with an outlier": Design(120, "logistic", zeros(0.4), arm=None),
    "Counts": Design(120, "gumbel_min", counts),
    "Missing values": Design(120, "normal", missing),
    "A factor of four levels, half zeros": Design(80, "logistic", zeros(0.5), levels=4),
    "40 clusters, treated whole": Design(120, "normal", cluster_size=3),
    "The same, 20% treated, 70% zeros": Design(
        120, "logistic", zeros(0.7), arm=0.2, cluster_size=3
    ),
    "30 clusters, with their own effects": Design(
        120, "normal", cluster_size=4, within=True, slope_sd=0.5
    ),
    "60 clusters, treated by row, half zeros": Design(
        120, "logistic", zeros(0.5), cluster_size=2, within=True
    ),
    "Wrong model: Poisson counts": Design(120, "logistic", poisson),
    "Wrong model: a t with 3 df": Design(
        120, "normal", true_noise=lambda rng, size: rng.standard_t(3, size)
    ),
    "A factor of nine levels, with 1 to 18 rows": Design(90, "logistic", levels=9, evenness=2),
    "3 strata, half zeros": Design(120, "logistic", zeros(0.5), strata=3),
    "12 strata of 10": Design(120, "normal", strata=12),
    "30 strata of 4": Design(120, "logistic", strata=30),
    "8 strata, missing values": Design(160, "gumbel_min", missing, strata=8),
    "4 strata, 40 clusters": Design(120, "normal", cluster_size=3, strata=4),
    "60 strata of 2": Design(120, "logistic", p=2, strata=60),
    "20 strata of 6, counts": Design(120, "gumbel_max", counts, strata=20),
}

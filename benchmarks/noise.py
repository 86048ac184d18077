"""Bias and coverage of `sblm` under each law of the noise, on designs with a known truth."""

import warnings
from typing import NamedTuple
from zlib import crc32

import numpy as np
import pandas as pd
from scipy import stats

import sebr_jax as sj
from benchmarks import common
from benchmarks.additive import covers

LAWS = {"logistic": stats.logistic, "gumbel_min": stats.gumbel_l, "gumbel_max": stats.gumbel_r}
NEW_ROWS = 10


class Design(NamedTuple):
    """z = xᵀθ + noise with θ = (slope, −1/2, 0, …), and y is a skewed map of z."""

    n: int = 200
    p: int = 3
    slope: float = 1.0
    skewed: bool = False
    response: str = "exact"

    def covariates(self, rng: np.random.Generator, n: int) -> np.ndarray:
        X = rng.normal(size=(n, self.p))
        return np.column_stack([np.exp(X[:, 0]), X[:, 1:]]) if self.skewed else X

    def observed(self, z: np.ndarray, rng: np.random.Generator) -> tuple:
        """Each row's z, or the lower and upper ends of the interval that holds it."""
        if self.response == "zeros":
            return np.maximum(z, 0), None
        if self.response == "right":
            limit = rng.normal(np.median(z), z.std(), len(z))
            return np.minimum(z, limit), np.where(z < limit, z, np.inf)
        if self.response == "interval":
            offset = rng.uniform(0, 1.5, len(z))
            lower = offset + 1.5 * np.floor((z - offset) / 1.5)
            return lower, lower + 1.5
        return z, None


DESIGNS = {
    "n = 40": Design(n=40),
    "n = 200": Design(),
    "p = 30": Design(p=30),
    "First slope 6": Design(slope=6.0),
    "Log-normal x": Design(skewed=True),
    "Half zeros": Design(response="zeros"),
    "Half right-censored": Design(response="right"),
    "Interval-censored": Design(response="interval"),
}


def to_y(z: np.ndarray | None) -> np.ndarray | None:
    return None if z is None else np.expm1(np.arcsinh(z / 2))


def trial(design: Design, noise: str, rng: np.random.Generator, num_draws: int) -> dict[str, float]:
    """Fit one data set. P(Y ≤ y | x) is scored at new rows, each at a y between its deciles."""
    law, theta = LAWS[noise], np.r_[design.slope, -0.5, np.zeros(design.p - 2)]
    X, new = design.covariates(rng, design.n), design.covariates(rng, NEW_ROWS)
    y, upper = map(to_y, design.observed(X @ theta + law.rvs(size=len(X), random_state=rng), rng))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sj.FitWarning)
        fit = sj.sblm(int(rng.integers(2**31)), X, y, upper=upper, noise=noise, num_draws=num_draws)
    z = new @ theta + law.ppf(rng.uniform(0.1, 0.9, NEW_ROWS))
    z = np.maximum(z, 0) if design.response == "zeros" else z
    slopes = np.asarray(fit.theta, float)[:, :2]
    return {
        "estimate": slopes[:, 0].mean() / design.slope,
        "sd": slopes[:, 0].std() / design.slope,
        "slopes": covers(slopes, theta[:2]),
        "cdf": covers(fit.cdf(new, to_y(z), per_draw=True), law.cdf(z - new @ theta)),
    }


def study(name: str, noise: str, seed: int, replicates: int, num_draws: int) -> pd.DataFrame:
    generators = np.random.default_rng([seed, crc32((name + noise).encode())]).spawn(replicates)
    return pd.DataFrame([trial(DESIGNS[name], noise, rng, num_draws) for rng in generators])


def _cell(trials: pd.DataFrame) -> str:
    mean = trials.mean()
    bias = mean.estimate - 1
    return f"{bias:+.0%} ({bias / mean.sd:+.2f} sd); {mean.slopes:.3f}; {mean.cdf:.3f}"


def main() -> None:
    arguments = common.parser(__doc__)
    arguments.add_argument("--seed", type=int, default=0)
    arguments.add_argument("--replicates", type=int, default=400)
    arguments.add_argument("--draws", type=int, default=200)
    arguments.add_argument("--noise", nargs="+", default=list(LAWS), choices=list(LAWS))
    options = arguments.parse_args()
    sizes = options.seed, options.replicates, options.draws
    common.print_table(
        [
            {"Design": name} | {noise: _cell(study(name, noise, *sizes)) for noise in options.noise}
            for name in DESIGNS
        ]
    )


if __name__ == "__main__":
    main()

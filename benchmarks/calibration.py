"""Bias and coverage of `sblm` under both methods, on designs with a known truth."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy.stats import norm
from statsmodels.api import OLS, add_constant

import sebr_jax as sj
from benchmarks import common

TEST_ROWS = 200


class Design(NamedTuple):
    n: int
    theta: tuple[float, ...]
    h: Callable[[np.ndarray], np.ndarray] = np.exp
    first_column: Callable[[np.random.Generator, int], np.ndarray] | None = None
    correlation: float = 0.0


def bernoulli(rng: np.random.Generator, n: int) -> np.ndarray:
    return rng.random(n) < 0.3


DESIGNS = {
    "Gaussian": Design(200, (2, 1, 0)),
    "Binary x": Design(1000, (3, 0.5, 0), first_column=bernoulli),
    "Binary x, strong": Design(200, (5, 0.5, 0), first_column=bernoulli),
    "Skewed x": Design(200, (2, 0.5, 0), np.arcsinh, lambda rng, n: rng.exponential(size=n) ** 1.5),
    "Half zeros": Design(200, (1, 1, 0), lambda t: np.maximum(t, 0)),
    "AR, n = 50, p = 10": Design(50, (1, 0) * 5, correlation=0.75),
    "AR, n = 200, p = 50": Design(200, (1, 0) * 25, correlation=0.75),
    "Ten levels": Design(200, (2, 1, 0), lambda t: np.clip(np.floor(2 * t + 5), 0, 9)),
    "10% top-coded": Design(200, (2, 1, 0), lambda t: np.exp(np.minimum(t, norm.ppf(0.9)))),
    "Pure noise": Design(200, (0, 0, 0)),
}


def trial(key: jax.Array, design: str, num_draws: int) -> dict[str, float]:
    (n, theta, h, first_column, correlation), rng = DESIGNS[design], common.generator(key)
    lags = np.abs(np.subtract.outer(range(len(theta)), range(len(theta))))
    X = rng.normal(size=(n + TEST_ROWS, len(theta))) @ np.linalg.cholesky(correlation**lags).T
    if first_column:
        X[:, 0] = first_column(rng, len(X))
    mean = X @ theta
    z = mean + rng.normal(size=len(X))

    def to_y(latent: np.ndarray) -> np.ndarray:
        return h((latent - z[:n].mean()) / z[:n].std(ddof=1))

    y, results = to_y(z), {}
    true_width = np.mean(to_y(mean[n:] + norm.ppf(0.95)) - to_y(mean[n:] + norm.ppf(0.05)))
    exact = OLS(z[:n], add_constant(X[:n])).fit().get_prediction(add_constant(X[n:]))
    results["known g"] = np.diff(to_y(exact.conf_int(obs=True, alpha=0.1))).mean() / true_width
    for method in ("paper", "refined"):
        fit = sj.sblm(key, X[:n], y[:n], num_draws=num_draws, method=method)
        slope, pit = np.asarray(fit.theta)[:, 0], np.asarray(sj.scores.pit(key, fit, X[n:], y[n:]))
        lower, upper = np.quantile(slope, [0.025, 0.975])
        results |= {
            f"{method} slope": slope.mean() / (theta[0] or 1),
            f"{method} slope coverage": float(lower <= theta[0] <= upper),
            f"{method} predictive coverage": np.mean((pit > 0.05) & (pit < 0.95)),
            f"{method} width": np.diff(fit.interval(X[n:]), axis=0).mean() / true_width,
        }
    return results


def main() -> None:
    arguments = common.parser(__doc__)
    arguments.add_argument("--replicates", type=int, default=400)
    arguments.add_argument("--draws", type=int, default=400)
    arguments.add_argument("--only", nargs="*", choices=list(DESIGNS), default=list(DESIGNS))
    options = arguments.parse_args()
    warnings.filterwarnings("ignore", "The pilot had not converged")
    settings = [{"design": name, "num_draws": options.draws} for name in options.only]
    rows = pd.DataFrame(sj.run_study(trial, settings, 0, options.replicates, vectorize=False))
    measures = ("slope", "slope coverage", "predictive coverage", "width")
    common.print_table(
        [
            {"Design": name, "Method": method}
            | {m.capitalize(): common.with_error(group[f"{method} {m}"]) for m in measures}
            | {"Width if g were known": f"{group['known g'].mean():.3f}"}
            for name, group in rows.groupby("design", sort=False)
            for method in ("paper", "refined")
        ]
    )


if __name__ == "__main__":
    main()

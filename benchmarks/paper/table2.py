"""Table 2: CRPS of the quantile regressions, with the calibration of Figure 3."""

import warnings

import jax
import numpy as np
import pandas as pd
import statsmodels.api as sm

import sebr_jax as sj
from benchmarks import common
from benchmarks.paper import models

TAUS, SIZES = (0.05, 0.25, 0.5), ((50, 10), (200, 50))
MODELS = ("qr", "bqr", "sbqr(fixed)", "sbqr(prior)", "sbqr", "sbqr refined")


def trial(key: jax.Array, n: int, p: int, tau: float, crps: bool) -> dict[str, float]:
    """All models on one data set. τ is not static, so each model is compiled once per size."""
    data, results = sj.simulate(key, n, p, "heteroskedastic"), {}
    for model in MODELS:
        if model == "qr":
            X, X_test = (sm.add_constant(np.asarray(each, float)) for each in (data.X, data.X_test))
            quantile = sm.QuantReg(np.asarray(data.y, float), X).fit(tau).predict(X_test)
        else:
            fit = models.fit(model, key, data.X, data.y, tau=tau)
            quantile = np.mean(np.asarray(fit.tau_quantile(data.X_test)), axis=0)
            if crps:
                results[f"crps:{model}"] = sj.scores.crps(
                    fit.predict(key, data.X_test), data.y_test
                ).mean()
        results[f"below:{model}"] = np.mean(np.asarray(data.y_test) <= quantile)
    return results


def run(size: tuple[int, int]) -> pd.DataFrame:
    warnings.simplefilter("ignore")  # the paper's short chains, and statsmodels' iteration limit
    settings = [{"n": size[0], "p": size[1], "tau": tau, "crps": size == SIZES[0]} for tau in TAUS]
    return models.study(f"table2/n{size[0]}", trial, settings, vectorize=False)


def main() -> None:
    rows = run(SIZES[0])
    for title, measure in (
        ("CRPS", "crps"),
        ("Share of test rows below the fitted quantile", "below"),
    ):
        print(f"\n{title}, n = 50, p = 10\n")
        common.print_table(
            [
                {"τ": tau}
                | {
                    m: common.with_error(group[f"{measure}:{m}"])
                    for m in MODELS
                    if f"{measure}:{m}" in group
                }
                for tau, group in rows.groupby("tau")
            ]
        )


if __name__ == "__main__":
    main()

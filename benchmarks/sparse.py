"""The horseshoe with more columns than rows: n = 100, p = 500, five strong signals, in float32."""

import warnings
from functools import partial

import jax
import numpy as np
import pandas as pd

import sebr_jax as sj
from benchmarks import common

N, P, SIGNALS, TEST_ROWS = 100, 500, 5, 200


def trial(key: jax.Array, size: float, methods: tuple[str, ...]) -> dict[str, float]:
    rng = common.generator(key)
    X = rng.normal(size=(N + TEST_ROWS, P))
    z = size * X[:, :SIGNALS].sum(axis=1) + rng.normal(size=len(X))
    y, results = np.exp(z / z[:N].std()), {}
    for method in methods:
        fit = sj.sblm_hs(key, X[:N], y[:N], method=method)
        theta = np.asarray(fit.theta)
        lower, upper = np.quantile(theta[:, :SIGNALS], [0.025, 0.975], axis=0)
        results |= {
            f"{method}:Signals ranked first": float(
                np.argsort(-abs(theta.mean(0)))[:SIGNALS].max() < SIGNALS
            ),
            f"{method}:Slope / truth": theta[:, :SIGNALS].mean() / size,
            f"{method}:Slope coverage": np.mean((lower <= size) & (size <= upper)),
            f"{method}:Predictive coverage": float(sj.scores.coverage(fit.interval(X[N:]), y[N:])),
            f"{method}:CRPS": float(sj.scores.crps(fit.predict(key, X[N:]), y[N:]).mean()),
        }
    return results


def main() -> None:
    arguments = common.parser(__doc__)
    arguments.add_argument("--replicates", type=int, default=20)
    arguments.add_argument("--methods", nargs="+", default=["paper", "refined"])
    warnings.filterwarnings("ignore", category=sj.FitWarning)
    options = arguments.parse_args()
    run, settings = partial(trial, methods=options.methods), [{"size": 1.0}, {"size": 2.0}]
    rows = pd.DataFrame(sj.run_study(run, settings, 0, options.replicates, vectorize=False))
    common.print_table(
        [
            {"Signal": size, "Method": method}
            | {c.split(":")[1]: common.with_error(group[c]) for c in group if c.startswith(method)}
            for size, group in rows.groupby("size")
            for method in options.methods
        ]
    )


if __name__ == "__main__":
    main()

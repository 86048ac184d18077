"""How often the 95% band of `sbqr`'s quantile covers the true one, at n = 300."""

import warnings

import jax
import numpy as np
import pandas as pd
from scipy.special import ndtri

import sebr_jax as sj
from benchmarks import common, designs

N, TEST_ROWS = 300, 100
LEVELS = (0.05, 0.1, 0.5, 0.9, 0.95)
DESIGNS = {"Even noise": (1.0, 0.0), "Uneven noise": (1.0, 0.4), "Strong signal": (4.0, 0.0)}
"""The first slope, and the change in the noise sd per unit of its covariate."""


def trial(key: jax.Array, design: str, tau: float, method: str, num_draws: int) -> dict[str, float]:
    rng, (slope, spread) = common.generator(key), DESIGNS[design]
    X = np.c_[rng.uniform(-(3**0.5), 3**0.5, N + TEST_ROWS), rng.normal(size=(N + TEST_ROWS, 2))]
    mean, sd = X @ [slope, -0.5, 0], 1 + spread * X[:, 0]
    z = mean + sd * rng.normal(size=len(X))
    truth = designs.smooth((mean + sd * ndtri(tau))[N:], z[:N])
    y = designs.smooth(z, z[:N])
    fit = sj.sbqr(key, X[:N], y[:N], tau=tau, method=method, num_draws=num_draws)
    draws = np.asarray(fit.tau_quantile(X[N:]))
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0, method="weibull")
    loss = np.asarray(
        sj.scores.check_loss(np.stack([draws.mean(axis=0), truth]), np.tile(y[N:], (2, 1)), tau)
    )
    return {
        "covered": np.mean((lower <= truth) & (truth <= upper)),
        "loss": loss[0].mean(),
        "least": loss[1].mean(),
    }


def _cell(trials: pd.DataFrame) -> str:
    return f"{common.with_error(trials.covered, 2)} ({trials.loss.sum() / trials.least.sum():.3f})"


def main() -> None:
    arguments = common.parser(__doc__)
    arguments.add_argument("--replicates", type=int, default=100)
    arguments.add_argument("--draws", type=int, default=400)
    arguments.add_argument("--method", choices=["refined", "paper"], default="refined")
    options = arguments.parse_args()
    warnings.simplefilter("ignore", sj.FitWarning)

    def run(key: jax.Array, design: str, tau: float) -> dict[str, float]:
        return trial(key, design, tau, options.method, options.draws)

    settings = [{"design": name, "tau": tau} for name in DESIGNS for tau in LEVELS]
    rows = pd.DataFrame(sj.run_study(run, settings, 0, options.replicates, vectorize=False))
    print("Coverage, and in brackets the check loss over that of the true quantile.\n")
    common.print_table(
        [
            {"Design": name} | {f"τ = {tau}": _cell(each) for tau, each in group.groupby("tau")}
            for name, group in rows.groupby("design", sort=False)
        ]
    )


if __name__ == "__main__":
    main()

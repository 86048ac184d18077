"""Effects and cross-validation: model-based coverage, the time taken, and the check of LOO."""

import time
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.stats import norm, poisson

import sebr_jax as sj
from benchmarks.common import parser, print_table

FORMULA = "y ~ treated + age + risk"
THRESHOLD = 2
QUANTITIES = {"mean": "mean", "median": "median", "exceedance": ("above", THRESHOLD)}
COUNT_CUTS = norm.isf(poisson.sf(np.arange(40), 2.5)) * 1.2
"""A count is the number of these that the latent value passes."""


def log_normal_truth(mu: np.ndarray) -> dict[str, np.ndarray]:
    above = norm.sf(np.log(THRESHOLD) - mu)
    return {"mean": np.exp(mu + 0.5), "median": np.exp(mu), "exceedance": above}


def zero_heavy_truth(mu: np.ndarray) -> dict[str, np.ndarray]:
    return {
        "mean": np.exp(mu + 0.5) * norm.cdf(mu + 1) - norm.cdf(mu),
        "median": np.maximum(np.expm1(mu), 0),
        "exceedance": norm.sf(np.log1p(THRESHOLD) - mu),
    }


def count_truth(mu: np.ndarray) -> dict[str, np.ndarray]:
    above = norm.sf(COUNT_CUTS - mu[:, None])
    median = np.searchsorted(COUNT_CUTS, mu)
    return {"mean": above.sum(axis=1), "median": median, "exceedance": above[:, THRESHOLD]}


LAWS = {
    "log-normal": (np.exp, log_normal_truth),
    "zero-heavy": (lambda z: np.maximum(np.expm1(z), 0), zero_heavy_truth),
    "count": (lambda z: np.searchsorted(COUNT_CUTS, z), count_truth),
}
EFFECT = 0.5


def simulate(law: str, n: int, seed: int) -> tuple[pd.DataFrame, dict[str, float]]:
    """A data set, and the true effects of treatment over its rows."""
    rng, (to_y, truth) = np.random.default_rng(seed), LAWS[law]
    treated, (age, risk, noise) = rng.integers(2, size=n), rng.normal(size=(3, n))
    untreated = 0.5 * age - 0.3 * risk - 0.1
    y = to_y(untreated + EFFECT * treated + noise)
    before, after = truth(untreated), truth(untreated + EFFECT)
    frame = pd.DataFrame({"y": y, "treated": treated, "age": age, "risk": risk})
    return frame, {name: np.mean(after[name] - before[name]) for name in before}


def trial(law: str, n: int, draws: int, seed: int) -> np.ndarray:
    """For each quantity: the truth, the estimate, and the two ends of the interval."""
    frame, truth = simulate(law, n, seed)
    result = sj.fit(FORMULA, frame, seed=seed, num_draws=draws)
    tables = {
        name: result.effect("treated", of=of, robust=False) for name, of in QUANTITIES.items()
    }
    return np.array([[truth[name], *table.iloc[0]] for name, table in tables.items()])


def coverage(law: str, trials: list[np.ndarray]) -> dict[str, object]:
    truth, estimate, lower, upper = np.transpose(trials)
    covered = ((lower <= truth) & (truth <= upper)).mean(axis=1)
    cells = zip(QUANTITIES, covered, estimate.sum(axis=1) / truth.sum(axis=1) - 1, strict=True)
    return {"y": law} | {name: f"{share:.3f} ({bias:+.1%})" for name, share, bias in cells}


def timed(task: str, call: Callable[[], object]) -> dict[str, object]:
    seconds = []
    for _ in range(2):
        wall, cpu = time.perf_counter(), time.process_time()
        call()
        seconds += [time.perf_counter() - wall, time.process_time() - cpu]
    names = ["first (s)", "first, CPU", "warm (s)", "warm, CPU"]
    return {"task": task} | {name: f"{each:.2f}" for name, each in zip(names, seconds, strict=True)}


def times(n: int) -> list[dict[str, object]]:
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(n, 10))).add_prefix("x")
    frame["y"] = np.exp(0.2 * frame.sum(axis=1) + rng.normal(size=n))
    result = sj.fit("y ~ .", frame)

    def fit_and_score() -> object:
        """What one fold does, by hand."""
        held = frame[: n // 10]
        fit = sj.fit("y ~ .", frame[n // 10 :])
        return fit.log_prob(held), fit.cdf(held), sj.scores.crps(fit.sample(held), held["y"])

    return [
        timed("effects()", result.effects),
        timed("one fit, and the scores of a tenth of the rows", fit_and_score),
        timed("cross_validate(10)", result.cross_validate),
    ]


def loo(law: str, n: int) -> dict[str, object]:
    """Importance sampling from each draw's likelihood, against ten-fold refitting."""
    import arviz as az

    frame = simulate(law, n, seed=0)[0]
    result = sj.fit(FORMULA, frame)
    likelihood = result.log_prob(frame, per_draw=True)
    groups = {"posterior": {"theta": result.theta[None]}, "log_likelihood": {"y": likelihood[None]}}
    exported = az.from_dict(**groups) if az.__version__.startswith("0.") else az.from_dict(groups)
    estimate = az.loo(exported, pointwise=True)
    refitted = n * result.cross_validate(10).summary().loc["log_score"]
    return {
        "y": law,
        "refitting": f"{refitted['estimate']:.1f} ± {refitted['se']:.1f}",
        "az.loo": f"{estimate.elpd if hasattr(estimate, 'elpd') else estimate.elpd_loo:.1f}",
        "rows with Pareto k > 0.7": int((~(estimate.pareto_k <= 0.7)).sum()),
    }


def main() -> None:
    options = parser(__doc__)
    options.add_argument("parts", nargs="*", default=["coverage", "times", "loo"])
    options.add_argument("--trials", type=int, default=400)
    options.add_argument("--rows", type=int, default=200, help="for coverage and loo")
    options.add_argument("--draws", type=int, default=200, help="for coverage")
    args = options.parse_args()
    if "coverage" in args.parts:
        print("Coverage of 95% intervals (and relative bias)\n")
        seeds = range(args.trials)
        runs = {law: [trial(law, args.rows, args.draws, seed) for seed in seeds] for law in LAWS}
        print_table([coverage(law, trials) for law, trials in runs.items()])
    if "times" in args.parts:
        print_table(times(10_000))
    if "loo" in args.parts:
        print_table([loo(law, args.rows) for law in LAWS])


if __name__ == "__main__":
    main()

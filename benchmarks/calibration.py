"""Bias, coverage and interval width of `sblm`, on designs with a known truth."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from zlib import crc32

import numpy as np
import pandas as pd
from scipy.special import ndtri

import sebr_jax as sj
from benchmarks import common, designs

LEAST_COVERAGE = 0.88
"""A design that covers less is listed under the table."""


def _designs(sweep_seed: int | None) -> dict[str, designs.Design]:
    return designs.FIXED if sweep_seed is None else designs.sweep(sweep_seed)


def trial(design: designs.Design, rng: np.random.Generator, **options: object) -> dict[str, float]:
    """Fit one data set, and score the first slope and the predictions."""
    data = design.sample(rng)
    seed = int(rng.integers(2**31))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sj.FitWarning)
        fit = sj.sblm(seed, data.X, data.y, **options)
    slope = np.asarray(fit.theta, float)[:, 0]
    # With few draws, NumPy's default rule gives an interval that holds less than 95%.
    lower, upper = np.quantile(slope, [0.025, 0.975], method="weibull")
    pit = np.asarray(sj.scores.pit(seed, fit, data.X_test, data.y_test))
    return {
        "estimate": slope.mean(),
        "sd": slope.std(ddof=1),
        "width": upper - lower,
        "covered": float(lower <= design.theta[0] <= upper),
        "predicted": np.mean((pit > 0.05) & (pit < 0.95)),
        "warned": float(any(issubclass(w.category, sj.FitWarning) for w in caught)),
    }


def study(name: str, sweep_seed: int | None, replicates: int, **options: object) -> pd.DataFrame:
    """A design's trials. Its data sets depend on its name, not on what else is run."""
    design = _designs(sweep_seed)[name]
    generators = np.random.default_rng(crc32(name.encode())).spawn(replicates)
    return pd.DataFrame([trial(design, rng, **options) for rng in generators])


def summary(trials: pd.DataFrame, truth: float) -> dict[str, str]:
    """A positive bias is away from zero."""
    error = (trials.estimate - truth) * (np.sign(truth) or 1)
    called_for = 2 * ndtri(0.975) * trials.estimate.std()
    return {
        "Bias, %": common.with_error(100 * error / abs(truth), 1) if truth else "",
        "Bias, sd": f"{error.mean() / trials.sd.mean():.2f}",
        "Slope coverage": common.with_error(trials.covered),
        "Predictive coverage": common.with_error(trials.predicted),
        "Width / spread": f"{trials.width.mean() / called_for:.2f}",
        "Warned": f"{trials.warned.mean():.2f}",
    }


def report(results: dict[str, pd.DataFrame], chosen: dict[str, designs.Design]) -> None:
    common.print_table(
        [
            {"Design": name} | summary(trials, chosen[name].theta[0])
            for name, trials in results.items()
        ]
    )
    pooled = pd.concat(results.values())
    print(f"Pooled slope coverage: {common.with_error(pooled.covered)}")
    print(f"Pooled predictive coverage: {common.with_error(pooled.predicted)}")
    for name, trials in results.items():
        if trials.covered.mean() < LEAST_COVERAGE:
            silent = np.mean((trials.covered == 0) & (trials.warned == 0))
            print(f"Below {LEAST_COVERAGE}: {name}; {silent:.0%} of fits missed with no warning")


def main() -> None:
    arguments = common.parser(__doc__)
    arguments.add_argument("--sweep", type=int, metavar="SEED", help="run random designs instead")
    arguments.add_argument("--replicates", type=int, default=400)
    arguments.add_argument("--draws", type=int, default=400)
    arguments.add_argument("--only", nargs="+", default=[""], help="how the designs' names begin")
    arguments.add_argument("--method", choices=["refined", "paper"], default="refined")
    arguments.add_argument("--workers", type=int, default=1)
    options = arguments.parse_args()
    chosen = _designs(options.sweep)
    for start in options.only:
        if not any(name.startswith(start) for name in chosen):
            arguments.error(f"No design begins with {start!r}. They are: {'; '.join(chosen)}")
    names = [name for name in chosen if name.startswith(tuple(options.only))]
    run = partial(
        study,
        sweep_seed=options.sweep,
        replicates=options.replicates,
        num_draws=options.draws,
        method=options.method,
    )
    # A forked process would inherit JAX's locks without its threads.
    with ProcessPoolExecutor(options.workers, mp_context=get_context("spawn")) as pool:
        report(dict(zip(names, pool.map(run, names), strict=True)), chosen)


if __name__ == "__main__":
    main()

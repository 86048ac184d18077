"""Held-out log scores against the true model, and CRPS against a curve through every value of y."""

import dataclasses
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
import pandas as pd
from scipy import special, stats

import sebr_jax as sj
from benchmarks import common, real_data
from sebr_jax.transform.curve import deferred, support

COVARIATES, DRAWS, TEST_ROWS = 3, 100, 1000
Sample = tuple[np.ndarray, np.ndarray]


class Design(NamedTuple):
    """y is a function of z = xᵀθ + N(0, 1), scaled to unit variance."""

    respond: Callable[[np.ndarray, np.ndarray, float], Sample]
    """From z, its mean and its sd, to y and its true log density or mass."""
    r_squared: float = 0.5


def smooth(to_y: Callable[[np.ndarray], np.ndarray], r_squared: float = 0.5) -> Design:
    def respond(z: np.ndarray, mean: np.ndarray, sd: float) -> Sample:
        slope = (to_y(z + 1e-6) - to_y(z - 1e-6)) / 2e-6
        return to_y(z), stats.norm.logpdf(z, mean, sd) - np.log(slope)

    return Design(respond, r_squared)


def zero_heavy(share: float, to_y: Callable[[np.ndarray], np.ndarray]) -> Design:
    def respond(z: np.ndarray, mean: np.ndarray, sd: float) -> Sample:
        edge = special.ndtri(share)
        y, log_density = smooth(lambda z: to_y(np.abs(z - edge))).respond(z, mean, sd)
        return y * (z > edge), np.where(z > edge, log_density, stats.norm.logcdf(edge, mean, sd))

    return Design(respond)


def discrete(marginal: Any, step: float = 1) -> Design:
    def respond(z: np.ndarray, mean: np.ndarray, sd: float) -> Sample:
        k = marginal.ppf(special.ndtr(z))
        lower, upper = (
            stats.norm.cdf(-special.ndtri(marginal.sf(j)), mean, sd) for j in (k - 1, k)
        )
        return k * step, np.log(upper - lower)

    return Design(respond)


def with_marginal(marginal: Any) -> Design:
    return smooth(lambda z: marginal.isf(special.ndtr(-z)))


def kinked(at: float, ratio: float) -> Design:
    return smooth(lambda z: np.where(z < at, z - at, ratio * (z - at)), r_squared=0.995)


TUNING = {
    "normal": smooth(lambda z: z),
    "log-normal": smooth(np.exp),
    "log-normal, sd 2": smooth(lambda z: np.exp(2 * z)),
    "beta(2, 2)": with_marginal(stats.beta(2, 2)),
    "40% zeros": zero_heavy(0.4, np.expm1),
    "Poisson(3)": discrete(stats.poisson(3)),
    "negative binomial, mean 30": discrete(stats.nbinom(1, 1 / 31)),
    "kink of 5, R² 0.995": kinked(0.3, 5),
}
"""The constants of the curve were chosen on these."""
FRESH = {
    "gamma(2)": with_marginal(stats.gamma(2)),
    "Student t(4)": with_marginal(stats.t(4)),
    "Weibull(0.7)": with_marginal(stats.weibull_min(0.7)),
    "logit-normal": smooth(lambda z: special.expit(1.5 * z)),
    "65% zeros": zero_heavy(0.65, lambda d: d**1.5),
    "Poisson(40)": discrete(stats.poisson(40)),
    "negative binomial, mean 4": discrete(stats.nbinom(0.5, 1 / 9)),
    "rounded to 0.1": discrete(stats.binom(1000, 0.3, loc=-280), step=0.1),
    "kink of 1/8, R² 0.995": kinked(-0.5, 1 / 8),
}


def simulate(design: Design, rng: np.random.Generator, n: int) -> tuple[np.ndarray, ...]:
    X, sd = rng.normal(size=(n, COVARIATES)), np.sqrt(1 - design.r_squared)
    mean = X.sum(axis=1) * np.sqrt(design.r_squared / COVARIATES)
    return X, *design.respond(mean + sd * rng.normal(size=n), mean, sd)


def unsmoothed(sampler: Any, *data: Any) -> sj.Posterior:
    """The same draws, with a knot at every value of y, no grid and straight tails."""
    with (
        mock.patch.object(deferred, "curve_knots", lambda at, *_: (at.response.knots, at.g)),
        mock.patch.object(support, "_MOST_BEND", 0.0),
    ):
        fit = sampler(*data, num_draws=DRAWS)
        warped = fit._g  # the curve is built on first use
    plain = dataclasses.replace(warped.curve, y_type=None)
    return dataclasses.replace(fit, _transformation=dataclasses.replace(warped, curve=plain))


def crps(fit: sj.Posterior, X: np.ndarray, y: np.ndarray) -> float:
    return float(np.mean(sj.scores.crps(fit.predict(0, X), y)))


def scores(sampler: Any, seed: int, train: Sample, test: Sample) -> dict[str, float]:
    fit = sampler(seed, *train, num_draws=DRAWS)
    log_prob = np.asarray(fit.log_prob(*test))
    return {
        "log_score": log_prob.mean(),
        "infinite": np.sum(~np.isfinite(log_prob)),
        "crps": crps(fit, *test),
        "unsmoothed": crps(unsmoothed(sampler, seed, *train), *test),
    }


def columns(trials: pd.DataFrame) -> dict[str, object]:
    change = 100 * (trials.crps - trials.unsmoothed) / trials.unsmoothed.mean()
    return {"Rows not finite": trials.infinite.sum(), "CRPS, %": common.with_error(change, 2)}


def simulated(name: str, design: Design, n: int, replicates: int) -> dict[str, object]:
    rows = []
    for seed in range(replicates):
        rng = np.random.default_rng([seed, n])
        *train, _ = simulate(design, rng, n)
        *test, truth = simulate(design, rng, TEST_ROWS)
        rows.append(scores(sj.sblm, seed, train, test) | {"truth": truth.mean()})
    trials = pd.DataFrame(rows)
    behind = common.with_error(trials.truth - trials.log_score)
    return {"Design": name, "n": n, "Nats behind": behind} | columns(trials)


def real(folder: Path, name: str, replicates: int) -> dict[str, object]:
    frame, y = real_data.load(str(folder), name)
    X, rows = frame.to_numpy(), []
    sampler = sj.sbsm if name == "lidar" else sj.sblm
    for seed in range(replicates):
        train, test = common.holdout(np.random.default_rng(seed), len(y))
        rows.append(scores(sampler, seed, (X[train], y[train]), (X[test], y[test])))
    trials = pd.DataFrame(rows)
    row = {"Data": name, "Model": sampler.__name__}
    return row | {"Log score": common.with_error(trials.log_score)} | columns(trials)


def main() -> None:
    arguments = common.parser(__doc__, data=True)
    arguments.add_argument("part", choices=["fresh", "tuning", "real"])
    arguments.add_argument("--replicates", type=int, default=20)
    arguments.add_argument("--sizes", type=int, nargs="+", default=[200, 2000])
    options = arguments.parse_args()
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    if options.part == "real":
        table = [real(options.data, name, options.replicates) for name in real_data.RESPONSES]
    else:
        designs = FRESH if options.part == "fresh" else TUNING
        table = [
            simulated(name, design, n, options.replicates)
            for n in options.sizes
            for name, design in designs.items()
        ]
    common.print_table(table)


if __name__ == "__main__":
    main()

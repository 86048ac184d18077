"""Calibration and cost of `sblm` with censored rows, on designs with a known truth."""

import time
import warnings
from collections.abc import Callable
from zlib import crc32

import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.special import ndtr, ndtri
from statsmodels.duration.survfunc import SurvfuncRight

import sebr_jax as sj
from benchmarks import common

THETA = np.array([1.0, 0.5])
"""Of a normal covariate, and of a group coded ±1/2."""
SD = np.sqrt(1 + THETA[0] ** 2 + THETA[1] ** 2 / 4)
"""Of z."""
PROBES = np.array([[-0.5, -0.5], [0.0, 0.5], [0.5, -0.5]])
Ends = tuple[np.ndarray, np.ndarray]
Scheme = Callable[[np.random.Generator, np.ndarray, np.ndarray], Ends]


def to_y(z: np.ndarray) -> np.ndarray:
    """Positive and skewed, but not log-normal."""
    return np.logaddexp(0, z) ** 1.5


def right_censored(share: float) -> Scheme:
    """The limit falls with the first covariate and rises with the second."""
    slopes = np.array([-0.3, 0.5])
    gap = THETA - slopes
    shift = -ndtri(share) * np.sqrt(2 + gap[0] ** 2 + gap[1] ** 2 / 4)

    def scheme(rng: np.random.Generator, X: np.ndarray, z: np.ndarray) -> Ends:
        limit = shift + X @ slopes + rng.normal(size=len(z))
        return np.minimum(z, limit), np.where(z <= limit, z, np.inf)

    return scheme


def detection_limits(rng: np.random.Generator, X: np.ndarray, z: np.ndarray) -> Ends:
    """Each group has a lab of its own."""
    limit = np.where(X[:, 1] > 0, 0.3, -1.2)
    return np.where(z < limit, -np.inf, z), np.maximum(z, limit)


BRACKETS = np.array([-np.inf, -1.6, -0.7, 0.0, 0.8, 1.8, np.inf])


def brackets(rng: np.random.Generator, X: np.ndarray, z: np.ndarray) -> Ends:
    number = np.searchsorted(BRACKETS, z)
    return BRACKETS[number - 1], BRACKETS[number]


def visits(rng: np.random.Generator, X: np.ndarray, z: np.ndarray) -> Ends:
    """Each row is seen at four times of its own."""
    times = np.sort(rng.normal(0, SD, (len(z), 4)), axis=1)
    before = times < z[:, None]
    return np.where(before, times, -np.inf).max(axis=1), np.where(before, np.inf, times).min(axis=1)


DESIGNS: dict[str, tuple[Scheme, list[float]]] = {
    "30% right-censored": (right_censored(0.3), [-1.0, 0.0, 1.0]),
    "50% right-censored": (right_censored(0.5), [-1.0, 0.0, 1.0]),
    "80% right-censored": (right_censored(0.8), [-2.0, -1.2, -0.4]),
    "Two detection limits": (detection_limits, [-1.0, 0.0, 1.0]),
    "Six brackets": (brackets, [-0.7, 0.0, 0.8]),
    "Four visits at random times": (visits, [-1.0, 0.0, 1.0]),
}
"""With the values of z at which P(Y ≤ y | x) is checked, for each of the probes."""


def sample(scheme: Scheme, rng: np.random.Generator, n: int) -> tuple[np.ndarray, ...]:
    """X, and the lower and upper end of each y."""
    X = np.column_stack([rng.normal(size=n), rng.integers(2, size=n) - 0.5])
    lower, upper = scheme(rng, X, X @ THETA + rng.normal(size=n))
    return X, np.where(lower == -np.inf, lower, to_y(lower)), to_y(upper)


def covers(draws: np.ndarray, truth: np.ndarray) -> np.ndarray:
    # With few draws, NumPy's default rule gives an interval that holds less than 95%.
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0, method="weibull")
    return (lower <= truth) & (truth <= upper)


def trial(name: str, rng: np.random.Generator, n: int, num_draws: int) -> dict[str, np.ndarray]:
    scheme, levels = DESIGNS[name]
    X, y, upper = sample(scheme, rng, n)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sj.FitWarning)
        fit = sj.sblm(int(rng.integers(2**31)), X, y, upper=upper, num_draws=num_draws)
    theta, z = np.asarray(fit.theta, float), np.array(levels)
    chance = ndtr(np.asarray(fit.g(to_y(z)))[:, :, None] - (theta @ PROBES.T)[:, None, :])
    return {
        "estimate": theta.mean(axis=0),
        "sd": theta.std(axis=0, ddof=1),
        "slope covered": covers(theta, THETA),
        "chance covered": covers(chance, ndtr(z[:, None] - PROBES @ THETA)).ravel(),
        "censored": np.mean(y < upper),
        "warned": np.array(bool(caught)),
    }


def calibration(name: str, replicates: int, n: int, num_draws: int) -> dict[str, object]:
    """A design's data sets depend on its name, not on what else is run."""
    generators = np.random.default_rng(crc32(name.encode())).spawn(replicates)
    trials = pd.DataFrame([trial(name, rng, n, num_draws) for rng in generators])
    mean = {column: np.mean(trials[column].tolist(), axis=0) for column in trials}
    bias, chance = mean["estimate"] - THETA, mean["chance covered"]

    def pair(values: np.ndarray, form: str) -> str:
        return ", ".join(format(each, form) for each in values)

    return {
        "Design": name,
        "Censored": f"{mean['censored']:.0%}",
        "Bias, %": pair(100 * bias / THETA, "+.1f"),
        "Bias, sd": pair(bias / mean["sd"], "+.2f"),
        "Slope coverage": pair(mean["slope covered"], ".3f"),
        "Coverage of P(Y ≤ y given x)": f"{chance.mean():.3f} ({chance.min():.3f} to {chance.max():.3f})",
        "Warned": f"{mean['warned']:.3f}",
    }


def against_kaplan_meier(rng: np.random.Generator, digits: int = 9) -> Ends:
    """With a covariate of noise: the curve's distance and its sd, over Greenwood's standard error."""
    event, limit = (np.round(rng.weibull(1.3, 400) + 0.1, digits) for _ in range(2))
    y, x = np.minimum(event, limit), rng.normal(size=400)
    fit = sj.sblm(0, x, y, upper=np.where(event <= limit, y, np.inf), num_draws=400)
    reference, times = SurvfuncRight(y, event <= limit), np.array([0.3, 0.5, 0.8, 1.2, 1.6])
    at = np.searchsorted(reference.surv_times, times, side="right") - 1
    curves = 1 - np.stack([np.mean(fit.cdf(x, t, per_draw=True), axis=1) for t in times], axis=1)
    error = reference.surv_prob_se[at]
    return (curves.mean(axis=0) - reference.surv_prob[at]) / error, curves.std(axis=0) / error


def log_normal_fit(X: np.ndarray, y: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Maximum likelihood slopes over σ."""
    exact, low, high = y == upper, np.log(np.maximum(y, 1e-300)), np.log(upper)

    def loss(par: np.ndarray) -> float:
        a, b = (par[0] * end - par[1] - X @ par[2:] for end in (low, high))
        mass = stats.norm.sf(a[~exact]) - stats.norm.sf(b[~exact])
        return -(stats.norm.logpdf(a[exact]) + np.log(par[0])).sum() - np.log(mass).sum()

    start = np.r_[1, np.zeros(1 + X.shape[1])]
    # The simplex keeps σ positive from afar, but can stall short of the maximum.
    near = optimize.minimize(loss, start, method="Nelder-Mead", options={"xatol": 1e-4}).x
    return optimize.minimize(loss, near, method="BFGS").x[2:]


def against_log_normal(rng: np.random.Generator) -> np.ndarray:
    """How far the slopes are from an accelerated failure time fit's, in posterior sd."""
    X = rng.normal(size=(2000, 2))
    event = np.exp(0.7 * (X @ [0.6, -0.3] + rng.normal(size=2000)))
    limit = np.exp(0.3 * X[:, 1] + rng.normal(size=2000))
    y, upper = np.minimum(event, limit), np.where(event <= limit, event, np.inf)
    theta = np.asarray(sj.sblm(0, X, y, upper=upper, num_draws=400).theta, float)
    return (theta.mean(axis=0) - log_normal_fit(X, y, upper)) / theta.std(axis=0)


def agreement(replicates: int) -> list[dict[str, object]]:
    generators = np.random.default_rng(0).spawn(replicates)
    distance, ratio = np.stack([against_kaplan_meier(rng) for rng in generators], axis=1)
    found = {
        "Curve less Kaplan–Meier's, in its standard errors": distance,
        "The curve's sd over that standard error": ratio,
        "Slopes less the log-normal fit's, in posterior sd": np.array(
            [against_log_normal(rng) for rng in generators]
        ),
    }
    return [
        {
            "Comparison": name,
            "Mean": f"{each.mean():.2f}",
            "Sd": f"{each.std():.2f}",
            "Range": f"{each.min():.2f} to {each.max():.2f}",
        }
        for name, each in found.items()
    ]


def cost(n: int, repeats: int) -> dict[str, object]:
    """The least time of some fits with half of the rows censored, and of as many with none."""
    X, y, upper = sample(right_censored(0.5), np.random.default_rng(0), n)
    times: dict[bool, list[tuple[float, float]]] = {False: [], True: []}
    for seed in range(repeats + 1):
        for censored, found in times.items():
            wall, cpu = time.perf_counter(), time.process_time()
            np.asarray(sj.sblm(seed, X, y, upper=upper if censored else None).theta)
            found.append((time.perf_counter() - wall, time.process_time() - cpu))
    plain, censored = (np.min(found[1:], axis=0) for found in times.values())
    row: dict[str, object] = {"n": f"{n:,}"}
    for clock, without, with_ in zip(("Wall", "CPU"), plain, censored, strict=True):
        row[f"{clock} s, uncensored"], row[f"{clock} s, censored"] = (
            f"{without:.3f}",
            f"{with_:.3f}",
        )
        row[f"{clock} ratio"] = f"{with_ / without:.1f}"
    return row


def main() -> None:
    arguments = common.parser(__doc__)
    arguments.add_argument("part", choices=["calibration", "agreement", "time"])
    arguments.add_argument("--replicates", type=int, default=400)
    arguments.add_argument("--draws", type=int, default=200)
    arguments.add_argument("--rows", type=int, default=250)
    arguments.add_argument("--only", nargs="+", default=[""], help="how the designs' names begin")
    options = arguments.parse_args()
    if options.part == "time":
        common.print_table([cost(1000, repeats=7), cost(100_000, repeats=3)])
        return
    if options.part == "agreement":
        common.print_table(agreement(options.replicates))
        return
    names = [name for name in DESIGNS if name.startswith(tuple(options.only))]
    common.print_table(
        [calibration(name, options.replicates, options.rows, options.draws) for name in names]
    )


if __name__ == "__main__":
    main()

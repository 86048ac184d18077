"""Coverage of `sbam` on designs with a known truth, and its time and memory at two sizes."""

import resource
import time
from collections.abc import Callable
from typing import NamedTuple
from zlib import crc32

import numpy as np
import pandas as pd
from statsmodels.regression.mixed_linear_model import MixedLM

import sebr_jax as sj
from benchmarks import common

SLOPE, GROUP_SLOPE, DELTA = 1.0, 0.5, 0.3
SECOND_SD, CORRELATION = 0.5, 0.3
"""Of the slopes that vary by level, or of a second factor."""
SECOND_LEVELS = 12
TEST_ROWS = 90
GRID = np.linspace(-1.8, 1.8, 19)
X_COLUMN, GROUP_COLUMN, SMOOTH_COLUMN, CODE, SECOND_CODE = range(5)


def curve(t: np.ndarray) -> np.ndarray:
    return np.sin(1.5 * t)


def log_normal(z: np.ndarray) -> np.ndarray:
    return np.exp(z / 2)


class Design(NamedTuple):
    """z = x + w/2 + sin(1.5·t) + group effects + exp(0.3·x)·ε, where w is constant in a group."""

    groups: int
    size: int
    balanced: bool = True
    sd: float = 1.0
    second: str = ""
    """"slopes", "crossed" or "nested"."""
    response: Callable[[np.ndarray], np.ndarray] = log_normal

    def terms(self) -> dict[str, list]:
        groups = {
            "": [CODE],
            "slopes": [sj.Group(CODE, slopes=[X_COLUMN])],
        }.get(self.second, [CODE, SECOND_CODE])
        linear = [X_COLUMN, GROUP_COLUMN]
        return {"linear": linear, "smooth": [SMOOTH_COLUMN], "groups": groups, "spread": [X_COLUMN]}

    def codes(self, rng: np.random.Generator) -> np.ndarray:
        """Unbalanced groups have one row each, and share the rest by exponential weights."""
        if self.balanced:
            return np.repeat(np.arange(self.groups), self.size)
        shares = rng.dirichlet(np.ones(self.groups))
        rest = rng.choice(self.groups, self.groups * (self.size - 1), p=shares)
        return np.concatenate([np.arange(self.groups), rest])

    def sample(self, rng: np.random.Generator, code: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        n, levels = len(code), code.max() + 1
        x, t = rng.normal(size=n), rng.uniform(-2, 2, n)
        w, first, other = rng.normal(size=(3, levels))[:, code]
        nested = self.second == "nested"
        second = code % SECOND_LEVELS if nested else rng.integers(SECOND_LEVELS, size=n)
        z = SLOPE * x + GROUP_SLOPE * w + curve(t) + self.sd * first
        if self.second == "slopes":
            z += SECOND_SD * (CORRELATION * first + np.sqrt(1 - CORRELATION**2) * other) * x
        elif self.second:
            z += SECOND_SD * rng.normal(size=SECOND_LEVELS)[second]
        z += np.exp(DELTA * x) * rng.normal(size=n)
        return np.column_stack([x, w, t, code, second]), self.response(z)


DESIGNS = {
    "8 groups of 30": Design(8, 30),
    "30 groups of 8": Design(30, 8),
    "200 groups of 3": Design(200, 3),
    "8 of 30, unbalanced": Design(8, 30, balanced=False),
    "30 of 8, unbalanced": Design(30, 8, balanced=False),
    "200 of 3, unbalanced": Design(200, 3, balanced=False),
    "80 of 3, sd 2": Design(80, 3, sd=2.0),
    "30 of 8, sd 0.3": Design(30, 8, sd=0.3),
    "30 of 8, varying slopes": Design(30, 8, second="slopes"),
    "30 of 8, crossed with 12": Design(30, 8, second="crossed"),
    "48 of 5, nested in 12": Design(48, 5, second="nested"),
    "30 of 8, counts": Design(30, 8, response=lambda z: np.floor(log_normal(z))),
    "60 of 8, binary": Design(60, 8, response=lambda z: (z > 0).astype(float)),
}


def covers(draws: np.ndarray, truth: np.ndarray | float) -> float:
    # With few draws, NumPy's default rule gives an interval that holds less than 95%.
    lower, upper = np.quantile(np.asarray(draws), [0.025, 0.975], axis=0, method="weibull")
    return float(np.mean((lower <= truth) & (truth <= upper)))


def trial(design: Design, rng: np.random.Generator, num_draws: int) -> dict[str, float]:
    """Fit one data set. The test rows are from its groups, and then from a new group each."""
    code = design.codes(rng)
    test_code = [rng.choice(code, TEST_ROWS), design.groups + np.arange(TEST_ROWS)]
    X, y = design.sample(rng, np.concatenate([code, *test_code]))
    n, seed = len(code), int(rng.integers(2**31))
    fit = sj.sbam(seed, X[:n], y[:n], num_draws=num_draws, **design.terms())
    theta, sds = np.asarray(fit.theta), np.column_stack(fit.group_sd)
    # The unit is the noise sd at the mean of the spread's column.
    unit = np.exp(DELTA * X[:n, X_COLUMN].mean())
    true_curve = curve(GRID) - curve(X[:n, SMOOTH_COLUMN]).mean()
    pit = np.asarray(sj.scores.pit(seed, fit, X[n:], y[n:]))
    inside = (pit > 0.05) & (pit < 0.95)
    thirds = np.argsort(X[n:, X_COLUMN]).reshape(3, -1)
    return {
        "Slope": covers(theta[:, 0], SLOPE / unit),
        "Group slope": covers(theta[:, 1], GROUP_SLOPE / unit),
        "Group sd": covers(sds[:, 0], design.sd / unit),
        "Second sd": covers(sds[:, 1], SECOND_SD / unit) if design.second else np.nan,
        "δ": covers(np.asarray(fit.delta)[:, 0], DELTA),
        "Curve": covers(fit.curve(0, GRID), true_curve / unit),
        "Known": inside[:TEST_ROWS].mean(),
        "New": inside[TEST_ROWS:].mean(),
        **{
            name: inside[rows].mean()
            for name, rows in zip(("Low", "Mid", "High"), thirds, strict=True)
        },
        "Mean slope": theta[:, 0].mean() * unit / SLOPE,
        "Mean sd": np.median(sds[:, 0]) * unit / design.sd,
        "Mean δ": np.asarray(fit.delta).mean() / DELTA,
    }


def study(name: str, replicates: int, num_draws: int) -> pd.DataFrame:
    """A design's trials. Its data sets depend on its name, not on what else is run."""
    generators = np.random.default_rng(crc32(name.encode())).spawn(replicates)
    return pd.DataFrame([trial(DESIGNS[name], rng, num_draws) for rng in generators])


def against_mixedlm(
    X: np.ndarray, rng: np.random.Generator, slopes: bool, num_draws: int
) -> dict[str, float]:
    """With g the identity, the gaps of our medians from REML's over its σ, in posterior sd."""
    x, code = X[:, X_COLUMN], X[:, CODE].astype(int)
    first, second = rng.normal(size=(2, code.max() + 1))[:, code]
    y = SLOPE * x + GROUP_SLOPE * X[:, GROUP_COLUMN] + first + slopes * SECOND_SD * second * x
    y += rng.normal(size=len(y))
    fixed = np.column_stack([np.ones(len(y)), x, X[:, GROUP_COLUMN]])
    reml = MixedLM(y, fixed, code, exog_re=fixed[:, : 1 + slopes]).fit()
    expected = np.r_[reml.fe_params[1:], np.sqrt(np.diag(reml.cov_re))] / np.sqrt(reml.scale)
    groups = [sj.Group(CODE, slopes=[X_COLUMN] * slopes)]
    fit = sj.sbam(0, X, y, linear=[X_COLUMN, GROUP_COLUMN], groups=groups, num_draws=num_draws)
    draws = np.column_stack([fit.theta, *fit.group_sd])
    gaps = np.abs(np.median(draws, axis=0) - expected) / draws.std(axis=0)
    return dict(zip(("Slope", "Group slope", "Group sd", "Slopes' sd"), gaps, strict=False))


def agreement(name: str, replicates: int) -> dict[str, object]:
    design, trials = DESIGNS[name], []
    for rng in np.random.default_rng(crc32(name.encode())).spawn(replicates):
        X = design.sample(rng, design.codes(rng))[0]
        trials.append(against_mixedlm(X, rng, design.second == "slopes", num_draws=1000))
    gaps = pd.DataFrame(trials)
    return {"Design": name} | {
        each: f"{gaps[each].mean():.2f} ({gaps[each].max():.2f})" for each in gaps
    }


def timed(n: int, groups: int, repeats: int) -> dict[str, object]:
    """Two slopes, three smooth terms, one factor and a spread, with 1,000 draws."""
    rng = np.random.default_rng(0)
    X = np.column_stack(
        [rng.normal(size=(n, 2)), rng.uniform(-2, 2, (n, 3)), np.arange(n) % groups]
    )
    z = (
        X[:, 0]
        + curve(X[:, 2])
        + 0.3 * X[:, 3] ** 2
        + rng.normal(size=groups)[np.arange(n) % groups]
    )
    y = log_normal(z + np.exp(DELTA * X[:, 0]) * rng.normal(size=n))
    times = []
    for seed in range(repeats):
        start = np.array([time.perf_counter(), time.process_time()])
        sj.sbam(seed, X, y, smooth=[2, 3, 4], groups=[5], spread=[0])
        times.append(np.array([time.perf_counter(), time.process_time()]) - start)
    shown = [f"{wall:.2f} ({cpu:.2f})" for wall, cpu in times]
    return {
        "Rows": f"{n:,}",
        "Groups": f"{groups:,}",
        "First, s (CPU)": shown[0],
        "Warm, s (CPU)": shown[-1] if repeats > 1 else "",
        "Peak, GB": f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f}",
    }


def main() -> None:
    arguments = common.parser(__doc__)
    arguments.add_argument("--time", action="store_true", help="measure time and memory instead")
    arguments.add_argument("--mixedlm", action="store_true", help="compare with REML instead")
    arguments.add_argument("--replicates", type=int, default=400)
    arguments.add_argument("--draws", type=int, default=200)
    arguments.add_argument("--only", nargs="+", default=[""], help="parts of the designs' names")
    options = arguments.parse_args()
    if options.time:
        common.print_table([timed(1_000, 50, repeats=3), timed(100_000, 10_000, repeats=1)])
        return
    names = [name for name in DESIGNS if any(part in name for part in options.only)]
    if not names:
        arguments.error(f"No design matches. They are: {'; '.join(DESIGNS)}")
    if options.mixedlm:
        common.print_table([agreement(name, options.replicates) for name in names])
        return
    means = {name: study(name, options.replicates, options.draws).mean() for name in names}
    common.print_table(
        [
            {"Design": name} | dict(each.dropna().map("{:.3f}".format))
            for name, each in means.items()
        ]
    )


if __name__ == "__main__":
    main()

"""Coverage of `sbam` on 60 random designs, and the width of its intervals beside `MixedLM`'s."""

import itertools
import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple
from zlib import crc32

import numpy as np
import pandas as pd
from statsmodels.regression.mixed_linear_model import MixedLM

import sebr_jax as sj
from benchmarks import common
from benchmarks.additive import GRID, covers, curve
from benchmarks.crosscheck.cases import LAWS as NOISES

SWEEP_SIZE, LEAST_COVERAGE, TEST_ROWS = 60, 0.88, 40
SLOPE, GROUP_SLOPE, DELTA, SECOND_SD = 1.0, 0.5, 0.3, 0.5
X, W, T, CODE, SECOND = range(5)
PARAMETERS = ["Slope", "Group slope", "Group sd", "Second sd", "δ", "Curve"]
LAWS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "skewed": lambda rng, n: rng.exponential(size=n) - 1,
    "rare": lambda rng, n: rng.permutation(np.arange(n) < max(0.1 * n, 3)) * 1.0,
    "outlying": lambda rng, n: rng.standard_t(3, n),
}


class Sample(NamedTuple):
    X: np.ndarray
    z: np.ndarray
    X_test: np.ndarray
    z_test: np.ndarray


@dataclass(frozen=True)
class Design:
    """z = x + w/2 + group effects + ε, where w is constant in a group; with sin(1.5·t) and a spread."""

    groups: int
    size: int
    sd: float
    balanced: bool = True
    second: str = ""
    """"slopes", "crossed" or "nested"."""
    curved: bool = False
    spread: bool = False
    response: str = "continuous"
    law: str = "normal"
    noise: str = "normal"
    """Whatever its law, it is scaled to an sd of 1."""

    def __str__(self) -> str:
        flags = {"unbalanced": not self.balanced, self.second: self.second}
        flags |= {"curve": self.curved, "spread": self.spread}
        words = [f"{self.groups} of {self.size}", f"sd {self.sd:.1f}", *filter(flags.get, flags)]
        words += [f"{self.noise} noise"] * (self.noise != "normal")
        return ", ".join([*words, f"{self.law} x", f"{self.response} y"])

    def terms(self) -> dict[str, object]:
        groups = {"": [CODE], "slopes": [sj.Group(CODE, slopes=[X])]}
        return {
            "linear": [X, W],
            "smooth": [T] * self.curved,
            "groups": groups.get(self.second, [CODE, SECOND]),
            "spread": [T] * self.spread,
            "noise": self.noise,
        }

    def sample(self, rng: np.random.Generator) -> Sample:
        m, n = self.groups, self.groups * self.size
        code = np.repeat(np.arange(m), self.size)
        if not self.balanced:
            code = np.r_[np.arange(m), rng.choice(m, n - m, p=rng.dirichlet(np.ones(m)))]
        code = np.r_[code, rng.choice(code, TEST_ROWS)]
        x, t = LAWS[self.law](rng, len(code)), rng.uniform(-2, 2, len(code))
        w, first, other = rng.normal(size=(3, m))[:, code]
        levels = min(12, max(m // 2, 3))
        second = code % levels if self.second == "nested" else rng.integers(levels, size=len(code))
        z = SLOPE * x + GROUP_SLOPE * w + self.curved * curve(t) + self.sd * first
        if self.second:
            z += SECOND_SD * (other * x if self.second == "slopes" else rng.normal(size=12)[second])
        z += np.exp(self.spread * DELTA * t) * self._noise(rng, len(code))
        columns = np.column_stack([x, w, t, code, second])
        return Sample(columns[:n], z[:n], columns[n:], z[n:])

    def _noise(self, rng: np.random.Generator, n: int) -> np.ndarray:
        law = NOISES[self.noise]
        return (
            rng.normal(size=n)
            if self.noise == "normal"
            else law.rvs(size=n, random_state=rng) / law.std()
        )

    def observed(self, z: np.ndarray, train: np.ndarray, rng: np.random.Generator) -> tuple:
        """y, and the upper ends of censored rows."""
        scores = (z - train.mean()) / train.std()
        if self.response == "censored":
            limit = rng.normal(0.5, 1, len(z))
            return np.exp(np.minimum(scores, limit)), np.where(
                scores < limit, np.exp(scores), np.inf
            )
        if self.response == "visits":
            offset = rng.uniform(size=len(z))
            lower = np.floor(scores - offset) + offset
            return np.exp(lower), np.exp(lower + 1)
        maps = {"continuous": z, "zero-heavy": np.maximum(scores, 0) ** 2, "binary": scores > 0.3}
        return maps[self.response].astype(float), None


def sweep(seed: int) -> list[Design]:
    """Groups are log-uniform on 5 to 300, and their rows on 2 to 30, with at least 40 rows in all.

    One sd in ten is 0, and the others are log-uniform on 0.3 to 20.
    """
    rng, designs = np.random.default_rng(seed), []
    while len(designs) < SWEEP_SIZE:
        groups, size, sd = np.exp(rng.uniform(np.log([5, 2, 0.3]), np.log([300, 30, 20])))
        design = Design(
            round(groups),
            round(size),
            sd * (rng.random() > 0.1),
            balanced=rng.random() < 0.5,
            second=str(rng.choice(["", "", "slopes", "crossed", "nested"])),
            curved=rng.random() < 0.5,
            spread=rng.random() < 0.3,
            response=str(rng.choice(["continuous"] * 2 + ["zero-heavy", "binary", "censored"])),
            law=str(rng.choice(list(LAWS))),
        )
        designs += [design] * (design.groups * design.size >= 40)
    return designs


def trial(design: Design, rng: np.random.Generator, num_draws: int, peer: bool) -> dict[str, float]:
    """Fit one data set. An sd of 0 lies outside every interval, and is not scored."""
    data, seed = design.sample(rng), int(rng.integers(2**31))
    y, upper = design.observed(data.z, data.z, rng)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sj.FitWarning)
        fit = sj.sbam(seed, data.X, y, upper=upper, num_draws=num_draws, **design.terms())
    theta, sds = np.asarray(fit.theta), np.column_stack(fit.group_sd)
    unit = np.exp(design.spread * DELTA * data.X[:, T].mean()) / NOISES[design.noise].std()
    truth = curve(GRID) - curve(data.X[:, T]).mean()
    y_test, upper_test = design.observed(data.z_test, data.z, rng)
    pit = np.asarray(sj.scores.pit(seed, fit, data.X_test, y_test, upper=upper_test))
    return {
        "Slope": covers(theta[:, 0], SLOPE / unit),
        "Group slope": covers(theta[:, 1], GROUP_SLOPE / unit),
        "Group sd": covers(sds[:, 0], design.sd / unit) if design.sd else np.nan,
        "Second sd": covers(sds[:, 1], SECOND_SD / unit) if design.second else np.nan,
        "δ": covers(np.asarray(fit.delta)[:, 0], DELTA) if design.spread else np.nan,
        "Curve": covers(fit.curve(0, GRID), truth / unit) if design.curved else np.nan,
        "Predictive": np.mean((pit > 0.05) & (pit < 0.95)),
        "Slope / truth": np.median(theta[:, 0]) * unit / SLOPE,
        "Sd / truth": np.median(sds[:, 0]) * unit / design.sd if design.sd else np.nan,
        "Width / REML": _relative_width(design, data, fit) if peer else np.nan,
        "Warned": float(any(issubclass(each.category, sj.FitWarning) for each in caught)),
    }


def _relative_width(design: Design, data: Sample, fit: sj.Posterior) -> float:
    """Of the interval for the mean effect of one unit of x on y, over that of REML's slope."""
    fixed = np.column_stack([np.ones(len(data.z)), data.X[:, [X, W]], curve(data.X[:, T])])
    varying = fixed[:, : 1 + (design.second == "slopes")]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        reml = MixedLM(data.z, fixed[:, : 3 + design.curved], data.X[:, CODE], varying).fit()
    rows, half = data.X[:: 1 + len(data.X) // 200], np.eye(5)[X] / 2
    effect = fit.mean(rows + half, per_draw=True) - fit.mean(rows - half, per_draw=True)
    lower, upper = np.quantile(effect.mean(axis=1), [0.025, 0.975], method="weibull")
    return (upper - lower) / np.ptp(reml.conf_int()[1])


def study(design: Design, replicates: int, num_draws: int) -> pd.DataFrame:
    """A design's trials, of which the first five are also fitted by REML where that applies."""
    plain = design.response == "continuous" and design.sd <= 10 and not design.spread
    plain = plain and design.second in ("", "slopes") and design.noise == "normal"
    generators = np.random.default_rng(crc32(str(design).encode())).spawn(replicates)
    return pd.DataFrame(
        [trial(design, rng, num_draws, plain and i < 5) for i, rng in enumerate(generators)]
    )


def _typical(trials: pd.DataFrame) -> pd.Series:
    """Means; but medians of ratios, since REML sometimes puts a variance at zero."""
    return trials.agg({name: "median" if "/" in name else "mean" for name in trials})


def report(results: dict[str, pd.DataFrame]) -> None:
    common.print_table(
        [
            {"Design": name} | dict(_typical(trials).map("{:.2f}".format).replace("nan", ""))
            for name, trials in results.items()
        ]
    )
    pooled = pd.concat(results.values())
    for name, trials in {"All fits": pooled, "No warning": pooled[pooled.Warned == 0]}.items():
        each = ", ".join(f"{c} {trials[c].mean():.3f}" for c in [*PARAMETERS, "Predictive"])
        print(f"{name}: pooled {np.nanmean(trials[PARAMETERS]):.3f}; {each}")
    for name, trials in results.items():
        if (coverage := np.nanmean(trials[PARAMETERS])) < LEAST_COVERAGE:
            print(
                f"Below {LEAST_COVERAGE}: {name}; {coverage:.2f}, warned {trials.Warned.mean():.2f}"
            )


def main() -> None:
    arguments = common.parser(__doc__)
    arguments.add_argument("seed", type=int)
    arguments.add_argument("--replicates", type=int, default=50)
    arguments.add_argument("--draws", type=int, default=200)
    arguments.add_argument("--noises", nargs="+", default=["normal"], help="the designs take turns")
    options = arguments.parse_args()
    pairs = zip(sweep(options.seed), itertools.cycle(options.noises))
    designs = [replace(design, noise=noise) for design, noise in pairs]
    report({str(d): study(d, options.replicates, options.draws) for d in designs})


if __name__ == "__main__":
    main()

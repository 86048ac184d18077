"""Coverage of 95% intervals for what a randomized trial reports, under right and wrong models.

The truth is read off a million people, each under both arms. That of a ratio is the fit to 100,000 of them.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import sebr_jax as sj
from benchmarks.common import parser, print_table
from benchmarks.screen.designs import LAWS

FOLLOW_UP, LIMIT = 4.0, 1.5
"""Censoring is uniform up to the first, and times are compared up to the second."""


def grades(z):
    return np.digitize(z, [-1.5, -0.5, 0.3, 1.0, 2.0]) * 1.0


class Design(NamedTuple):
    n: int
    noise: str
    outcome: Callable
    """From the arm, x and the noise to y."""
    above: float
    censored: bool = False
    treated: float = 0.5

    def people(self, rng, n):
        return rng.lognormal(0, 0.5, n) - 1, LAWS[self.noise](rng, n)

    def fit(self, rng, n):
        (x, noise), arm = self.people(rng, n), 1 * (rng.permutation(n) < self.treated * n)
        y = self.outcome(arm, x, noise)
        limit = rng.uniform(0, FOLLOW_UP, n) if self.censored else np.inf
        frame = pd.DataFrame({"arm": arm, "x": x, "y": np.minimum(y, limit), "event": y < limit})
        left = "Surv(y, event)" if self.censored else "y"
        options = {"noise": self.noise, "num_draws": 1000, "seed": int(rng.integers(2**31))}
        return sj.fit(f"{left} ~ arm + x", frame, **options)

    def answers(self, result):
        mean, superiority = ("mean", "superiority")
        if self.censored:
            mean, superiority = ("restricted_mean", LIMIT), ("superiority", LIMIT)
        ratio = "hazard_ratio" if self.noise == "gumbel_min" else "odds_ratio"
        tables = {
            "Each arm's mean": result.effect("arm", of=mean, arms=True)[:2],
            "Each arm's chance": result.effect("arm", of=("above", self.above), arms=True)[:2],
            "Superiority": result.effect("arm", of=superiority),
            "The ratio": result.effect("arm", of=ratio),
            "The model's own ratio": result.effect("arm", of=ratio, robust=False),
        }
        return {name: each.to_numpy() for name, each in tables.items()}

    def truths(self, rng):
        x, noise = self.people(rng, 10**6)
        y = np.minimum(
            [self.outcome(arm, x, noise) for arm in (0, 1)], LIMIT if self.censored else np.inf
        )
        slope = self.fit(rng, 10**5).theta[:, 0].mean()
        superiority = stats.mannwhitneyu(y[1], y[0]).statistic / len(x) ** 2
        ratio = np.exp(-slope if self.noise == "gumbel_min" else slope)
        return y.mean(axis=1), (y > self.above).mean(axis=1), superiority, ratio, ratio


def late_benefit(arm, x, noise):
    time = np.exp(x + noise)
    return np.where(arm, np.maximum(time, 2.5 * time - 0.9), time)


DESIGNS = {
    "Six grades": Design(120, "logistic", lambda a, x, e: grades(0.8 * a + x + e), 2),
    "Times": Design(200, "gumbel_min", lambda a, x, e: np.exp(0.5 * a + x + e), 1, True),
    "Wrong: grades that the arm spreads": Design(
        160, "logistic", lambda a, x, e: grades(0.6 * a + x + e * (0.6 + a)), 2
    ),
    "Wrong: a quarter treated, with thrice the spread": Design(
        160, "logistic", lambda a, x, e: 0.5 * a + x + e * (0.5 + a), 0.5, treated=0.25
    ),
    "Wrong: zeros, and a missed curve in one arm": Design(
        200, "logistic", lambda a, x, e: np.maximum(a * np.sin(3 * x) + 0.5 * a + x + e, 0), 1
    ),
    "Wrong: times with a late benefit": Design(200, "gumbel_min", late_benefit, 1, True),
}


def coverage(design, rng, count):
    truths, trials = (
        design.truths(rng),
        [design.answers(design.fit(rng, design.n)) for _ in range(count)],
    )
    row = {}
    for name, truth in zip(trials[0], truths, strict=True):
        _, lower, upper = np.moveaxis([each[name] for each in trials], -1, 0)
        row[name] = ", ".join(
            f"{each:.3f}" for each in ((lower <= truth) & (truth <= upper)).mean(axis=0)
        )
    return row


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--sets", type=int, default=300)
    arguments.add_argument("--seed", type=int, default=1)
    arguments.add_argument("--only", nargs="+", default=[""], help="words in the designs' names")
    given = arguments.parse_args()
    warnings.simplefilter("ignore", sj.FitWarning)
    print_table(
        [
            {"Design": name}
            | coverage(design, np.random.default_rng([given.seed, number]), given.sets)
            for number, (name, design) in enumerate(DESIGNS.items())
            if any(word in name for word in given.only)
        ]
    )


if __name__ == "__main__":
    main()

"""`sbqr` on random designs: its band's coverage, its level, and its loss against the paper's."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import sebr_jax as sj
from benchmarks import common, designs

SIZE = 30
ROWS, ROWS_PER_COLUMN, MOST_COLUMNS = (60, 120, 240, 960), (4, 10, 40), 60
"""Few shapes, since the paper's sampler is compiled for each."""
LEVELS = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95)
LAWS = ("normal", "binary", "rare levels", "log-normal", "outliers")
NOISES = {
    "normal": stats.norm(),
    "t₃": stats.t(3, scale=0.75),
    "skewed": stats.gamma(2, loc=-(2**0.5), scale=2**-0.5),
}
FORMS = {"even": 0.4, "uneven": 0.4, "curved": 0.1, "funnel": 0.1}
"""With their chances. In the last two, no g makes the quantile linear in x."""
MAPS = {
    "smooth": designs.smooth,
    "bounded": designs.bounded,
    "plain": lambda z, _: z,
    "rounded": designs.rounded,
    "zero-heavy": designs.zeros(0.3),
}
LEAST_COVERAGE, MOST_OFF_LEVEL, MOST_LOSS = 0.88, 0.05, 1.03


@dataclass(frozen=True)
class Design:
    n: int
    p: int
    tau: float
    signal: float = 1.0
    """The length of θ, whose entries alternate in sign and fall off as 1, 1/2, 1/3, …"""
    law: str = "normal"
    noise: str = "normal"
    form: str = "even"
    to_y: str = "smooth"

    def __str__(self) -> str:
        return (
            f"n = {self.n}, p = {self.p}, τ = {self.tau}, {self.law} x, signal {self.signal}, "
            f"{self.form} {self.noise} noise, {self.to_y} y"
        )

    @property
    def linear(self) -> bool:
        return self.form in ("even", "uneven")

    @property
    def tied(self) -> bool:
        return self.to_y in ("rounded", "zero-heavy")

    def sample(self, rng: np.random.Generator) -> tuple[designs.Sample, np.ndarray]:
        """A data set, and the true quantile of each test row."""
        n, rows, noise = self.n, self.n + designs.TEST_ROWS, NOISES[self.noise]
        X = designs._sweep_laws(n)[self.law](rng, (rows, self.p))
        # A bounded column, so that an sd that is linear in it stays positive.
        u = rng.uniform(-(3**0.5), 3**0.5, rows)
        if self.form != "even":
            X[:, min(1, self.p - 1)] = u
        theta = (-1) ** np.arange(self.p) / np.arange(1, self.p + 1)
        mean = X @ theta * self.signal / np.linalg.norm(theta)
        mean += 0.5 * u * u * (self.form == "curved")
        sd = {"uneven": 1 + 0.4 * u, "funnel": 0.3 + 0.8 * np.abs(u)}.get(self.form, 1)
        z = mean + sd * noise.rvs(rows, random_state=rng)
        y, truth = (MAPS[self.to_y](each, z[:n]) for each in (z, mean + sd * noise.ppf(self.tau)))
        return designs.Sample(X[:n], y[:n], X[n:], y[n:]), truth[n:]


def sweep(seed: int) -> list[Design]:
    """Random designs, each part drawn independently of the others."""
    rng = np.random.default_rng(seed)

    def one() -> Design:
        n = int(rng.choice(ROWS))
        return Design(
            n=n,
            p=min(n // int(rng.choice(ROWS_PER_COLUMN)), MOST_COLUMNS),
            tau=float(rng.choice(LEVELS)),
            signal=round(float(np.exp(rng.uniform(np.log(0.5), np.log(3)))), 1),
            law=str(rng.choice(LAWS)),
            noise=str(rng.choice(list(NOISES), p=[0.5, 0.25, 0.25])),
            form=str(rng.choice(list(FORMS), p=list(FORMS.values()))),
            to_y=str(rng.choice(list(MAPS))),
        )

    return [one() for _ in range(SIZE)]


def trial(design: Design, seed: list[int], **options: object) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    data, truth = design.sample(rng)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sj.FitWarning)
        fit = sj.sbqr(int(rng.integers(2**31)), data.X, data.y, tau=design.tau, **options)
        draws = np.asarray(fit.tau_quantile(data.X_test), float)
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0, method="weibull")
    mean = draws.mean(axis=0)
    # The mean of draws lies between the atoms of a tied y, where no level is defined.
    point = np.quantile(draws, 0.5, axis=0, method="lower") if design.tied else mean
    error = data.y_test - np.stack([mean, truth])
    loss, least = (error * (design.tau - (error < 0))).mean(axis=1)
    return {
        "covered": np.mean((lower <= truth) & (truth <= upper)),
        "below": np.mean(data.y_test < point),
        "at_or_below": np.mean(data.y_test <= point),
        "loss": loss,
        "least": least,
        "warned": any(issubclass(w.category, sj.FitWarning) for w in caught),
    }


def study(seed: int, replicates: int, **options: object) -> pd.DataFrame:
    return pd.DataFrame(
        {"design": number} | trial(design, [seed, number, replicate], **options)
        for number, design in enumerate(sweep(seed))
        for replicate in range(replicates)
    )


def report(chosen: list[Design], refined: pd.DataFrame, paper: pd.DataFrame) -> None:
    means, published = (each.groupby("design").mean() for each in (refined, paper))
    tau = np.array([each.tau for each in chosen])
    linear, tied = np.array([(each.linear, each.tied) for each in chosen]).T
    # With ties, any level from P(y < q) to P(y ≤ q) is q's own.
    level, ratio = np.clip(tau, means.below, means.at_or_below), means.loss / published.loss
    common.print_table(
        [
            {
                "Design": f"{number}: {chosen[number]}",
                "Coverage": common.with_error(trials.covered) if linear[number] else "",
                "Share below": f"{level[number]:.3f}",
                "Loss / paper's": f"{ratio[number]:.3f}",
                "Loss / truth's": f"{means.loss[number] / means.least[number]:.3f}",
                "Warned": f"{means.warned[number]:.2f}",
            }
            for number, trials in refined.groupby("design")
        ]
    )
    for name, among in {"Pooled coverage": linear, "With no ties": linear & ~tied}.items():
        print(f"{name}: {common.with_error(refined.covered[among[refined.design]])}")
    print(f"Loss over the paper's, geometric mean: {stats.gmean(ratio):.3f}")
    misses = {
        f"Coverage under {LEAST_COVERAGE}": linear & (means.covered < LEAST_COVERAGE),
        f"Share over {MOST_OFF_LEVEL} from τ": abs(level - tau) > MOST_OFF_LEVEL,
        f"Loss over {MOST_LOSS} times the paper's": ratio > MOST_LOSS,
    }
    for name, missed in misses.items():
        print(f"{name}: {np.flatnonzero(missed).tolist()}")


def main() -> None:
    arguments = common.parser(__doc__)
    arguments.add_argument("--seed", type=int, default=0)
    arguments.add_argument("--replicates", type=int, default=50)
    arguments.add_argument("--draws", type=int, default=200)
    arguments.add_argument(
        "--out", type=Path, default=Path("benchmarks/out"), help="keeps the paper's results"
    )
    options = arguments.parse_args()
    seed, replicates, draws = options.seed, options.replicates, options.draws
    kept = options.out / f"quantile_sweep_{seed}_{replicates}_{draws}.csv"
    if not kept.exists():
        kept.parent.mkdir(parents=True, exist_ok=True)
        study(seed, replicates, num_draws=draws, method="paper").to_csv(kept, index=False)
    report(sweep(seed), study(seed, replicates, num_draws=draws), pd.read_csv(kept))


if __name__ == "__main__":
    main()

"""`sbqr` where a few of many columns change the spread: the bias and coverage of their effects."""

import itertools
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

import sebr_jax as sj
from benchmarks import common, quantile_sweep

SIZE, TEST_ROWS = 24, 100
ROWS, COLUMNS, LEVELS = (100, 200, 600, 2000), (6, 12, 21, 40), (0.05, 0.1, 0.25, 0.75, 0.9)
KINDS = ("binary", "uniform", "skewed", "factor")
_LEVELS_OF_A_FACTOR = 4


@dataclass(frozen=True)
class Design:
    n: int = 600
    p: int = 21
    tau: float = 0.9
    kind: str = "binary"
    """Of every column. None is negative, so an sd that is linear in them stays positive."""
    correlation: float = 0.0
    """Between any two of the normal variables from which the columns are made."""
    spreading: int = 1
    """How many columns change the spread. They are the last ones."""
    rise: float = 0.5
    """Of the noise sd, from 1, for a unit of each."""
    signal: float = 0.0
    """The slope of the first column."""
    noise: str = "normal"
    to_y: str = "plain"

    def __str__(self) -> str:
        return (
            f"n = {self.n}, τ = {self.tau}, {self.spreading} of {self.p} {self.kind} columns, "
            f"correlation {self.correlation}, rise {self.rise}, signal {self.signal}, "
            f"{self.noise} noise, {self.to_y} y"
        )

    def columns(self, rng: np.random.Generator, rows: int) -> np.ndarray:
        own, shared = rng.normal(size=(rows, self.p)), rng.normal(size=(rows, 1))
        u = stats.norm.cdf((1 - self.correlation) ** 0.5 * own + self.correlation**0.5 * shared)
        if self.kind == "factor":
            factor, level = np.divmod(np.arange(self.p), _LEVELS_OF_A_FACTOR - 1)
            return 1.0 * (np.floor(_LEVELS_OF_A_FACTOR * u[:, factor]) == level + 1)
        return {"binary": np.round(u), "uniform": 2 * u, "skewed": -np.log(u) / 2}[self.kind]


def sweep(seed: int) -> list[Design]:
    """Random designs, each part drawn independently of the others but p ≤ n/8."""
    rng = np.random.default_rng(seed)

    def one() -> Design:
        n = int(rng.choice(ROWS))
        return Design(
            n=n,
            p=int(rng.choice([p for p in COLUMNS if p <= n / 8])),
            tau=float(rng.choice(LEVELS)),
            kind=str(rng.choice(KINDS)),
            correlation=float(rng.choice([0, 0.6])),
            spreading=int(rng.choice([1, 1, 3])),
            rise=float(rng.choice([0.25, 0.5, 1, 2])),
            signal=float(rng.choice([0, 1])),
            noise=str(rng.choice(list(quantile_sweep.NOISES), p=[0.5, 0.25, 0.25])),
            to_y=str(rng.choice(["plain", "smooth"])),
        )

    return [one() for _ in range(SIZE)]


def faint() -> list[Design]:
    """Designs in which a factor's levels triple the sd, but have only five rows beyond τ each."""
    shared = {"n": 200, "tau": 0.1, "kind": "factor", "spreading": 3, "rise": 2, "signal": 1}
    choices = itertools.product((0, 0.6), quantile_sweep.NOISES, ("plain", "smooth"))
    return [
        Design(**shared, correlation=correlation, noise=noise, to_y=to_y)
        for correlation, noise, to_y in choices
    ]


def trial(design: Design, seed: list[int], num_draws: int) -> dict[str, float]:
    """The effect of the last column, from 0 to 1, on the quantile; and the quantile's band."""
    rng, n, noise = np.random.default_rng(seed), design.n, quantile_sweep.NOISES[design.noise]
    X = design.columns(rng, n + TEST_ROWS)
    X, new = X[:n], np.tile(X[n:], (3, 1, 1))
    if design.kind == "factor":
        new[:2, :, -1 - (design.p - 1) % (_LEVELS_OF_A_FACTOR - 1) :] = 0
    new[0, :, -1], new[1, :, -1] = 0, 1

    def latent(X: np.ndarray, error: np.ndarray) -> np.ndarray:
        sd = 1 + design.rise * X[..., -design.spreading :].sum(axis=-1)
        return design.signal * X[..., 0] + sd * error

    z, to_y = latent(X, noise.rvs(n, random_state=rng)), quantile_sweep.MAPS[design.to_y]
    truth = to_y(latent(new, noise.ppf(design.tau)), z)
    key = int(rng.integers(2**31))
    fit = sj.sbqr(key, X, to_y(z, z), tau=design.tau, num_draws=num_draws)
    draws = np.asarray(fit.tau_quantile(np.vstack(new)), float).reshape(-1, 3, TEST_ROWS)
    effect, true_effect = (draws[:, 1] - draws[:, 0]).mean(axis=1), (truth[1] - truth[0]).mean()

    def covered(draws: np.ndarray, truth: np.ndarray) -> float:
        lower, upper = np.quantile(draws, [0.025, 0.975], axis=0, method="weibull")
        return np.mean((lower <= truth) & (truth <= upper))

    return {
        "share": np.median(effect) / true_effect,
        "covered": covered(effect, true_effect),
        "band": covered(draws[:, 2], truth[2]),
        "error": np.abs(np.median(draws[:, 2], axis=0) - truth[2]).mean(),
    }


def main() -> None:
    arguments = common.parser(__doc__)
    arguments.add_argument("--seed", type=int, default=0)
    arguments.add_argument("--replicates", type=int, default=50)
    arguments.add_argument("--draws", type=int, default=200)
    arguments.add_argument("--faint", action="store_true", help=faint.__doc__)
    options = arguments.parse_args()
    warnings.simplefilter("ignore", sj.FitWarning)

    def trials(design: Design, number: int) -> pd.DataFrame:
        seeds = ([options.seed, number, each] for each in range(options.replicates))
        return pd.DataFrame(trial(design, seed, options.draws) for seed in seeds)

    def row(name: str, found: pd.DataFrame) -> dict[str, object]:
        return {
            "Design": name,
            "Effect / truth": common.with_error(found.share, 2),
            "Its coverage": common.with_error(found.covered),
            "The band's": common.with_error(found.band),
            "The quantile's mean error": f"{found.error.mean():.3f}",
        }

    chosen = faint() if options.faint else sweep(options.seed)
    found = [trials(design, number) for number, design in enumerate(chosen)]
    rows = [row(str(design), each) for design, each in zip(chosen, found, strict=True)]
    common.print_table([*rows, row("All", pd.concat(found))])


if __name__ == "__main__":
    main()

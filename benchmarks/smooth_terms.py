"""Error and coverage of `sbam`'s cyclic curves, surfaces, varying coefficients and departures."""

from collections.abc import Callable
from typing import NamedTuple
from zlib import crc32

import numpy as np
import pandas as pd
from scipy import special

import sebr_jax as sj
from benchmarks import common

ROWS, LEVELS = 400, 4


class Design(NamedTuple):
    """y = the term + N(0, 1). x and z are uniform on (0, 1), w is N(0, 1), and f has four levels."""

    terms: str
    truth: Callable[..., np.ndarray]
    """Of x, and of z for a surface or of the level for departures."""
    correlation: float = 0
    """Between the normal scores of x and z."""

    @property
    def kind(self) -> str:
        marks = {"by=w": "varying", "by=f": "departures", "x, z": "surface"}
        return next((kind for mark, kind in marks.items() if mark in self.terms), "curve")

    def sample(self, rng: np.random.Generator, n: int = ROWS) -> pd.DataFrame:
        first, second, w, noise = rng.normal(size=(4, n))
        second = self.correlation * first + np.sqrt(1 - self.correlation**2) * second
        x, z, f = special.ndtr(first), special.ndtr(second), rng.integers(LEVELS, size=n)
        others = {"surface": [z], "departures": [f]}.get(self.kind, [])
        mean = self.truth(x, *others) * (w if self.kind == "varying" else 1)
        return pd.DataFrame({"x": x, "z": z, "w": w, "f": pd.Categorical(f), "y": mean + noise})

    def target(self, frame: pd.DataFrame) -> np.ndarray:
        """The true terms at the rows, one term after another."""
        x, z = frame.x.to_numpy(), frame.z.to_numpy()
        if self.kind == "departures":
            return as_departures(np.array([self.truth(x, level) for level in range(LEVELS)]))
        truth = self.truth(x, z) if self.kind == "surface" else self.truth(x)
        return truth if self.kind == "varying" else truth - truth.mean()

    def draws(self, result: sj.Result, frame: pd.DataFrame) -> np.ndarray:
        """Draws of the same."""
        at = frame[["x", "z"]] if self.kind == "surface" else frame.x
        fit = result.posterior
        curves = np.hstack([fit.curve(number, at) for number in range(len(fit.edf))])
        return curves + result.theta if self.kind == "varying" else curves


def as_departures(curves: np.ndarray) -> np.ndarray:
    """The mean of the levels' centred curves, and then each one's departure from it."""
    curves = curves - curves.mean(axis=1, keepdims=True)
    return np.concatenate([curves.mean(axis=0), *(curves - curves.mean(axis=0))])


def wave(x: np.ndarray) -> np.ndarray:
    return np.sin(2 * np.pi * x)


def peak(x: np.ndarray, at: float, width: float) -> np.ndarray:
    return np.exp(-(((x - at) / width) ** 2) / 2)


def hills(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    return 3 * peak(x, 0.25, 0.2) * peak(z, 0.3, 0.3) + 2 * peak(x, 0.7, 0.15) * peak(z, 0.8, 0.2)


CYCLIC, SURFACE = "s(x, period=1)", "s(x, z)"
VARYING, DEPARTURES = "s(x, by=w)", "s(x) + s(x, by=f)"
DESIGNS = {
    "Cyclic, a wave": Design(CYCLIC, lambda x: wave(x + 0.1)),
    "Cyclic, two peaks": Design(CYCLIC, lambda x: 2 * peak(x, 0.3, 0.06) + peak(x, 0.7, 0.08)),
    "Surface, two hills": Design(SURFACE, hills),
    "Surface, two hills, correlated": Design(SURFACE, hills, correlation=0.7),
    "Surface, straight in z": Design(SURFACE, lambda x, z: 2 * wave(1.5 * x) * z),
    "Surface, additive": Design(SURFACE, lambda x, z: wave(x) + 4 * (z - 0.5) ** 2),
    "Surface, a diagonal ridge": Design(SURFACE, lambda x, z: 2 * peak(x - z, 0, 0.25)),
    "Surface, cyclic in x": Design("s(x, z, period=(1, None))", lambda x, z: wave(x + z / 2)),
    "Varying, a wave": Design(VARYING, lambda x: 0.5 + wave(x)),
    "Varying, a step": Design(VARYING, lambda x: special.expit(15 * (x - 0.5))),
    "Departures, curved": Design(DEPARTURES, lambda x, f: wave(x) + 0.6 * wave(x + f / LEVELS)),
    "Departures, straight": Design(DEPARTURES, lambda x, f: wave(1.5 * x) + f * x),
    "Departures, in one level": Design(
        DEPARTURES, lambda x, f: wave(x) + 2 * (f == 0) * peak(x, 0.5, 0.12)
    ),
    "Departures, none": Design(DEPARTURES, lambda x, f: wave(x)),
}


def samples(name: str, replicates: int, seed: int) -> list[pd.DataFrame]:
    rng = np.random.default_rng([seed, crc32(name.encode())])
    return [DESIGNS[name].sample(rng) for _ in range(replicates)]


def trial(design: Design, frame: pd.DataFrame, seed: int, num_draws: int) -> dict[str, float]:
    """The root mean square error over the rows, and the share of them that the 95% band covers."""
    result = sj.fit(f"y ~ {design.terms}", frame, seed=seed, num_draws=num_draws)
    draws, truth = design.draws(result, frame), design.target(frame)
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    return {
        "Error": np.sqrt(np.mean((draws.mean(axis=0) - truth) ** 2)),
        "Coverage": np.mean((lower < truth) & (truth < upper)),
    }


def study(name: str, replicates: int, num_draws: int, seed: int) -> pd.DataFrame:
    frames = enumerate(samples(name, replicates, seed))
    return pd.DataFrame([trial(DESIGNS[name], frame, i, num_draws) for i, frame in frames])


def main() -> None:
    arguments = common.parser(__doc__)
    arguments.add_argument("--replicates", type=int, default=40)
    arguments.add_argument("--draws", type=int, default=400)
    arguments.add_argument("--seed", type=int, default=2)
    options = arguments.parse_args()
    rows = []
    for name in DESIGNS:
        trials = study(name, options.replicates, options.draws, options.seed)
        rows.append({"Design": name} | {each: common.with_error(trials[each]) for each in trials})
    common.print_table(rows)


if __name__ == "__main__":
    main()

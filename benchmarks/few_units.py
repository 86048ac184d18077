"""Slopes and effects where `cluster=` or `sampling_weights` leaves a column few units to rest on.

Each design gives z = 0.5·t + …, with noise of variance 1 given the columns, and y = exp(z / 2).
The reference is least squares on z itself with CR2 errors, which knows g and so is a lower bound.
"""

import warnings
from zlib import crc32

import numpy as np
import pandas as pd

import sebr_jax as sj
from benchmarks import common

SLOPE = 0.5


def clustered(rng, sizes, correlation=0.3):
    g = np.repeat(np.arange(len(sizes)), sizes)
    shared, own = rng.normal(size=len(sizes))[g], rng.normal(size=len(g))
    noise = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * own
    return pd.DataFrame({"g": g, "x": rng.normal(size=len(g)), "noise": noise})


def panel(rng, units=40, periods=8):
    """Noise that is correlated over time, and levels that go with t."""
    frame, level = clustered(rng, [periods] * units, 0), rng.normal(size=units)
    t = rng.normal(size=len(frame)) + level[frame.g]
    return frame.assign(t=t, rest=level[frame.g]), "y ~ t + C(g)", {"cluster": "g"}


def differences(rng, treated=20):
    frame = clustered(rng, [8] * 40, 0).assign(time=np.tile(np.arange(8), 40))
    t = (frame.g < treated) & (frame.time >= 4)
    rest = rng.normal(size=40)[frame.g] + 0.1 * frame.time
    return frame.assign(t=1 * t, rest=rest), "y ~ t + C(g) + C(time)", {"cluster": "g"}


def by_cluster(rng, sizes, treated):
    frame = clustered(rng, sizes)
    t = np.isin(frame.g, rng.permutation(len(sizes))[:treated])
    return frame.assign(t=1 * t, rest=0.5 * frame.x), "y ~ t + x", {"cluster": "g"}


def by_row(rng, sizes):
    """Each cluster has its own slope of t too."""
    frame = clustered(rng, sizes)
    t = rng.integers(2, size=len(frame))
    own_slope = (2 * t - 1) * rng.normal(size=len(sizes))[frame.g]
    noise = np.sqrt(0.9) * frame.noise + np.sqrt(0.1) * own_slope
    return frame.assign(t=t, rest=0.5 * frame.x, noise=noise), "y ~ t + x", {"cluster": "g"}


def rare_level(rng, rows, options):
    frame = clustered(rng, [10] * 30, 0.3 if "cluster" in options else 0)
    t, w = rng.permutation(300) < rows, rng.lognormal(0, 0.7, 300)
    return frame.assign(t=1 * t, rest=0.5 * frame.x, w=w), "y ~ t + x", options


UNEQUAL = [100] * 3 + [4] * 27
DESIGNS = {
    "A dummy for each cluster": panel,
    "The same, two periods": lambda rng: panel(rng, 100, 2),
    "Difference in differences": differences,
    "The same, three treated": lambda rng: differences(rng, 3),
    "One treated cluster of 40": lambda rng: by_cluster(rng, [15] * 40, 1),
    "Two treated": lambda rng: by_cluster(rng, [15] * 40, 2),
    "Five treated": lambda rng: by_cluster(rng, [15] * 40, 5),
    "3 of 100 and 27 of 4, t by cluster": lambda rng: by_cluster(rng, UNEQUAL, 15),
    "The same, t by row": lambda rng: by_row(rng, UNEQUAL),
    "Four clusters, t by row": lambda rng: by_row(rng, [40] * 4),
    "A level in one row, clusters": lambda rng: rare_level(rng, 1, {"cluster": "g"}),
    "A level in one row, a survey": lambda rng: rare_level(rng, 1, {"sampling_weights": "w"}),
    "In three rows, a survey": lambda rng: rare_level(rng, 3, {"sampling_weights": "w"}),
}


def trial(rng: np.random.Generator, design: str, model: str, draws: int) -> dict:
    frame, formula, options = DESIGNS[design](rng)
    frame["y"] = np.exp((SLOPE * frame.t + frame.rest + frame.noise) / 2)
    if model == "sbqr" and "cluster" not in options:
        options = {"cluster": np.arange(len(frame))}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = sj.fit(formula, frame, model=model, num_draws=draws, **options)
    # The unit of `sbqr` is the mean check loss, E|ε| / 2.
    slope = np.asarray(result.theta)[:, 0] / (np.sqrt(2 * np.pi) if model == "sbqr" else 1)
    lower, upper = np.quantile(slope, [0.025, 0.975], method="weibull")
    scores = {
        "Slope": slope.mean(),
        "Covered": lower <= SLOPE <= upper,
        "Width": upper - lower,
        "Warned": any("'t'" in str(each.message) for each in caught),
    }
    if model == "sblm":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sj.FitWarning)
            effect = result.effect("t", (0, 1)).iloc[0]
        # A dummy takes up its cluster's level, so only the rows' own noise is averaged over.
        truth = np.exp(frame.rest / 2 + 1 / 8).mean() * np.expm1(SLOPE / 2)
        scores["Effect covered"] = effect.lower <= truth <= effect.upper
        scores |= {"Effect": effect.estimate - truth, "Effect width": effect.upper - effect.lower}
    return scores


def main() -> None:
    arguments = common.parser(__doc__)
    arguments.add_argument("--seed", type=int, default=0)
    arguments.add_argument("--replicates", type=int, default=400)
    arguments.add_argument("--draws", type=int, default=400)
    arguments.add_argument("--model", default="sblm")
    arguments.add_argument("--designs", nargs="+", default=[""], help="parts of their names")
    options, rows = arguments.parse_args(), []
    for design in (name for name in DESIGNS if any(part in name for part in options.designs)):
        generators = np.random.default_rng([options.seed, crc32(design.encode())])
        trials = pd.DataFrame(
            trial(rng, design, options.model, options.draws)
            for rng in generators.spawn(options.replicates)
        )
        row = {"Design": design, "Slope": f"{trials['Slope'].mean():.2f}"}
        for name, prefix in ("Slope", ""), ("Effect", "Effect "):
            if name in trials:
                covered, width = (
                    trials[f"{prefix}{each}".capitalize()] for each in ("covered", "width")
                )
                needed = 3.92 * trials[name].std()
                row[f"{name} coverage (width)"] = (
                    f"{covered.mean():.3f} ({width.median() / needed:.2f})"
                )
        rows.append(row | {"Warned": f"{trials['Warned'].mean():.2f}"})
    common.print_table(rows)


if __name__ == "__main__":
    main()

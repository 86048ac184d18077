"""Coverage of the 95% credible bands of `sbgp`: among the data, in a gap, and beyond the data.

The band is that of the median of y. Each design has y = exp((f + noise) / 4), with unit noise.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import sebr_jax as sj
from benchmarks import common

ROWS, DRAWS, PLACES = 120, 400, 20
REGIONS = ("Among", "Gap", "Beyond")
SCALE = 4
Points = Callable[[np.random.Generator, int], np.ndarray]
Truth = Callable[[np.random.Generator, np.ndarray], np.ndarray]


class Design(NamedTuple):
    data: Points
    gap: Points
    beyond: Points
    f: Truth
    kernel: str = "matern"


def between(*spans: tuple[float, float]) -> Points:
    """Uniform points, which take the spans in turn."""
    return lambda rng, n: rng.uniform(*np.resize(spans, (n, 2)).T)[:, None]


def ring(inner: float, outer: float) -> Points:
    def points(rng: np.random.Generator, n: int) -> np.ndarray:
        radius, angle = rng.uniform(inner**2, outer**2, n) ** 0.5, rng.uniform(0, 2 * np.pi, n)
        return np.c_[radius * np.cos(angle), radius * np.sin(angle)]

    return points


def skewed(rng: np.random.Generator, n: int) -> np.ndarray:
    """Exponential points, without those between 1 and 1.6 or above 3."""
    x = rng.exponential(0.8, 10 * n)
    return x[(x < 1) | ((x > 1.6) & (x < 3))][:n, None]


def outlying(rng: np.random.Generator, n: int) -> np.ndarray:
    return np.r_[between((0, 2))(rng, n - 2), between((8, 10))(rng, 2)]


def process(correlation: Callable[[np.ndarray], np.ndarray], length: float) -> Truth:
    """A fresh draw of a Gaussian process whose sd is three times that of the noise."""

    def f(rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
        covariance = correlation(cdist(x, x) / length) + 1e-9 * np.eye(len(x))
        return 3 * np.linalg.cholesky(covariance) @ rng.normal(size=len(x))

    return f


def matern32(r: np.ndarray) -> np.ndarray:
    return (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)


def wave(rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
    return 10 * np.sin(6 * x[:, 0])


def trend(rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
    return 3 * x[:, 0] + 2 * np.sin(4 * x[:, 0])


TWO_SPANS = between((0, 1), (2, 3)), between((1.25, 1.75)), between((-1, -0.2), (3.2, 4))
SMOOTH, ROUGH = process(matern32, 0.4), process(lambda r: np.exp(-r), 0.6)
DESIGNS = {
    "A wave": Design(*TWO_SPANS, wave),
    "A wave on a trend": Design(*TWO_SPANS, trend),
    "A smooth process": Design(*TWO_SPANS, SMOOTH),
    "A rough process": Design(*TWO_SPANS, ROUGH),
    "Skewed x": Design(skewed, between((1.1, 1.5)), between((-1, -0.2), (3.2, 4)), SMOOTH),
    "Two outlying x": Design(outlying, between((3, 7)), between((-1, -0.2), (10.2, 11)), SMOOTH),
    "A ring in the plane": Design(ring(0.6, 1.2), ring(0, 0.4), ring(1.4, 2), SMOOTH),
    "Rough, fitted as `matern52`": Design(*TWO_SPANS, ROUGH, "matern52"),
}


def trial(design: Design, seed: int, rows: int = ROWS, **options: Any) -> dict[str, float]:
    """The share of each region in which the band holds the truth, and the same for a new y."""
    rng = np.random.default_rng(seed)
    x = design.data(rng, rows)
    new = np.concatenate([each(rng, PLACES) for each in (design.data, design.gap, design.beyond)])
    f = design.f(rng, np.r_[x, new])
    y = np.exp((f + rng.normal(size=len(f))) / SCALE)
    fit = sj.sbgp(seed, x, y[:rows], kernel=design.kernel, num_draws=DRAWS, **options)

    def covered(ends: Any, truth: np.ndarray) -> np.ndarray:
        return (ends[0] <= truth) & (truth <= ends[1])

    band = np.quantile(fit.quantile(new, 0.5, per_draw=True)[:, 0], [0.025, 0.975], axis=0)
    shares = covered(band, np.exp(f[rows:] / SCALE)).reshape(len(REGIONS), PLACES).mean(axis=1)
    new_y = covered(np.asarray(fit.interval(new)), y[rows:])[PLACES:].mean()
    return dict(zip(REGIONS, shares, strict=True)) | {"New y, 90%": new_y}


def main() -> None:
    arguments = common.parser(__doc__)
    arguments.add_argument("--replicates", type=int, default=100)
    arguments.add_argument("--seed", type=int, default=0, help="that of the first replicate")
    arguments.add_argument("--rows", type=int, default=ROWS)
    arguments.add_argument("--uncertainty", default="function")
    arguments.add_argument("--neighbors", type=int, help="use Vecchia's solver, with so many")
    arguments.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    given = arguments.parse_args()
    options = {"rows": given.rows, "uncertainty": given.uncertainty}
    options["num_neighbors"] = given.neighbors
    seeds = range(given.seed, given.seed + given.replicates)
    warnings.simplefilter("ignore", sj.FitWarning)

    def row(name: str) -> dict[str, object]:
        trials = pd.DataFrame([trial(DESIGNS[name], seed, **options) for seed in seeds])
        return {"Design": name} | {each: common.with_error(trials[each], 2) for each in trials}

    common.print_table([row(name) for name in given.designs])


if __name__ == "__main__":
    main()

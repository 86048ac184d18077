"""Coverage of slopes under `cluster=`, with unequal clusters whose rows depend on one another.

The first covariate varies from row to row, and the second only between clusters. A cluster has
its own level and its own slope of the first, and together with the noise they have variance 1.
"""

import itertools
import warnings
from zlib import crc32

import numpy as np
import pandas as pd

import sebr_jax as sj
from benchmarks import common

THETA = np.array([0.5, 0.4])
MEAN_SIZE = 12
COVARIATES = {
    "normal": lambda rng, size: rng.normal(size=size),
    "skewed": lambda rng, size: rng.exponential(size=size) - 1,
    "binary": lambda rng, size: 2.0 * (rng.permutation(size) < 0.35 * size),
}


def sample(rng: np.random.Generator, num_clusters: int, law: str) -> tuple[np.ndarray, ...]:
    """X, z and the labels. Sizes are log-normal, so the largest is about ten times the smallest."""
    sizes = np.ceil(MEAN_SIZE * np.exp(0.7 * rng.normal(size=num_clusters) - 0.25)).astype(int)
    cluster = np.repeat(np.arange(num_clusters), sizes)
    draw, n = COVARIATES[law], len(cluster)
    X = np.column_stack([draw(rng, n), draw(rng, num_clusters)[cluster]])
    level, slope = rng.normal(size=(2, num_clusters))[:, cluster]
    # Scaled row by row, so that the noise is N(0, 1) given x and the true slopes are known.
    noise = 0.6 * level + 0.3 * slope * X[:, 0] + 0.75 * rng.normal(size=n)
    return X, X @ THETA + noise / np.sqrt(0.6**2 + (0.3 * X[:, 0]) ** 2 + 0.75**2), cluster


def trial(
    rng: np.random.Generator, num_clusters: int, law: str, kind: str, draws: int, ignore: bool
) -> dict:
    """Fit one data set with its clusters, and if `ignore` is set, without them too."""
    X, z, cluster = sample(rng, num_clusters, law)
    y, truth, scores = (z > 0.3) * 1.0 if kind == "binary" else np.exp(z), THETA, {}
    sampler = sj.sbqr if kind == "sbqr" else sj.sblm
    if kind == "sbqr":
        truth = THETA * np.sqrt(2 * np.pi)  # its unit is the mean check loss, E|ε| / 2
    for name, labels in {"": cluster, **({", ignored": None} if ignore else {})}.items():
        theta = np.asarray(
            sampler(int(rng.integers(2**31)), X, y, cluster=labels, num_draws=draws).theta
        )
        lower, upper = np.quantile(theta, [0.025, 0.975], axis=0, method="weibull")
        covered = (lower <= truth) & (truth <= upper)
        scores |= {f"Row-level{name}": covered[0], f"Cluster-level{name}": covered[1]}
        if kind == "binary" and not name:
            ratio = theta.std(axis=0) / probit_errors(X, y, cluster)
            scores |= {"sd / probit's, row": ratio[0], "sd / probit's, cluster": ratio[1]}
    return scores


def probit_errors(X: np.ndarray, y: np.ndarray, cluster: np.ndarray) -> np.ndarray:
    import statsmodels.api as sm

    fit = sm.Probit(y, sm.add_constant(X)).fit(
        disp=0, cov_type="cluster", cov_kwds={"groups": cluster}
    )
    return fit.bse[1:]


def main() -> None:
    arguments = common.parser(__doc__)
    arguments.add_argument("--seed", type=int, default=0)
    arguments.add_argument("--replicates", type=int, default=400)
    arguments.add_argument("--draws", type=int, default=200)
    arguments.add_argument("--clusters", type=int, nargs="+", default=[15, 40, 200])
    arguments.add_argument("--x", nargs="+", choices=COVARIATES, default=list(COVARIATES))
    arguments.add_argument("--y", nargs="+", default=["skewed", "binary", "sbqr"])
    options = arguments.parse_args()
    warnings.simplefilter("ignore", sj.FitWarning)
    rows = []
    for kind, law, count in itertools.product(options.y, options.x, options.clusters):
        name = f"{kind} {law} {count}"
        generators = np.random.default_rng([options.seed, crc32(name.encode())]).spawn(
            options.replicates
        )
        trials = pd.DataFrame(
            [
                trial(rng, count, law, kind, options.draws, i % 4 == 0)
                for i, rng in enumerate(generators)
            ]
        )
        figures = {
            name: f"{(each.median() if 'sd' in name else each.mean()):.3f}"
            for name, each in trials.items()
        }
        rows.append({"y": kind, "x": law, "Clusters": count} | figures)
    common.print_table(rows)


if __name__ == "__main__":
    main()

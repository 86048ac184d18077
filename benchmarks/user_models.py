"""`from_numpyro` and `sample_transformation`: coverage, agreement with `sblm`, and a network by SVI.

A design's fit is one chain of 300 + 400 steps on 150 rows. "Parameters" is the coverage of the 95%
intervals of each named parameter, and "Predictive" that of 90% intervals on 50 new rows, where an
atom counts by the share of it that the interval holds.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pandas as pd
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal
from scipy import stats

import sebr_jax as sj
from benchmarks.common import parser, print_table, read, with_error
from sebr_jax.posterior.censored import share_inside
from sebr_jax.posterior.scores import pit_range

ROWS, NEW, GROUPS, SLOPES = 150, 50, 15, np.array([1.0, -0.5])
SIZE = ROWS + NEW


def slopes(X):
    return X[:, :2] @ numpyro.sample("b", dist.Normal(0, 2.5).expand([2]))


def linear(X):
    return dist.Normal(slopes(X))


def emax(X):
    top = numpyro.sample("top", dist.Normal(0, 5))
    half = numpyro.sample("half", dist.LogNormal(0, 1))
    return dist.StudentT(4, top * X[:, 0] / (half + X[:, 0]))


def student(X):
    return dist.StudentT(numpyro.sample("df", dist.Gamma(2, 0.1)), slopes(X))


def spread(X):
    return dist.Normal(slopes(X), jnp.exp(numpyro.sample("delta", dist.Normal(0, 1)) * X[:, 1]))


def grouped(X):
    sd = numpyro.sample("sd", dist.HalfNormal(2))
    effects = sd * numpyro.sample("effects", dist.Normal().expand([GROUPS]))
    return dist.Normal(slopes(X) + effects[X[:, 2].astype(int)])


def skewed_noise(X):
    return dist.AsymmetricLaplace(slopes(X), 1.0, numpyro.sample("kappa", dist.LogNormal(0, 0.5)))


class Rows(NamedTuple):
    X: np.ndarray
    z: np.ndarray
    truth: dict
    to_y: Callable = np.exp
    limits: Callable | None = None
    """From the training y to its two ends."""


def plain(rng, noise=None, X=None, **others):
    X = rng.normal(size=(SIZE, 2)) if X is None else X
    noise = rng.normal(size=SIZE) if noise is None else noise
    return Rows(X, X[:, :2] @ SLOPES + noise, {"b": SLOPES} | others.pop("truth", {}), **others)


def doses(rng):
    X = rng.choice([0, 0.25, 0.5, 1, 2, 4, 8], (SIZE, 1))
    z = 3 * X[:, 0] / (1.5 + X[:, 0]) + rng.standard_t(4, SIZE)
    return Rows(X, z, {"top": 3, "half": 1.5}, lambda z: np.logaddexp(0, z))


def varying(rng):
    X = rng.normal(size=(SIZE, 2))
    return plain(rng, np.exp(0.4 * X[:, 1]) * rng.normal(size=SIZE), X, truth={"delta": 0.4})


def groups(rng):
    level = rng.integers(GROUPS, size=SIZE)
    noise = 0.8 * rng.normal(size=GROUPS)[level] + rng.normal(size=SIZE)
    return plain(rng, noise, np.c_[rng.normal(size=(SIZE, 2)), level], truth={"sd": 0.8})


def mostly_zeros(z):
    return np.maximum(np.exp(z) - np.exp(1.5 * stats.norm.ppf(0.8)), 0)


def half_censored(rng):
    def limits(y):
        end = np.exp(1.5 * rng.normal(size=len(y)))
        return np.minimum(y, end), np.where(y <= end, y, np.inf)

    return plain(rng, limits=limits)


def visits(rng):
    def limits(y):
        times = np.c_[np.zeros(len(y)), rng.exponential(0.7, (len(y), 5)).cumsum(axis=1)]
        times = np.c_[times, np.full(len(y), np.inf)]
        after, row = (times < y[:, None]).sum(axis=1), np.arange(len(y))
        return times[row, after - 1], times[row, after]

    return plain(rng, limits=limits)


def first_column(draw, **others):
    return lambda rng: plain(rng, X=np.c_[draw(rng), rng.normal(size=SIZE)], **others)


def far_rows(rng):
    return rng.normal(size=SIZE) * np.where(rng.random(SIZE) < 0.02, 10, 1)


def asymmetric(rng):
    noise = stats.laplace_asymmetric(0.6).rvs(SIZE, random_state=rng)
    return plain(rng, noise, truth={"kappa": 0.6}, to_y=np.arcsinh)


def drawn_df(rng):
    """The ranks of 150 rows say little of df, so an interval for a fixed one mostly tests its prior."""
    df = rng.gamma(2, 10)
    return plain(rng, rng.standard_t(df, SIZE), truth={"df": df})


def wrong(noise):
    """No parameter has a true value, so only predictions are judged."""
    return lambda rng: plain(rng, noise(rng))._replace(truth={})


DESIGNS = {
    "emax": (emax, doses),
    "student": (student, lambda rng: plain(rng, rng.standard_t(5, SIZE), truth={"df": 5})),
    "spread": (spread, varying),
    "groups": (grouped, groups),
    "zeros": (linear, lambda rng: plain(rng, to_y=mostly_zeros)),
    "censored": (linear, half_censored),
    "skewed x": (linear, first_column(lambda rng: rng.lognormal(size=SIZE))),
    "rare x, counts": (
        linear,
        first_column(lambda rng: np.arange(SIZE) % 25 == 0, to_y=lambda z: np.floor(np.exp(z))),
    ),
    "outlying x": (linear, first_column(far_rows, to_y=np.arcsinh)),
    "binary": (linear, lambda rng: plain(rng, to_y=lambda z: 1.0 * (z > 0.5))),
    "between visits": (linear, visits),
    "skewed noise": (skewed_noise, asymmetric),
    "wrong: t noise": (linear, wrong(lambda rng: rng.standard_t(3, SIZE))),
    "wrong: skewed noise": (linear, wrong(lambda rng: rng.exponential(size=SIZE))),
    "student, df from its prior": (student, drawn_df),
}


def coverage(name, sets):
    model, design = DESIGNS[name]

    @jax.jit
    def one(seed, X, lower, upper, X_new, y_new):
        options = {"num_chains": 1, "num_warmup": 300, "num_draws": 400}
        fit = sj.from_numpyro(seed, model, X, lower, upper=upper, **options)
        return fit.samples, pit_range(fit, X_new, y_new), fit.diagnostics["num_divergences"]

    results = []
    for seed in range(sets):
        rows = design(np.random.default_rng([list(DESIGNS).index(name), seed]))
        X, y = rows.X.astype(np.float32), rows.to_y(rows.z)
        ends = rows.limits(y[:ROWS]) if rows.limits else (y[:ROWS], None)
        samples, pit, divergences = one(seed, X[:ROWS], *ends, X[ROWS:], y[ROWS:])
        result = {"predictive": share_inside(*map(np.asarray, pit), 0.9).mean()}
        for site, truth in rows.truth.items():
            low, high = np.quantile(samples[site], [0.025, 0.975], axis=0)
            covered = np.atleast_1d((low <= truth) & (truth <= high))
            result |= {
                site + (f"[{j}]" if np.ndim(truth) else ""): c for j, c in enumerate(covered)
            }
        results.append(result | {"diverged": int(divergences) / 400})
    table = pd.DataFrame(results).astype(float)
    predictive, diverged = table.pop("predictive"), table.pop("diverged")
    return {
        "Design": name,
        "Parameters": ", ".join(f"{site} {mean:.3f}" for site, mean in table.mean().items()),
        "Predictive": with_error(predictive),
        "Draws that diverged": f"{diverged.mean():.2%}",
    }


def public_tables(folder):
    wages, weeds, scallops = (read(folder, each) for each in ("trade_union", "ragweed", "scallop"))
    wage_columns = ["years.educ", "south", "female", "union.member", "age"]
    return {
        "Wages": (wages[wage_columns], wages["wage"]),
        "Ragweed": (weeds[["day.in.seas", "temperature", "rain", "wind.speed"]], weeds["ragweed"]),
        "Scallops": (scallops[["latitude", "longitude"]], scallops["tot.catch"]),
    }


def agreement(folder):
    for name, (frame, y) in public_tables(folder).items():
        X = ((frame - frame.mean()) / frame.std()).to_numpy()
        for noise, law in {"normal": dist.Normal, "logistic": dist.Logistic}.items():

            def model(X, law=law):
                return law(X @ numpyro.sample("b", dist.Normal(0, 2.5).expand([X.shape[1]])))

            ours = sj.from_numpyro(0, model, X, y, num_draws=8000, progress=False).theta
            theirs = sj.sblm(0, X, y, noise=noise, num_draws=8000).theta
            gap = np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) / theirs.std(axis=0)
            ratio = ours.std(axis=0) / theirs.std(axis=0)
            yield {
                "Table": name,
                "Noise": noise,
                "Largest gap, in sd": f"{gap.max():.2f}",
                "Ratio of sds": f"{ratio.min():.2f} to {ratio.max():.2f}",
            }


def network(X):
    inner = numpyro.sample("inner", dist.Normal(0, 1).expand([X.shape[1], 16]).to_event())
    bias = numpyro.sample("bias", dist.Normal(0, 1).expand([16]).to_event())
    outer = numpyro.sample("outer", dist.Normal(0, 1).expand([16]).to_event())
    return dist.Normal(jnp.tanh(X @ inner + bias) @ outer)


def network_coverage(seed, rows=2000):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(2 * rows, 3))
    y = np.exp(np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2] / 2 + 0.5 * rng.normal(size=2 * rows))
    joint = sj.numpyro_model(network, X[:rows], y[:rows])
    guide, key = AutoNormal(joint, init_loc_fn=numpyro.infer.init_to_median), jax.random.key(seed)
    params = SVI(joint, guide, optax.adam(0.01), Trace_ELBO()).run(key, 4000, progress_bar=False)[0]
    samples = guide.sample_posterior(key, params, sample_shape=(200,))
    fit = sj.from_numpyro(key, network, X[:rows], y[:rows], samples=samples)
    return float(sj.scores.coverage(fit.interval(X[rows:]), y[rows:]))


def own_regression(name, sets):
    """The coverage of slopes from least squares on the z of `sample_transformation`."""

    @jax.jit
    def one(seed, X, lower, upper):
        theta = sj.sblm(seed, X, lower, upper=upper, num_draws=200).theta
        laws = {"A point estimate": X @ theta.mean(axis=0), "A law for each draw": theta @ X.T}
        columns, keys = jnp.c_[jnp.ones(ROWS), X], jax.random.split(jax.random.key(seed))
        root = jnp.linalg.cholesky(jnp.linalg.inv(columns.T @ columns))
        covered = {}
        for kind, loc in laws.items():
            z = sj.sample_transformation(seed + sets, lower, dist.Normal(loc), 200, upper=upper).z
            estimate, squares = jnp.linalg.lstsq(columns, z.T)[:2]
            sigma = jnp.sqrt(squares / jax.random.chisquare(keys[0], ROWS - 3, (200,)))
            draws = (estimate / sigma + root @ jax.random.normal(keys[1], (3, 200)))[1:]
            low, high = jnp.quantile(draws, jnp.array([0.025, 0.975]), axis=1)
            covered[kind] = ((low <= SLOPES) & (high >= SLOPES)).mean()
        return covered

    results = []
    for seed in range(sets):
        rows = DESIGNS[name][1](np.random.default_rng(seed))
        y = rows.to_y(rows.z)[:ROWS]
        results.append(one(seed, rows.X[:ROWS], *(rows.limits(y) if rows.limits else (y, None))))
    table = pd.DataFrame(results).astype(float)
    return {"Design": name} | {kind: with_error(table[kind]) for kind in table}


def main() -> None:
    arguments = parser(__doc__, data=True)
    arguments.add_argument("part", choices=["coverage", "agreement", "network", "own"])
    arguments.add_argument("--designs", nargs="+", default=list(DESIGNS), choices=list(DESIGNS))
    arguments.add_argument("--sets", type=int, default=200)
    options = arguments.parse_args()
    warnings.simplefilter("ignore", sj.FitWarning)
    if options.part == "coverage":
        for name in options.designs:
            print_table([coverage(name, options.sets)])
    elif options.part == "agreement":
        print_table(list(agreement(options.data)))
    elif options.part == "network":
        print_table(
            [{"Seed": seed, "Coverage": f"{network_coverage(seed):.3f}"} for seed in range(5)]
        )
    else:
        print_table([own_regression(name, options.sets) for name in options.designs])


if __name__ == "__main__":
    main()

"""Stated priors: agreement with NUTS on the same model, and coverage when the truth comes from the prior."""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import sebr_jax as sj
from benchmarks.common import parser, print_table
from benchmarks.crosscheck.user_model import NUMPYRO_LAWS
from benchmarks.screen.designs import LAWS

NORMAL = dist.Normal(np.array([0.0, 0.3, 0.0]), np.array([0.5, 0.7, 1.0]))
STUDENT = dist.StudentT(3.0, np.zeros(3), np.array([0.5, 0.7, 1.0]))
JOINT = dist.MultivariateNormal(np.array([0.3, 0.0, 0.0]), 0.2 * np.eye(3) + 0.3)
GROUP_SD = dist.HalfCauchy(0.5)


def grades(z, rng):
    return np.digitize(z, np.quantile(z, [0.2, 0.45, 0.8])) * 1.0, None


def binary(z, rng):
    return 1.0 * (z > np.quantile(z, 0.7)), None


def censored(z, rng):
    limit = rng.normal(np.median(z), z.std(), len(z))
    return np.exp(np.minimum(z, limit) / 3), np.where(z < limit, np.exp(z / 3), np.inf)


class Design(NamedTuple):
    """The columns are an arm, a skewed number, and a mark that a sixth of the rows have."""

    n: int
    noise: str
    prior: dist.Distribution
    to_y: Callable = lambda z, rng: (np.exp(z / 3), None)
    separated: bool = False
    """Whether no marked row has an event."""
    model: str = "sblm"
    groups: int = 0
    clustered: bool = False

    def sample(self, rng, theta):
        X = np.c_[
            np.arange(self.n) % 2, rng.lognormal(0, 0.6, self.n), rng.permutation(self.n) % 6 == 0
        ]
        noise, options = LAWS[self.noise](rng, self.n), {"noise": self.noise}
        group = np.arange(self.n) % (self.groups or 1)
        if self.clustered:
            noise, options["cluster"] = (
                (noise + rng.normal(size=self.groups)[group]) / 2**0.5,
                group,
            )
        z = X @ theta + noise
        options["prior"] = {(0, 1, 2): self.prior}
        if self.groups and not self.clustered:
            z, X = z + 0.8 * rng.normal(size=self.groups)[group], np.c_[X, group]
            options |= {"groups": [3], "prior": options["prior"] | {3: GROUP_SD}}
        y, options["upper"] = self.to_y(z, rng)
        return X, y * (1 - X[:, 2]) if self.separated else y, options


DESIGNS = {
    "24 rows": Design(24, "normal", NORMAL),
    "24 rows, a t prior": Design(24, "logistic", STUDENT),
    "30 rows, four grades, a joint prior": Design(30, "logistic", JOINT, grades),
    "Separated": Design(60, "logistic", NORMAL, binary, separated=True),
    "Separated, a t prior": Design(60, "logistic", STUDENT, binary, separated=True),
    "150 rows": Design(150, "gumbel_max", STUDENT),
    "80 rows, half censored": Design(80, "gumbel_min", NORMAL, censored),
    "`sbam`: 24 rows": Design(24, "normal", NORMAL, model="sbam"),
    "`sbam`: separated, a t prior": Design(60, "logistic", STUDENT, binary, True, "sbam"),
    "`sbam`: 20 groups of 4, four grades": Design(80, "logistic", JOINT, grades, False, "sbam", 20),
    "`sbam`: 40 pairs, half censored": Design(
        80, "gumbel_min", STUDENT, censored, False, "sbam", 40
    ),
    "30 clusters of 6, treated whole": Design(180, "normal", NORMAL, groups=30, clustered=True),
}


def as_numpyro(design):
    def model(X):
        mean = X[:, :3] @ numpyro.sample(
            "theta", design.prior.to_event(len(design.prior.batch_shape))
        )
        if design.groups:
            effects = numpyro.sample("u", dist.Normal().expand([design.groups]).to_event(1))
            mean = mean + numpyro.sample("sd", GROUP_SD) * effects[X[:, 3].astype(int)]
        return NUMPYRO_LAWS[design.noise](mean)

    return model


def agreement(name, rng, count):
    design, gaps, ratios = DESIGNS[name], [], []
    nuts = functools.partial(sj.from_numpyro, 0, as_numpyro(design), num_draws=6000, num_chains=1)
    for _ in range(count):
        X, y, options = design.sample(rng, np.array([0.8, 0.6, -0.5]))
        ours = np.asarray(getattr(sj, design.model)(0, X, y, num_draws=10_000, **options).theta)
        exact = np.asarray(nuts(X, y, upper=options["upper"], progress=False).samples["theta"])
        gaps.append((ours.mean(axis=0) - exact.mean(axis=0)) / exact.std(axis=0))
        ratios.append(ours.std(axis=0) / exact.std(axis=0))
    spread = f"{np.min(ratios):.2f} to {np.max(ratios):.2f}"
    return {"Greatest gap, in sd": f"{np.abs(gaps).max():.2f}", "Ratio of sds": spread}


def coverage(name, rng, count):
    design, covered, conflicts = DESIGNS[name], [], []
    truths = design.prior.sample(jax.random.key(rng.integers(2**31)), (count,))
    for seed, theta in enumerate(np.asarray(truths)):
        X, y, options = design.sample(rng, theta)
        fit = getattr(sj, design.model)(seed, X, y, **options)
        lower, upper = np.quantile(fit.theta, [0.025, 0.975], axis=0)
        covered.append((lower < theta) & (theta < upper))
        conflicts.append(np.any(fit.diagnostics["prior_conflict"]))
    each = ", ".join(f"{value:.3f}" for value in np.mean(covered, axis=0))
    return {
        "Coverage": f"{np.mean(covered):.3f}",
        "By slope": each,
        "Conflicts": f"{np.mean(conflicts):.3f}",
    }


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("part", choices=["agreement", "coverage"])
    arguments.add_argument(
        "--sets", type=int, help="by default 3 for agreement, and 400 for coverage"
    )
    arguments.add_argument("--seed", type=int, default=1)
    arguments.add_argument("--only", nargs="+", default=[""], help="words in the designs' names")
    given = arguments.parse_args()
    warnings.simplefilter("ignore", sj.FitWarning)
    # NUTS has no clusters, and data that are made to be separated do not follow the model.
    measure, count, left_out = {
        "agreement": (agreement, 3, "clustered"),
        "coverage": (coverage, 400, "separated"),
    }[given.part]
    print_table(
        [
            {"Design": name}
            | measure(name, np.random.default_rng([given.seed, j]), given.sets or count)
            for j, (name, design) in enumerate(DESIGNS.items())
            if not getattr(design, left_out) and any(word in name for word in given.only)
        ]
    )


if __name__ == "__main__":
    main()

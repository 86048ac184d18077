"""Strata and delayed entry: coverage with a known truth, and agreement and time beside R.

`tables` and `speed` need `Rscript`, with the packages survival, ordinal and boot.
"""

import io
import statistics
import subprocess
import warnings
from typing import NamedTuple
from zlib import crc32

import numpy as np
import pandas as pd
from scipy import stats

import sebr_jax as sj
from benchmarks.common import parser, print_table
from benchmarks.timing import seconds

LAWS = {
    "normal": stats.norm,
    "logistic": stats.logistic,
    "gumbel_min": stats.gumbel_l,
    "gumbel_max": stats.gumbel_r,
}
THETA = np.array([0.6, -0.5])
"""Of a number and of an indicator, in noise sd."""
PROBES = np.array([[-0.5, 0.0], [0.5, 1.0]])
CHANCES = np.array([0.25, 0.5, 0.75])
"""P(Y ≤ y | x) is checked where it has these values at x = 0."""


class Design(NamedTuple):
    n: int
    noise: str
    strata: int = 1
    unequal: bool = True
    censored: float = 0.0
    unseen: float = 0.0
    """Roughly the share of the population that ends before it could enter."""
    entry_slope: float = 0.0
    switches: bool = False
    """Whether the indicator turns on during follow-up."""
    levels: int = 0
    cluster_size: int = 1
    skewed: bool = False
    true_noise: str | None = None
    """With a wrong law there are no true slopes, so the indicator is given none."""


DESIGNS = {
    "2 strata": Design(120, "normal", 2),
    "10 strata, 30% censored": Design(300, "gumbel_min", 10, censored=0.3),
    "50 strata": Design(1000, "logistic", 50),
    "50 strata, 30% censored": Design(600, "gumbel_min", 50, censored=0.3),
    "Entry that depends on x": Design(300, "gumbel_min", censored=0.2, unseen=0.25, entry_slope=1),
    "Half never seen": Design(300, "gumbel_min", unseen=0.5),
    "Half never seen, normal noise": Design(300, "normal", unseen=0.5),
    "A covariate that switches once": Design(300, "gumbel_min", censored=0.3, switches=True),
    "The same, logistic noise": Design(300, "logistic", censored=0.3, switches=True),
    "5 strata, five levels": Design(300, "logistic", 5, levels=5),
    "40 strata of 8, binary": Design(320, "logistic", 40, False, levels=2),
    "60 strata of 5": Design(300, "normal", 60, False),
    "100 pairs": Design(200, "gumbel_min", 100, False),
    "4 strata, 60 clusters": Design(300, "normal", 4, cluster_size=5),
    "3 strata, entry, skewed and rare x": Design(400, "gumbel_max", 3, unseen=0.3, skewed=True),
    "Wrong law, 5 strata, entry": Design(400, "gumbel_min", 5, unseen=0.3, true_noise="logistic"),
}


def to_y(z, stratum):
    """Each stratum has its own level and shape."""
    return np.logaddexp(0, z + np.sin(3.0 * stratum)) ** (1 + stratum % 3 / 2) * (1 + stratum % 4)


def simulate(design, rng):
    """X, y and the other arguments of `sblm`; and the true slopes."""
    n, law = 4 * design.n if design.unseen else design.n, LAWS[design.true_noise or design.noise]
    theta = law.std() * THETA * [1, design.true_noise is None]
    sizes = 1 + 3 * design.unequal * np.linspace(1, 0, design.strata) ** 2
    stratum = np.searchsorted(sizes.cumsum() / sizes.sum(), (np.arange(n) + 0.5) / n)
    cluster = rng.permutation(n) // design.cluster_size
    x = stats.zscore(rng.lognormal(size=n)) if design.skewed else rng.normal(size=n)
    treated = (rng.random(n) < (0.08 if design.skewed else 0.5))[cluster]
    X = np.column_stack([x + 0.3 * np.cos(stratum), treated & (not design.switches)])
    shared = 0.6 * (design.cluster_size > 1)
    score = shared * rng.normal(size=n)[cluster] + np.sqrt(1 - shared**2) * rng.normal(size=n)
    z = X @ theta + law.ppf(stats.norm.cdf(score))
    limit = np.full(n, np.inf)
    if design.censored:
        limit = (
            z.std() * (rng.normal(size=n) - np.sqrt(2) * stats.norm.ppf(design.censored)) + z.mean()
        )
    entry = np.full(n, -np.inf)
    if design.unseen:
        # A sixth are in view from the start, so that the whole law of y can be estimated.
        late = rng.normal(size=n) + design.entry_slope * x
        late = z.std() * (late + late.std() * 1.4 * stats.norm.ppf(1.2 * design.unseen)) + z.mean()
        entry = np.where(rng.random(n) < 1 / 6, entry, late)
    if design.switches:
        at = law.median() + law.std() * rng.normal(-0.5, 1, n)
        (moved,) = np.nonzero(at < np.minimum(z, limit))
        after = X[moved] + [0, 1]
        later = after @ theta + law.isf(rng.random(len(moved)) * law.sf(at[moved] - after @ theta))
        X, z, entry = np.vstack([X, after]), np.r_[z, later], np.r_[entry, at[moved]]
        limit, stratum, cluster = (np.r_[each, each[moved]] for each in (limit, stratum, cluster))
        limit[moved] = at[moved]
    seen = np.flatnonzero(entry < np.minimum(z, limit))
    seen = rng.choice(seen, design.n, replace=False) if design.unseen else seen
    y = response(design, np.minimum(z, limit), stratum)
    given = {
        "upper": np.where(z <= limit, y, np.inf) if design.censored else None,
        "entry": to_y(entry, stratum) if design.unseen or design.switches else None,
        "strata": stratum if design.strata > 1 else None,
        "cluster": cluster if design.cluster_size > 1 else None,
    }
    return X[seen], y[seen], {k: v[seen] for k, v in given.items() if v is not None}, theta


def cuts_of(design):
    return LAWS[design.noise].ppf(np.arange(1, design.levels) / design.levels)


def response(design, z, stratum):
    if design.levels:
        return np.searchsorted(cuts_of(design), z + 0.5 * np.sin(3.0 * stratum))
    return to_y(z, stratum)


def coverage(name, seed, count):
    design, rng = DESIGNS[name], np.random.default_rng([seed, crc32(name.encode())])
    law = LAWS[design.true_noise or design.noise]
    z = cuts_of(design) if design.levels else law.ppf(CHANCES)
    slopes, chances, errors, warned = [], [], [], 0
    for number in range(count):
        X, y, given, theta = simulate(design, rng)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            fit = sj.sblm(number, X, y, noise=design.noise, num_draws=400, **given)
            warned += bool(said)
            stratum = rng.choice(given.get("strata", [0]))
            own = fit.stratum(stratum) if "strata" in given else fit
            at = np.arange(len(z)) if design.levels else to_y(z, stratum)
            draws = own.cdf(PROBES.repeat(len(z), 0), np.tile(at, 2), per_draw=True)
        shifted = z - 0.5 * np.sin(3.0 * stratum) * bool(design.levels)
        chances.append(covers(draws, law.cdf(shifted - (PROBES @ theta)[:, None]).ravel()))
        slopes.append(covers(fit.theta, theta))
        errors.append((np.mean(fit.theta, axis=0) - theta) / np.std(fit.theta, axis=0))
    known = slice(1 if design.true_noise else 0, None)
    return {
        "Design": name,
        "Noise": design.noise,
        "Slopes": ", ".join(f"{each:.3f}" for each in np.mean(slopes, axis=0)[known]),
        "Bias, in sd": ", ".join(f"{each:.2f}" for each in np.mean(errors, axis=0)[known]),
        "P(Y ≤ y)": f"{np.mean(chances):.3f}",
        "Warned": f"{warned / count:.0%}",
    }


def covers(draws, truth):
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    return (lower <= truth) & (truth <= upper)


def in_r(code, rows=None):
    """The table that the code leaves in `found`."""
    script = (
        f"suppressMessages({{library(survival); library(ordinal)}}); {code}; "
        "write.csv(found, stdout(), row.names = FALSE)"
    )
    text = None if rows is None else rows.to_csv(index=False)
    done = subprocess.run(
        ["Rscript", "-e", script], input=text, capture_output=True, text=True, check=True
    )
    return pd.read_csv(io.StringIO(done.stdout))


TABLES = {
    "heart": ("heart", "Surv(start, stop, event) ~ age + surgery + transplant", None),
    "channing": ("subset(boot::channing, exit > entry)", "Surv(entry, exit, cens) ~ sex", None),
    "veteran": ("veteran", "Surv(time, status) ~ karno + trt + age + strata(celltype)", None),
    "mgus2": (
        "transform(mgus2, last = age + futime / 12)",
        "Surv(age, last, death) ~ sex + hgb + mspike",
        None,
    ),
    "myeloma": ("myeloma", "Surv(entry, futime, death) ~ year", None),
    "rotterdam": ("rotterdam", "Surv(dtime, death) ~ hormon + age + nodes + strata(size)", None),
    "cgd": ("cgd", "Surv(tstart, tstop, status) ~ treat + age + steroids + strata(hos.cat)", "id"),
    "bladder2": ("bladder2", "Surv(start, stop, event) ~ rx + number + size + strata(enum)", "id"),
    "lung": ("lung", "Surv(time, status == 2) ~ age + sex + ph.ecog + strata(inst)", None),
    "diabetic": ("diabetic", "Surv(time, status) ~ trt + risk + strata(id)", None),
    "wine": ("transform(wine, y = as.integer(rating))", "y ~ temp + strata(contact)", None),
    "soup": ("transform(soup, y = as.integer(SURENESS))", "y ~ PROD + GENDER + strata(DAY)", None),
}


def table(name):
    source, formula, cluster = TABLES[name]
    frame = in_r(f"found <- {source}")
    if is_time := formula.startswith("Surv"):
        call = f"coxph({formula}, d{f', cluster = {cluster}' if cluster else ''})"
    else:
        terms, stratum = formula.removeprefix("y ~").removesuffix(")").split("+ strata(")
        call = f"clm(y ~ {terms}, nominal = ~ s, data = transform(d, y = factor(y), s = factor({stratum})))"
    peer = in_r(
        f"d <- read.csv(file('stdin')); fit <- {call}; "
        "found <- data.frame(slope = coef(fit), se = sqrt(diag(vcov(fit)))[names(coef(fit))])",
        frame,
    )
    noise, sign = ("gumbel_min", -1) if is_time else ("logistic", 1)
    theta = sj.fit(formula, frame, noise=noise, cluster=cluster, num_draws=8000).theta
    slope, se = peer.to_numpy()[-theta.shape[1] :].T
    ratios = theta.std(axis=0) / se
    return {
        "Table": name,
        "Formula": f"`{formula}`" + f", with `cluster={cluster!r}`" * bool(cluster),
        "Greatest gap, in standard errors": f"{np.abs((sign * theta.mean(axis=0) - slope) / se).max():.2f}",
        "Ratio of sds": f"{ratios.min():.2f} to {ratios.max():.2f}",
    }


def speed(name, seed):
    design = {
        "10 strata": Design(100_000, "gumbel_min", 10, censored=0.3),
        "1,000 strata": Design(100_000, "gumbel_min", 1000, censored=0.3),
        "Delayed entry": Design(100_000, "gumbel_min", censored=0.3, unseen=0.3),
        "Both": Design(100_000, "gumbel_min", 10, censored=0.3, unseen=0.3),
    }[name]
    rng = np.random.default_rng(seed)
    X, y, given, _ = simulate(design, rng)
    frame = pd.DataFrame(np.c_[X, rng.normal(size=(len(X), 3))], columns=list("abcde"))
    frame = frame.assign(y=y, event=given.pop("upper") == y, **given)
    formula = f"Surv({'entry, ' * bool(design.unseen)}y, event) ~ a + b + c + d + e"
    formula += " + strata(strata)" * (design.strata > 1)
    first, *warm = (
        seconds(lambda: sj.fit(formula, frame, noise="gumbel_min").theta) for _ in range(4)
    )
    result = sj.fit(formula, frame, noise="gumbel_min")
    curves = seconds(lambda: result.cdf(frame[:1]))
    peer = in_r(
        "d <- read.csv(file('stdin')); found <- data.frame(seconds = replicate(3, system.time("
        f"coxph({formula}, d, timefix = FALSE))[['elapsed']]))",
        frame.astype({"event": int}),
    )["seconds"].median()
    return {
        "100,000 rows": name,
        "First call, s": f"{first:.2f}",
        "Warm, s": f"{statistics.median(warm):.2f}",
        "Then a first prediction, s": f"{curves:.2f}",
        "`coxph`, s": f"{peer:.2f}",
        "Warm, over `coxph`": f"{statistics.median(warm) / peer:.1f}",
    }


def means(size, seed, sets):
    """The predictive mean of a log-normal y at x = 0 over the true one, in 20 strata of this size."""
    rng, stratum, ratios = np.random.default_rng(seed), np.arange(20 * size) // size, []
    for number in range(sets):
        x = rng.normal(size=len(stratum))
        y = np.exp(x / 2 + rng.normal(size=len(x)))
        fit = sj.sblm(number, x, y, strata=stratum, num_draws=200)
        ratios.append(fit.mean((np.zeros(20), np.arange(20))) / np.exp(1 / 2))
    return {"Rows to a stratum": size, "Median ratio": f"{np.median(ratios):.2f}"}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("part", choices=["coverage", "tables", "speed", "means"])
    arguments.add_argument("--sets", type=int, default=400)
    arguments.add_argument("--seed", type=int, default=1)
    arguments.add_argument("--only", nargs="+", default=[""], help="words in the designs' names")
    given = arguments.parse_args()
    names, measure = {
        "coverage": (DESIGNS, lambda name: coverage(name, given.seed, given.sets)),
        "tables": (TABLES, table),
        "means": (["12", "30", "100"], lambda size: means(int(size), given.seed, given.sets)),
        "speed": (
            ["10 strata", "1,000 strata", "Delayed entry", "Both"],
            lambda name: speed(name, given.seed),
        ),
    }[given.part]
    print_table([measure(name) for name in names if any(word in name for word in given.only)])


if __name__ == "__main__":
    main()

"""The features that cases are made of. To add one, write a function under `@feature`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import optimize, special

from benchmarks.crosscheck import routes, user_model
from benchmarks.crosscheck.cases import Case
from benchmarks.crosscheck.flags import MISLEADING
from benchmarks.crosscheck.questions import Effect, Slope, Superiority

# A case takes at most one feature from each slot, in this order. The number is the share of "none",
# beside the shares of the features that can apply.
SLOTS = {
    "model": 0,
    "law": 3,
    "response": 0,
    "clusters": 8,
    "assignment": 3,
    "term": 5,
    "corner": 8,
    "censoring": 8,
    "strata": 6,
    "entry": 6,
    "weights": 7,
    "labels": 15,
    "effect": 0,
    "scale": 2,
    "subgroup": 0,
    "trial": 5,
    "prior": 6,
    "route": 20,
}
# Now and then a case has an option that its model does not take, to see it refused by name.
_UNSUPPORTED_SHARE = 0.02
# A bias of one or two standard errors often passes on one data set, so its corners get this many.
_CORNER_SETS = 4


@dataclass(frozen=True)
class Feature:
    slot: str
    share: float
    apply: Callable[[Case], None]
    needs: tuple[str, ...]
    unless: tuple[str, ...]
    option: str | None

    def share_in(self, case: Case) -> float:
        if case.has(*self.unless) or (self.needs and not case.has(*self.needs)):
            return 0
        return self.share * (1 if self.option in (None, *case.takes) else _UNSUPPORTED_SHARE)


FEATURES: dict[str, Feature] = {}


def feature(
    slot: str, share: float = 1, needs=(), unless=(), option: str | None = None
) -> Callable:
    """Registers a feature for cases that have any of `needs` and none of `unless`."""

    def register(apply: Callable) -> Callable:
        FEATURES[apply.__name__] = Feature(slot, share, apply, needs, unless, option)
        return apply

    return register


def draw(seed: int, index: int) -> Case:
    """The case of that number."""
    case = _blank(seed, index)
    for slot, none in SLOTS.items():
        names = [name for name, each in FEATURES.items() if each.slot == slot]
        shares = np.array([FEATURES[name].share_in(case) for name in names] + [none or 1e-12])
        name = [*names, None][case.rng.choice(len(shares), p=shares / shares.sum())]
        if name:
            _add(case, name)
    return case


def compose(*names: str, seed: int = 0) -> Case:
    """A case with just these features, which are given in the order of their slots."""
    case = _blank(seed, 0)
    for name in names:
        _add(case, name)
    return case


def _blank(seed: int, index: int) -> Case:
    case = Case(seed, index, np.random.default_rng([seed, index]))
    case.terms = {"treated": "treated", "x": "x"}
    case.signals = {"treated": lambda c: 0.5 * c["treated"], "x": lambda c: 0.4 * c["x"]}
    case.questions = [Slope("treated"), Slope("x")]
    _lay_out(case, np.ones(case.rng.choice([60, 120, 240, 400]), int))
    return case


def _add(case: Case, name: str) -> None:
    case.features.append(name)
    FEATURES[name].apply(case)
    if case.has("from_numpyro"):
        case.questions = [each for each in case.questions if isinstance(each, Slope)]


def _lay_out(case: Case, sizes) -> None:
    """Gives the case groups of these sizes, with half of the rows treated."""
    group = np.repeat(np.arange(len(sizes)), sizes)
    treated = case.rng.permutation(len(group)) % 2
    normal = ["x", *(name for name in case.columns if name.startswith("idle"))]
    case.columns |= {"g": group, "treated": treated}
    case.columns |= {name: case.rng.normal(size=len(group)) for name in normal}


# Models

SPARSE = "sblm_hs", "sblm_ssvs", "sblm_modelsel"
# These keep one shape, since each new one is compiled, or since they take only one column.
FIXED = *SPARSE, "sbsm", "sbgp"
CURVES = "sbsm", "sbgp"


@feature("model", 55)
def sblm(case):
    case.takes = "noise", "cluster", "sampling_weights", "weights", "censor", "prior"


@feature("model", 12)
def sbqr(case):
    case.takes = "cluster", "weights"
    case.options |= {"model": "sbqr", "tau": float(case.rng.choice([0.25, 0.5, 0.9]))}
    case.questions = []
    _lay_out(case, np.ones(case.rng.choice([240, 600]), int))


@feature("model", 8)
def additive(case):
    case.takes = "weights", "censor", "noise", "prior"
    case.terms = {"treated": "treated", "s(x)": "cr(x, df=6, constraints='center')"}
    case.signals["x"] = lambda c: 0.7 * np.sin(1.5 * c["x"])
    case.questions = [Slope("treated")]


@feature("model", 18)
def mixed(case):
    case.takes = "weights", "censor", "noise", "prior"
    case.terms["(1 | g)"] = None
    case.group_sd = case.rng.choice([0.1, 0.7, 1.5])
    num_groups, size = [(15, 12), (40, 6), (100, 4)][case.rng.integers(3)]
    _lay_out(case, np.full(num_groups, size))


@feature("model", 2)
def from_numpyro(case):
    """It has no formula, and so no effects."""
    case.takes, case.fit = ("noise", "weights", "censor"), user_model.fit


def _curve(case, model, **options):
    case.options |= {"model": model, **options}
    case.terms = {"x": "cr(x, df=6, constraints='center')"}
    case.signals = {"x": lambda c: np.sin(1.5 * c["x"])}
    case.questions = [Effect("x", "median")]
    _lay_out(case, np.ones(120, int))


@feature("model", 3)
def sbsm(case):
    case.takes = "weights", "censor"
    _curve(case, "sbsm")


@feature("model", 1)
def sbgp(case):
    _curve(case, "sbgp", uncertainty="function")


def _sparse(case):
    """The slopes are large, since these priors rightly shrink a doubtful one to zero."""
    case.takes = "weights", "censor"
    case.options |= {"model": case.features[0], "num_draws": 1000}
    case.signals = {"treated": lambda c: 1.0 * c["treated"], "x": lambda c: 0.6 * c["x"]}
    _lay_out(case, np.ones(240, int))
    _add_idle_columns(case, 6)


FEATURES |= {name: Feature("model", 1, _sparse, (), (), None) for name in SPARSE}


# Laws of the noise


def _law(case):
    case.law = case.options["noise"] = case.features[-1]


# Under these, a skewed y with twice the spread has no variance, so no interval for its mean holds.
LONG_TAILED = "logistic", "gumbel_max"
OTHER_LAWS = *LONG_TAILED, "gumbel_min"
FEATURES |= {name: Feature("law", 1, _law, (), (), "noise") for name in OTHER_LAWS}


# Kinds of y

CONTINUOUS = "symmetric", "skewed", "very_skewed"
DISCRETE = "count", "ordinal", "binary"


@feature("response", 2)
def symmetric(case):
    case.response = lambda z: 40 + 2 * z


@feature("response", 4)
def skewed(case):
    case.response = lambda z: np.exp(0.6 * z)


@feature("response", needs=("sblm",), unless=OTHER_LAWS)
def very_skewed(case):
    case.response = np.exp


@feature("response", unless=CURVES)
def zeros(case):
    case.response = lambda z: np.maximum(z + 0.2, 0) ** 1.5


@feature("response", 1.5, unless=(*CURVES, "sbqr"))
def count(case):
    case.response = lambda z: np.floor(np.exp(0.3 + 0.6 * z))


@feature("response", unless=(*CURVES, "sbqr"))
def ordinal(case):
    case.response = lambda z: 1.0 + np.digitize(z, [-0.8, 0, 0.5, 1.4])


@feature("response", 1.5, unless=(*CURVES, "sbqr"))
def binary(case):
    case.response = lambda z: 1.0 * (z > 0.5)


# Clusters


def _cluster(case, sizes, correlation=0.3):
    case.options["cluster"] = "g"
    case.correlation = correlation
    _lay_out(case, sizes)


@feature("clusters", 4, unless=("mixed",), option="cluster")
def even_clusters(case):
    _cluster(case, np.full(case.rng.choice([15, 40]), 10))


@feature("clusters", unless=("mixed",), option="cluster")
def unequal_clusters(case):
    _cluster(case, np.repeat([100, 4], [3, 27]))


@feature("clusters", unless=("mixed",), option="cluster")
def three_clusters(case):
    _cluster(case, [40, 40, 40])
    if case.has("sblm") and case.has(*CONTINUOUS):
        case.questions.append(Effect("treated", "median"))


@feature("clusters", needs=("sblm", "sbqr"))
def cluster_dummies(case):
    _cluster(case, np.full(30, 10), correlation=0)
    levels = 0.6 * case.rng.normal(size=30)
    case.terms["C(g)"] = "C(g)"
    case.signals["g"] = lambda c: levels[c["g"]]


@feature("clusters", needs=("sblm",))
def two_way(case):
    """A difference in differences: half of the units are treated from the sixth period on."""
    cluster_dummies(case)
    period = np.arange(case.n) % 10
    case.columns |= {"period": period, "treated": case.columns["g"] % 2 * (period >= 5)}
    case.terms["C(period)"] = "C(period)"
    case.signals["period"] = lambda c: 0.05 * (c["period"] - 5)


PANELS = "cluster_dummies", "two_way"
CLUSTERED = "even_clusters", "unequal_clusters", "three_clusters", *PANELS


# Who is treated


@feature("assignment", 2, needs=("even_clusters", "unequal_clusters", "mixed"))
def treated_whole(case):
    case.columns["treated"] = case.columns["g"] % 2


@feature("assignment", needs=("even_clusters",))
def one_treated_cluster(case):
    case.columns["treated"] = 1 * (case.columns["g"] == 0)


@feature("assignment", 1.5, needs=("mixed",), unless=("binary",))
def dropout(case):
    """A trial of four visits, which people tend to leave after a low value."""
    _lay_out(case, np.full(160, 4))
    case.group_sd, case.least_sets = 1.5, _CORNER_SETS
    case.columns |= {"treated": case.columns["g"] % 2, "visit": np.arange(case.n) % 4}
    case.terms["treated * C(visit)"] = "treated * C(visit)"
    case.signals["treated"] = lambda c: c["treated"] * (1 + 0.2 * c["visit"])

    def leave(sample, rng):
        stays = rng.random(case.n) < special.expit(1 + 2 * sample.z)
        so_far = np.cumprod(stays.reshape(-1, 4), axis=1)
        sample.seen &= np.c_[np.ones(160), so_far[:, :3]].ravel() > 0

    case.hiding.append(leave)


# Terms


def _add_idle_columns(case, count):
    for name in (f"idle{j}" for j in range(count)):
        case.columns[name] = case.rng.normal(size=case.n)
        case.terms[name] = name


@feature("term", 1.5, unless=(*FIXED, "three_clusters"))
def idle_columns(case):
    _add_idle_columns(case, min(20, case.n // 20))


@feature("term", unless=FIXED)
def factor(case):
    case.columns["f"] = np.array(["a", "b", "c"])[case.rng.permutation(case.n) % 3]
    case.terms["C(f)"] = "C(f)"
    case.signals["f"] = lambda c: 0.4 * (c["f"] == "b") - 0.3 * (c["f"] == "c")


@feature("term", unless=(*FIXED, "one_treated_cluster"))
def interaction(case):
    case.columns["f"] = np.array(["a", "b"])[case.rng.permutation(case.n) % 2]
    case.terms["treated * f"] = "treated * f"
    case.signals["f"] = lambda c: (0.4 * c["treated"] - 0.2) * (c["f"] == "b")


@feature("term", 2, unless=FIXED)
def skewed_spline(case):
    case.columns["v"] = case.rng.lognormal(size=case.n)
    case.terms["bs(v, df=4)"] = "bs(v, df=4)"


@feature("term", unless=FIXED)
def skewed_column(case):
    case.columns["v"] = case.rng.lognormal(size=case.n)
    case.terms["v"] = "v"
    case.signals["v"] = lambda c: -0.15 * c["v"]
    case.questions += [Slope("v")] * (not case.has("sbqr"))


@feature("term", 3, needs=("sbqr",), unless=CLUSTERED)
def spread_among_idle_columns(case):
    """The treatment moves an upper quantile and not the mean, and twenty columns move neither."""
    _lay_out(case, np.ones(600, int))
    case.least_sets = _CORNER_SETS
    case.options["tau"] = 0.9
    case.treated_spread = 1.5
    case.signals.pop("treated")
    _add_idle_columns(case, 20)


# Corners

THIN = "one_treated_cluster", "dropout", "three_clusters", "spread_among_idle_columns"


@feature("corner", 1.5, unless=(*FIXED, "sbqr", "dropout"))
def rare_level(case):
    case.columns["rare"] = 1 * (case.rng.permutation(case.n) < case.rng.integers(1, 4))
    case.terms["rare"] = "rare"
    case.signals["rare"] = lambda c: 0.3 * c["rare"]
    case.questions.append(Slope("rare"))


def _starve_treated(case) -> float:
    """Returns a latent limit that 15% of controls pass, and no treated row.

    In truth 1.2 treated rows are expected to. None does in 30% of data sets, so a valid interval must
    cover in those, and every data set is made one of them.
    """
    treated = case.columns["treated"] == 1
    case.signals.pop("treated")
    location, scale = case.location(), np.hypot(1, case.group_sd)

    def passing(rows, count):
        return optimize.brentq(
            lambda z: case.noise.sf((z - location[rows]) / scale).sum() - count, -20, 20
        )

    limit = passing(~treated, 0.15 * (~treated).sum())
    shift = limit - passing(treated, 1.2)
    case.signals["treated"] = lambda c: shift * c["treated"]

    def reflect(sample, rng):
        sample.z = np.where(treated, limit - abs(sample.z - limit), sample.z)
        sample.lower = sample.upper = case.response(sample.z)

    case.hiding.append(reflect)
    return limit


@feature("corner", 6, needs=("binary",), unless=(*FIXED, *THIN, *PANELS, "interaction"))
def no_events(case):
    limit = _starve_treated(case)
    case.response = lambda z: 1.0 * (z > limit)
    case.questions = [Slope("treated")]


@feature("corner", needs=CONTINUOUS, unless=(*FIXED, *THIN, *PANELS, "interaction", "sbqr"))
def unreached_chance(case):
    limit = float(case.response(_starve_treated(case)))
    case.questions = [Effect("treated", ("above", limit), ratio=True)]


@feature("corner", 3, needs=("symmetric", "skewed", "zeros"), unless=(*FIXED, *THIN, *LONG_TAILED))
def unequal_spread(case):
    """The model is wrong, unless it is `sbqr`. With censoring, the hazards are not proportional."""
    case.treated_spread, case.least_sets = case.rng.choice([0.4, 2.0]), _CORNER_SETS
    case.questions = []


# Censoring

RIGHT_CENSORED = "random_censoring", "censoring_by_x", "end_of_study", "limit_beyond_data"
CENSORED = *RIGHT_CENSORED, "detection_limit", "brackets"


def _censoring(share=1.0, unless=()):
    return feature(
        "censoring", share, CONTINUOUS, ("unreached_chance", "dropout", *unless), "censor"
    )


def _censor_above(case, limits: Callable):
    def censor(sample, rng):
        limit = limits(rng)
        sample.upper = np.where(sample.lower > limit, np.inf, sample.lower)
        sample.lower = np.minimum(sample.lower, limit)

    case.left_side = "Surv(y, event)"
    case.hiding.append(censor)


@_censoring(3)
def random_censoring(case):
    _censor_above(case, lambda rng: case.response(rng.normal(1, 1.2, case.n)))


@_censoring(unless=("unequal_spread",))
def censoring_by_x(case):
    _censor_above(case, lambda rng: case.response(rng.normal(1 - 0.7 * case.columns["x"])))


@_censoring(1.5)
def end_of_study(case):
    end = case.quantile(0.8)
    _censor_above(case, lambda rng: end)
    beyond = "above", round(case.quantile(0.99), 3)
    column = "x" if case.has(*CURVES) else "treated"
    case.questions.append(Effect(column, beyond, expected="past which the data are censored"))


@_censoring(0.5)
def limit_beyond_data(case):
    _censor_above(case, lambda rng: 1e9)


@_censoring(unless=("unequal_spread",))
def detection_limit(case):
    limits = case.rng.choice([case.quantile(0.1), case.quantile(0.25)], case.n)

    def censor(sample, rng):
        sample.upper = np.maximum(sample.lower, limits)
        sample.lower = np.where(sample.lower < limits, -np.inf, sample.lower)

    case.left_side = "Between(y, upper)"
    case.hiding.append(censor)


@_censoring(unless=("unequal_spread", *CURVES))
def brackets(case):
    edges = np.r_[-np.inf, case.response(np.array([-1, -0.3, 0.3, 0.9, 1.6])), np.inf]

    def censor(sample, rng):
        place = np.searchsorted(edges, sample.lower)
        sample.lower, sample.upper = edges[place - 1], edges[place]

    case.left_side = "Between(y, upper)"
    case.hiding.append(censor)
    case.questions.append(Effect("treated", ("above", float(edges[3]))))


# Strata and delayed entry


def _stratify(case, count):
    """The strata are unequal, and each has its own level."""
    site = (count * case.rng.permutation(np.linspace(0, 1, case.n, endpoint=False)) ** 1.3).astype(
        int
    )
    case.columns["site"] = site
    case.terms["strata(site)"] = "C(site)"
    case.signals["site"] = lambda c: 0.3 * np.sin(2.0 * c["site"])


STARVED = "no_events", "unreached_chance"
FEATURES["three_strata"] = Feature(
    "strata", 1, partial(_stratify, count=3), ("sblm",), STARVED, None
)


@feature("strata", needs=("sblm",), unless=STARVED)
def strata_of_twenty(case):
    _stratify(case, case.n // 20)


STRATIFIED = "three_strata", "strata_of_twenty"
NO_TIMES = *DISCRETE, *STARVED, "zeros", "detection_limit", "brackets", "unequal_spread"


def _enter_late(case):
    """Rows that enter late are no sample of y, so only slopes are asked."""
    case.left_side = "Surv(start, y, event)"
    case.questions = [each for each in case.questions if isinstance(each, Slope)]


@feature("entry", needs=("sblm",), unless=(*NO_TIMES, "rare_level"))
def delayed_entry(case):
    def enter(sample, rng):
        sample.entry = rng.normal(0.5 * case.columns["x"] - 0.8)
        sample.seen &= case.response(sample.entry) < sample.lower

    _enter_late(case)
    case.hiding.append(enter)


@feature("entry", needs=("sblm",), unless=NO_TIMES)
def split_follow_up(case):
    """It changes nothing, if a person's rows are one cluster."""
    if "cluster" not in case.options:
        case.options["cluster"] = "g"

    def split(frame):
        cut = frame["y"] - frame["y"].std() * (0.1 + np.arange(len(frame)) % 7 / 7)
        first = frame.assign(start=-1e6, y=cut, event=False)
        return pd.concat([first, frame.assign(start=cut)], ignore_index=True)

    _enter_late(case)
    case.editing.append(split)


LATE = "delayed_entry", "split_follow_up"


# Weights


def _select(case, option):
    """Rows with a high y are likelier to be sampled, and are weighted by their inverse chance."""

    def select(sample, rng):
        chance = 0.25 + 0.75 * special.expit(sample.z)
        # A rare level keeps its rows, or there would be no slope to ask for.
        chance = np.where(case.columns.get("rare", 0), 1, chance)
        sample.seen &= rng.random(case.n) < chance
        sample.weights = 1 / chance

    case.options[option] = "w"
    case.hiding.append(select)


@feature("weights", 2, unless=PANELS, option="sampling_weights")
def survey_weights(case):
    _select(case, "sampling_weights")


@feature("weights", option="sampling_weights")
def equal_sampling_weights(case):
    case.options["sampling_weights"] = "w"


@feature("weights", 0.4, unless=(*FIXED, *CLUSTERED, "mixed"), option="weights")
def inverse_chances_as_weights(case):
    _select(case, "weights")
    # With clusters, the spread comes from them whatever the weights' scale, and no warning is due.
    case.expected += ["sampling_weights"] * ("cluster" not in case.options)
    case.excuses.append(("sampling_weights", MISLEADING))


@feature("weights", 3, needs=DISCRETE, unless=(*FIXED, "additive"), option="weights")
def table_of_counts(case):
    case.columns["x"] = np.round(case.columns["x"])
    case.options["weights"] = "w"
    grouped = case.has("mixed", *CLUSTERED)

    def tabulate(frame):
        frame = frame.drop(columns=["w"] if grouped else ["w", "g"])
        return frame.value_counts(sort=False).rename("w").reset_index()

    case.editing.append(tabulate)


@feature("weights", 0.5, unless=FIXED, option="weights")
def rows_of_weight_zero(case):
    case.options["weights"] = "w"
    case.editing.append(
        lambda frame: pd.concat([frame, frame[:9].assign(w=0, x=99.0)], ignore_index=True)
    )


# Labels


@feature("labels", needs=("even_clusters", "mixed"))
def labels_differ_by_case(case):
    def mistype(frame):
        labels = [f"Clinic {label}" for label in frame["g"]]
        twin = np.flatnonzero(frame["g"].duplicated())[0]
        labels[twin] = labels[twin].lower()
        return frame.assign(g=labels)

    case.editing.append(mistype)
    case.expected.append(r"clinic \d")


# Kinds of effect

ASKED = *CURVES, *LATE, "from_numpyro", "brackets", "unreached_chance"


@feature("effect", 2, unless=(*ASKED, "sbqr", *CENSORED))
def mean(case):
    case.questions.append(Effect("treated", "mean"))


@feature("effect", 2, needs=CONTINUOUS, unless=(*ASKED, "sbqr", "unequal_spread", "dropout"))
def median(case):
    case.questions.append(Effect("treated", "median"))


@feature("effect", needs=("sbqr",))
def fitted_quantile(case):
    case.questions.append(Effect("treated", case.options["tau"]))


@feature("effect", unless=(*ASKED, "sbqr", "binary"))
def above(case):
    limit = round(case.quantile(case.rng.choice([0.35, 0.6])), 3)
    case.questions.append(Effect("treated", ("above", limit)))


@feature("effect", needs=CONTINUOUS, unless=(*ASKED, "sbqr", "detection_limit"))
def restricted_mean(case):
    case.questions.append(Effect("treated", ("restricted_mean", round(case.quantile(0.6), 3))))


EFFECTS = "mean", "median", "fitted_quantile", "above", "restricted_mean"


@feature("scale", needs=EFFECTS, unless=("zeros", "three_clusters"))
def ratio(case):
    case.questions[-1] = replace(case.questions[-1], ratio=True)


@feature("subgroup", needs=("interaction", "dropout"), unless=ASKED)
def by(case):
    case.questions[-1] = replace(case.questions[-1], by="visit" if case.has("dropout") else "f")


# What a trial reports

NO_ARMS = *ASKED, "sbqr", *CENSORED, "dropout", "one_treated_cluster"


@feature("trial", unless=NO_ARMS)
def superiority(case):
    case.questions.append(Superiority())


@feature("trial", needs=("mean", "above"), unless=(*NO_ARMS, "ratio", "by"))
def own_average(case):
    case.questions[-1] = replace(case.questions[-1], arm=True)


@feature("trial", unless=(*ASKED, "sbqr", "interaction"))
def latent_contrast(case):
    """It stands in for the slope, where that is asked."""
    case.questions = [
        Slope("treated", True) if q == Slope("treated") else q for q in case.questions
    ]


# An effect under a prior is the model's own, and a stated prior takes the place of some warnings.
@feature("prior", unless=(*CURVES, "from_numpyro", "unequal_spread", "no_events"), option="prior")
def stated_prior(case):
    """It is wide enough to hold the truth, so that the references still apply."""
    law = [dist.Normal(0, 3), dist.StudentT(7, 0, 2.5)][case.rng.integers(2)]
    case.options["prior"] = {"treated": law} | (
        {"g": dist.HalfCauchy(2)} if case.has("mixed") else {}
    )


TRIALS = "superiority", "own_average", "latent_contrast", "stated_prior"


# Other routes to the same answers

SURVEYS = "survey_weights", "equal_sampling_weights"


@feature(
    "route", 2, needs=("sblm",), unless=(*CENSORED, *LATE, *SURVEYS, *TRIALS, "limit_beyond_data")
)
def screen(case):
    """It gives no warning of one column's clusters or separation, so none excuses it."""
    case.fit, case.expected = routes.by_screen, []
    case.questions = [each for each in case.questions if each in (Slope("treated"), Slope("x"))]


@feature(
    "route",
    2,
    needs=("sblm", "additive"),
    unless=(*CENSORED, *LATE, *TRIALS, "limit_beyond_data", "interaction", "one_treated_cluster"),
)
def effect_of_arrays(case):
    """Where a result falls back on the model's own effect, as with one treated cluster, it refuses."""
    case.fit = routes.by_arrays
    case.questions = [
        replace(each, expected=None) if isinstance(each, Effect) else each
        for each in case.questions
    ]


@feature(
    "route",
    1,
    needs=("sblm",),
    unless=(*OTHER_LAWS, *CLUSTERED, *STRATIFIED, *LATE, *SURVEYS, *TRIALS, "table_of_counts"),
)
def sample_transformation(case):
    case.fit = routes.by_own_regression
    case.questions = [each for each in case.questions if isinstance(each, Slope)]


@feature("route", 20, needs=("from_numpyro",))
def given_samples(case):
    case.fit = partial(user_model.fit, by_svi=True)


@feature("route", 2, unless=("from_numpyro",))
def worker_process(case):
    case.fit = routes.in_a_process

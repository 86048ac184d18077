"""The quick part of `benchmarks.crosscheck`: its references, its rules, and changes that change nothing."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import sebr_jax as sj
from benchmarks.crosscheck import features, flags
from benchmarks.crosscheck.features import compose, draw
from benchmarks.crosscheck.questions import Answer, Effect, Reference, Slope
from benchmarks.crosscheck.references import LeastSquares, References, kaplan_meier_values

# The references


def test_cr2_on_rows_is_hc2():
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(40), rng.lognormal(size=(40, 2))]
    y, weights = X[:, 1] * rng.normal(size=40), rng.uniform(1, 4, 40)
    ours, theirs = (
        LeastSquares(X, y, weights, np.arange(40)),
        sm.WLS(y, X, weights).fit(cov_type="HC2"),
    )
    np.testing.assert_allclose(ours.coefficients, theirs.params)
    np.testing.assert_allclose([ours.robust_error(row)[0] for row in np.eye(3)], theirs.bse)


def test_cr2_on_whole_clusters_is_welchs_test_of_their_means():
    cluster = np.repeat(np.arange(12), 5)
    y = np.random.default_rng(0).normal(size=60)
    fit = LeastSquares(np.c_[np.ones(60), cluster < 3], y, np.ones(60), cluster)
    error, df = fit.robust_error(np.array([0, 1]))
    means = y.reshape(12, 5).mean(axis=1)
    welch = stats.ttest_ind(means[:3], means[3:], equal_var=False)
    assert fit.coefficients[1] / error == pytest.approx(welch.statistic)
    # This is Welch's formula for 3 and 9 means of equal variance.
    assert df == pytest.approx((1 / 3 + 1 / 9) ** 2 / (1 / (9 * 2) + 1 / (81 * 8)))


def test_pseudo_values_give_kaplan_meier_and_greenwood():
    rng = np.random.default_rng(0)
    time, event = rng.exponential(size=80).round(1), rng.random(80) < 0.7
    values = kaplan_meier_values(time, event, np.ones(80), lambda y: 1.0 * (y > 1.05))
    curve = sm.SurvfuncRight(time, event)
    last = np.searchsorted(curve.surv_times, 1.05) - 1
    assert values.mean() == pytest.approx(curve.surv_prob[last])
    assert values.std() / np.sqrt(80) == pytest.approx(curve.surv_prob_se[last])


def _logit(frame, X):
    fit = sm.Logit(frame.y, sm.add_constant(X)).fit(disp=0)
    return fit.params["treated"], fit.bse["treated"]


def _cox(frame, X):
    fit = sm.PHReg(frame.y, X, status=frame.event).fit()
    return -fit.params[0], fit.bse[0]


def _mixed(frame, X):
    fit = sm.MixedLM(frame.y / 2, sm.add_constant(X), frame.g).fit()
    return fit.params["treated"], fit.bse["treated"]


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("names", "peer"),
    [
        ("sblm logistic binary", _logit),
        ("sblm gumbel_min skewed random_censoring", _cox),
        ("mixed symmetric", _mixed),
    ],
)
def test_the_latent_regression_agrees_with_statsmodels(names, peer):
    case = compose(*names.split())
    sample = case.sample(0)
    frame = case.frame(sample)
    estimate, error = peer(frame, frame[["treated", "x"]])
    reference = Slope("treated").refer(References(case, sample))
    # The peer must estimate g or the variances, which moves it by a part of its standard error.
    assert reference.estimate == pytest.approx(estimate, abs=error / 2)
    assert reference.width == pytest.approx(3.92 * error, rel=0.15)


def test_the_true_effects_on_a_log_normal_are_its_closed_forms():
    case = compose("sblm", "skewed")
    references, x = References(case, case.sample(0)), case.columns["x"]
    median = np.exp(0.24 * x).mean() * np.expm1(0.3)
    chance = np.mean(stats.norm.cdf(0.4 * x + 0.5) - stats.norm.cdf(0.4 * x))
    for of, truth in ("median", median), ("mean", median * np.exp(0.18)), (("above", 1), chance):
        assert Effect("treated", of).refer(references).truth == pytest.approx(truth, rel=0.005)


# The rules


class Spoiled:
    """A fit whose slopes are shifted, and whose intervals are stretched about them."""

    def __init__(self, result, shift=0.0, stretch=1.0, stray=0.0):
        table = result.summary()[["mean", "hpd_lower", "hpd_upper"]]
        mean = table[["mean"]].to_numpy()
        self.table = mean + shift + stretch * (table - mean) + [stray, 0, 0]

    def summary(self):
        return self.table


def _rules(*names, warning=None, **faults):
    def fit(*args, **options):
        if warning:
            warnings.warn(warning, sj.FitWarning, stacklevel=1)
        return Spoiled(sj.fit(*args, **options), **faults)

    return {rule for rule, _ in flags.check(compose("sblm", "skewed", *names), fit).flags}


@pytest.mark.parametrize(
    ("fault", "rule"),
    [
        ({"stretch": 0.3}, "narrow"),
        ({"stretch": 3}, "wide"),
        ({"shift": 0.8}, "misses"),
        ({"shift": 50}, "far"),
        ({"stray": 1}, "outside"),
        ({"shift": np.nan}, "fails"),
        ({"warning": "The pilot had not converged."}, "fails"),
    ],
)
def test_a_spoiled_fit_is_flagged(fault, rule):
    assert rule in _rules(**fault)


def test_a_steady_error_is_flagged_though_the_interval_covers():
    trial = flags.Trial(Answer(1.5, -0.5, 3.5), Reference(0, 0, 4))
    assert [rule for rule, _ in flags.judge_many([trial] * 8)] == ["biased"]


def test_a_narrow_interval_that_covers_is_not_flagged():
    trial = flags.Trial(Answer(0, -0.5, 0.5), Reference(0, 0, 4))
    assert not list(flags.judge_many([trial] * 24))


def test_a_warning_excuses_only_what_it_names():
    assert not _rules(stretch=0.3, warning="Columns 'treated' and 'x' rest on a single cluster.")
    assert "narrow" in _rules(stretch=0.3, warning="Column 'age' rests on a single cluster.")
    assert "narrow" in _rules(stretch=0.3, warning="There are only 3 clusters.")


def test_a_missing_warning_is_flagged():
    case = compose("sblm", "skewed")
    case.expected.append("never said")
    assert set(flags.check(case).flags) == {("silent", "the fit")}


def test_only_an_unsupported_option_may_be_refused():
    def refuse(*args, **options):
        raise ValueError("This model takes no cluster.")

    assert flags.check(compose("additive", "skewed", "even_clusters"), refuse).refused
    assert ("fails", "the fit") in flags.check(
        compose("sblm", "skewed", "even_clusters"), refuse
    ).flags


# The library


def test_every_feature_is_drawn_and_a_case_can_be_drawn_again():
    drawn = {name for index in range(1000) for name in draw(0, index).features}
    assert drawn == set(features.FEATURES)
    first, second = draw(0, 7), draw(0, 7)
    pd.testing.assert_frame_equal(first.frame(first.sample(1)), second.frame(second.sample(1)))


def test_the_first_cases_raise_no_flag():
    # The compiled models would take most of the time.
    cases = [draw(0, index) for index in range(20)]
    reports = [flags.check(case) for case in cases if not case.has(*features.SPARSE, "sbgp")]
    assert {report.index: report.flags for report in reports if report.flags} == {}


IDLE = " + ".join(f"idle{j}" for j in range(10))
UNCHANGED = {
    "each row its own cluster": ("y ~ treated + x", {"cluster": "row"}),
    "equal sampling weights": ("y ~ treated + x", {"sampling_weights": "w"}),
    "idle columns": (f"y ~ treated + x + {IDLE}", {}),
    "groups with no effect": ("y ~ treated + x + (1 | g)", {}),
    "a censoring limit beyond the data": ("Surv(y, y < 1e9) ~ treated + x", {}),
}
SETTINGS = {
    "normal": ({}, UNCHANGED),
    "logistic": ({"noise": "logistic"}, [name for name in UNCHANGED if "groups" not in name]),
    "sbqr": ({"model": "sbqr", "tau": 0.5}, ["each row its own cluster", "idle columns"]),
}


@pytest.mark.parametrize(
    ("setting", "change"), [(name, change) for name in SETTINGS for change in SETTINGS[name][1]]
)
def test_a_change_that_says_nothing_changes_nothing(setting, change):
    rng, n = np.random.default_rng(0), 600
    frame = pd.DataFrame(rng.normal(size=(n, 10))).add_prefix("idle")
    frame = frame.assign(row=np.arange(n), treated=np.arange(n) % 2, g=np.arange(n) // 10, w=7.0)
    frame["x"] = rng.normal(size=n)
    noise = rng.logistic(size=n) / 1.8 if setting == "logistic" else rng.normal(size=n)
    frame["y"] = np.exp(0.6 * (0.5 * frame.treated + 0.4 * frame.x + noise))

    def answers(formula, options):
        result = sj.fit(formula, frame, num_draws=1000, **SETTINGS[setting][0], **options)
        questions = [Slope("treated"), Slope("x"), Effect("treated", "median")]
        questions += [Effect("treated", ("restricted_mean", 2))] * (setting != "sbqr")
        return np.array([question.ask(result) for question in questions]).T

    estimate, lower, upper = answers("y ~ treated + x", {})
    changed, changed_lower, changed_upper = answers(*UNCHANGED[change])
    # Ten idle columns move an estimate by √(10/600) = 0.13 standard errors, and 200 draws by 0.07.
    np.testing.assert_array_less(abs(changed - estimate), 0.5 * (upper - lower) / 3.92)
    # A width from 200 draws has an error of 7%, so a ratio of two has one of 10%.
    np.testing.assert_allclose(changed_upper - changed_lower, upper - lower, rtol=0.3)

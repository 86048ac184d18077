"""Strata and delayed entry in fits to arrays, beside Cox's model and closed forms."""

import functools
import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from statsmodels.discrete.conditional_models import ConditionalLogit
from statsmodels.duration.hazard_regression import PHReg

import sebr_jax as sj
from benchmarks import strata as designs
from tests.support import assert_mean

pytestmark = pytest.mark.filterwarnings("ignore:.*assumed tail")
N = 300
rng = np.random.default_rng(0)
X, SITE = rng.normal(size=(N, 2)), rng.integers(3, size=N)
LIFE = (rng.exponential(size=N) * np.exp(X @ [0.5, -0.3])) ** (1 / (1 + SITE)) * (1 + SITE)
Y = np.minimum(LIFE, rng.exponential(5, N))
UPPER = np.where(Y == LIFE, Y, np.inf)
ENTRY = Y * rng.uniform(size=N) * (rng.random(N) < 0.5)
BOTH = {"upper": UPPER, "strata": SITE, "entry": ENTRY}
cox = functools.partial(sj.sblm, 0, noise="gumbel_min", num_draws=4000)


@functools.cache
def fitted():
    return cox(X, Y, **BOTH)


def assert_same_slopes(first, second, gap=1e-3):
    """With one key, the draws themselves agree, to this share of their sd."""
    assert (abs(first.theta - second.theta).mean(0) < gap * first.theta.std(0)).all()


@pytest.mark.parametrize("names", [["strata"], ["entry"], ["strata", "entry"]])
def test_slopes_are_those_of_coxs_partial_likelihood(names):
    given = {name: BOTH[name] for name in names}
    theta, peer = cox(X, Y, upper=UPPER, **given).theta, PHReg(Y, X, Y == UPPER, **given).fit()
    # The prior moves a slope by under a tenth of its sd, and Monte Carlo error is 0.016.
    assert (abs(theta.mean(0) + peer.params) < 0.15 * peer.bse).all()
    np.testing.assert_allclose(theta.std(0), peer.bse, rtol=0.05)


@pytest.mark.filterwarnings("ignore:The .* strata have only")
def test_many_small_strata_of_a_binary_y_give_the_conditional_likelihood():
    rng = np.random.default_rng(1)
    site, x = np.arange(1200) // 4, rng.normal(size=(1200, 1))
    y = 1.0 * (x[:, 0] + rng.normal(size=300)[site] + rng.logistic(size=1200) > 0)
    with pytest.warns(sj.FitWarning, match=r"only 4.0 rows on average.*\(1 \| site\)"):
        theta = sj.sblm(0, x, y, strata=site, noise="logistic").theta
    with pytest.warns(UserWarning, match="Dropped"):
        peer = ConditionalLogit(y, x, groups=site).fit(disp=False)
    # An intercept for each stratum would put the slope four standard errors higher.
    assert abs(theta.mean() - peer.params[0]) < peer.bse[0]


@pytest.mark.filterwarnings("ignore:No row was in view before")
@pytest.mark.parametrize("noise", list(designs.LAWS))
def test_an_increasing_map_of_one_stratum_changes_no_slope(noise):
    def bent(y):
        return np.where(SITE == 1, 7 * y**3 - 40, y)

    first = sj.sblm(0, X, Y, noise=noise, **BOTH)
    second = sj.sblm(0, X, bent(Y), noise=noise, upper=bent(UPPER), strata=SITE, entry=bent(ENTRY))
    assert_same_slopes(first, second)
    np.testing.assert_allclose(first.cdf((X[:9], 0), 1.0), second.cdf((X[:9], 0), 1.0), atol=1e-4)


@settings(max_examples=8, deadline=None)
@given(st.integers(0, 2**30), st.sampled_from(list(designs.LAWS)))
def test_cutting_follow_up_into_rows_changes_no_slope(seed, noise):
    cut = ENTRY + (Y - ENTRY) * np.random.default_rng(seed).uniform(0.01, 0.99, N)
    pieces = {
        "upper": np.r_[UPPER, np.inf * cut],
        "strata": np.r_[SITE, SITE],
        "entry": np.r_[cut, ENTRY],
    }
    whole = sj.sblm(0, X, Y, noise=noise, **BOTH)
    assert_same_slopes(whole, sj.sblm(0, np.r_[X, X], np.r_[Y, cut], noise=noise, **pieces), 0.05)


def test_counts_are_repeated_rows():
    count, y = 1 + np.arange(N) % 3, np.ceil(4 * Y)
    rows = np.repeat(np.arange(N), count)
    counted = sj.sblm(0, X, y, strata=SITE, weights=count)
    assert_same_slopes(counted, sj.sblm(0, X[rows], y[rows], strata=SITE[rows]), 0.02)


@pytest.mark.parametrize("upper", [np.inf, 2.0], ids=["no events", "one value"])
def test_a_stratum_that_says_nothing_does_no_harm(upper):
    added = {
        "upper": np.r_[UPPER, [upper] * 5],
        "strata": np.r_[SITE, [9] * 5],
        "entry": np.r_[ENTRY, [0] * 5],
    }
    fit = cox(np.r_[X, X[:5]], np.r_[Y, [2.0] * 5], **added)
    assert_same_slopes(fit, fitted(), 0.05)
    with pytest.warns(sj.FitWarning, match="predictions are all one point"):
        assert fit.cdf((X[:1], 9), 1.9) == 0
        assert fit.log_prob((X[:1], 9), 2.0, upper=upper, entry=0.0) == 0


@pytest.mark.parametrize("noise", list(designs.LAWS))
def test_without_covariates_the_chance_at_an_ordered_value_is_a_beta(noise):
    y = np.tile(np.arange(1, 31.0), 2) + 0.1
    fit = sj.sblm(
        0,
        np.ones(60),
        y,
        strata=np.arange(60) // 30,
        noise=noise,
        num_draws=4000,
        y_type="continuous",
    )
    rank = np.array([8, 15, 23])
    draws, exact = (
        fit.cdf((np.ones((3, 1)), 0), rank + 0.1, per_draw=True),
        stats.beta(rank, 31 - rank),
    )
    # The curve is smoothed, by up to a fifth of an sd.
    assert (abs(draws.mean(0) - exact.mean()) < 0.25 * exact.std()).all()
    np.testing.assert_allclose(draws.std(0), exact.std(), rtol=0.12)


def test_with_delayed_entry_the_curve_is_that_of_the_whole_population():
    rng = np.random.default_rng(2)
    life, entry = rng.weibull(2, 4000), np.maximum(rng.uniform(-0.2, 1.6, 4000), 0)
    seen, t = life > entry, np.array([0.4, 0.8, 1.2])
    fit = sj.sblm(0, np.ones(seen.sum()), life[seen], entry=entry[seen])
    draws = fit.cdf(np.ones((3, 1)), t, per_draw=True)
    assert (abs(draws.mean(0) + np.expm1(-(t**2))) < 3.5 * draws.std(0)).all()
    assert np.mean(life[seen] < 0.8) < draws[:, 1].mean() - 8 * draws[:, 1].std()


def test_clusters_that_copy_a_row_add_nothing_to_the_slopes_or_to_g():
    rows = np.repeat(np.arange(N), 3)
    # The copies are set a little apart, or they would be ties.
    scale = 1 + 1e-4 * (np.arange(3 * N) % 3)
    copied = {"upper": UPPER[rows] * scale, "strata": SITE[rows], "entry": ENTRY[rows]}
    fit = cox(X[rows], Y[rows] * scale, cluster=rows, **copied)
    # A sandwich from 300 rows has a relative error of about 0.07.
    np.testing.assert_allclose(fit.theta.std(0), fitted().theta.std(0), rtol=0.2)
    chances = (each.cdf((X[:3], [0, 1, 2]), 1.0, per_draw=True).std(0) for each in (fit, fitted()))
    np.testing.assert_allclose(*chances, rtol=0.25)


def test_a_stated_prior_meets_the_likelihood():
    flat, theta = (
        fitted().theta[:, 0],
        cox(X, Y, prior={0: dist.Normal(0.3, 0.05)}, **BOTH).theta[:, 0],
    )
    precision = 1 / flat.var() + 0.05**-2
    assert_mean(
        theta, (flat.mean() / flat.var() + 0.3 * 0.05**-2) / precision, slack=0.1 * precision**-0.5
    )
    np.testing.assert_allclose(theta.std(), precision**-0.5, rtol=0.06)


@pytest.mark.parametrize("kind", ["strata", "plain", "counts"])
def test_a_prediction_given_entry_is_the_law_cut_off_there(kind):
    y = np.floor(3 * LIFE) if kind == "counts" else LIFE
    fit = sj.sblm(0, X, y, strata=SITE if kind == "strata" else None, num_draws=400)
    rows, start, t = (X[:4], SITE[:4]) if kind == "strata" else X[:4], 1.0, 2.0
    before, at = (fit.cdf(rows, each, per_draw=True) for each in (start, t))
    np.testing.assert_allclose(
        fit.cdf(rows, t, entry=start, per_draw=True), (at - before) / (1 - before), atol=2e-3
    )
    scores = (fit.log_prob(rows, t, per_draw=True, entry=each) for each in (start, None))
    np.testing.assert_allclose(next(scores), next(scores) - np.log1p(-before), atol=2e-3)
    draws = fit.predict(0, rows, entry=start)
    assert (draws > start).all()
    assert_mean(draws <= t, fit.cdf(rows, t, entry=start))
    grid = np.arange(start, 200) if kind == "counts" else np.geomspace(start, 200, 150)
    above = np.array([1 - fit.cdf(rows, each, entry=start) for each in grid])
    mean = start + (above.sum(0) if kind == "counts" else integrate.trapezoid(above, grid, axis=0))
    np.testing.assert_allclose(fit.mean(rows, entry=start), mean, rtol=0.02)
    if kind != "counts":
        median = fit.quantile(rows, 0.5, entry=start)[0]
        np.testing.assert_allclose(fit.cdf(rows, median, entry=start), 0.5, atol=2e-3)


def test_each_row_has_its_own_stratum_by_label_and_after_saving(tmp_path):
    labels = np.array(["north", "east", "west"])[SITE]
    fit = cox(X, Y, **BOTH | {"strata": pd.Series(labels)})
    assert fit.strata == ("east", "north", "west")
    sj.save(fit, tmp_path / "fit")
    own = [fit.stratum(label).cdf(x[None], 1.0)[0] for x, label in zip(X[:6], labels, strict=False)]
    for each in fit, sj.load(tmp_path / "fit"):
        np.testing.assert_allclose(each.cdf((X[:6], labels[:6]), 1.0), own, rtol=1e-5)


@pytest.mark.slow
def test_a_stack_under_jit_gives_each_concrete_fit():
    def answers(X, y, given):
        fit = sj.sblm(0, X, y, noise="logistic", num_strata=3, num_draws=200, **given)
        return fit.theta, fit.cdf((X[:5], given["strata"][:5]), 1.0, entry=0.2)

    stack = jax.tree.map(lambda each: each.reshape(2, N // 2, *each.shape[1:]), (X, Y, BOTH))
    found = jax.jit(jax.vmap(answers))(*stack)
    for number in range(2):
        expected = answers(*jax.tree.map(lambda each, number=number: each[number], stack))
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours[number], theirs, atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["2 strata", "Entry that depends on x", "A covariate that switches once"]
)
def test_intervals_cover(name):
    row = designs.coverage(name, seed=7, count=150)
    shares = [float(each) for each in f"{row['Slopes']}, {row['P(Y ≤ y)']}".split(", ")]
    assert min(shares) > 0.95 - 3.5 * np.sqrt(0.95 * 0.05 / 150)


def test_few_rows_at_risk_warn():
    y, entry = np.r_[1, 10 + np.arange(1, 41.0)], np.r_[0, np.full(40, 5.0)]
    with pytest.warns(
        sj.FitWarning, match="Few rows or none are at risk at some times up to y = 5"
    ):
        sj.sblm(0, X[:41], y, entry=entry)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: sj.sblm(0, X, Y, entry=np.where(np.arange(N) == 7, Y, 0)),
            "entry.*7.*after its entry",
        ),
        (lambda: sj.sblm(0, np.c_[X, SITE], Y, strata=SITE), "Column 2 of X is constant within"),
        (lambda: sj.sblm(0, X, Y, strata=SITE, num_strata=2), "from 0 to 1"),
        (lambda: sj.sblm(0, X, Y, num_strata=2), "which was not given"),
        (lambda: sj.sblm(0, X, Y, strata=np.where(SITE, SITE, np.nan)), "strata is missing in row"),
        (lambda: sj.sblm(0, X, Y, strata=SITE, method="paper"), "method='paper'.*strata="),
        (lambda: sj.sbam(0, X, Y, strata=SITE), "sbam takes no strata"),
        (lambda: sj.sbqr(0, X, Y, entry=ENTRY), "sbqr takes no delayed entry"),
        (lambda: jax.jit(lambda s: sj.sblm(0, X, Y, strata=s))(SITE), "pass num_strata"),
        (lambda: fitted().mean(X), r"the pair \(X_new, strata_new\)"),
        (lambda: fitted().mean((X, 5)), "no row in the stratum 5"),
        (lambda: fitted().g([1.0]), "Each stratum has its own g"),
        (lambda: sj.plots.pit(fitted(), (X, SITE), Y), "needs each row's"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_slope_of_one_stratum_has_the_prior_s_scale_where_no_event_informs_it():
    own = X[:, :1] * (SITE[:, None] == np.arange(3))
    with pytest.warns(sj.FitWarning, match="Column 2 separates"):
        fit = cox(own, Y, upper=np.where(SITE == 2, np.inf, UPPER), strata=SITE)
    assert abs(fit.theta[:, 2].mean()) < fit.theta[:, 2].std() < 20


def test_a_rare_level_with_no_events_has_the_prior_that_it_has_without_strata():
    rare = np.arange(N) < 4
    with pytest.warns(sj.FitWarning, match="separates"):
        plain, within = (
            cox(np.c_[X, rare], Y, upper=np.where(rare, np.inf, UPPER), strata=each).theta[:, 2]
            for each in (None, SITE)
        )
    assert 0.5 < within.mean() / plain.mean() < 2


def test_rounding_does_not_change_who_is_at_risk():
    start, length = np.arange(N) % 6, np.ceil(2 * LIFE)
    exact = cox(X, (start + length) / 10, entry=start / 10)
    assert_same_slopes(exact, cox(X, start / 10 + length / 10, entry=(start + 1) / 10 - 0.1))


def test_rows_of_little_weight_keep_their_quantiles():
    light, whole = (cox(X, LIFE, strata=SITE, weights=np.full(N, each)) for each in (0.1, 1))
    rows = np.zeros((3, 2)), np.arange(3)
    # Ten rows' worth to a stratum moves a chance by 1/11 at most.
    np.testing.assert_allclose(light.cdf(rows, whole.quantile(rows, 0.5)[0]), 0.5, atol=0.09)


def test_strata_share_the_levels_of_an_ordinal_y():
    grade = np.digitize(LIFE / (1 + SITE), [0.3, 0.7, 1.0, 1.4]) + 1
    assert set(np.unique(sj.sblm(0, X, grade, strata=SITE).predict(0, (X, SITE)))) == {
        1,
        2,
        3,
        4,
        5,
    }


def test_a_stratum_with_one_event_has_a_chance_on_both_sides_of_it():
    y, upper = np.r_[Y, 0.3, 1, 2], np.r_[UPPER, np.inf, 1, np.inf]
    fit = cox(np.r_[X, X[:3]], y, upper=upper, strata=np.r_[SITE, 9, 9, 9])
    assert np.isfinite(fit.log_prob((X[:3], 9), [0.5, 1.5, 3.0])).all()


def test_a_gap_in_the_rows_at_risk_warns():
    entry = 5.0 * (np.arange(N) % 2)
    y = entry + np.minimum(LIFE, 1)
    with pytest.warns(sj.FitWarning, match="none are at risk at some times up to y = 5"):
        cox(X, y, upper=np.where(LIFE < 1, y, np.inf), entry=entry)


def test_other_laws_warn_that_their_slopes_are_given_the_earliest_entry():
    with pytest.warns(sj.FitWarning, match="slopes are those of the rows that outlive it"):
        sj.sblm(0, X[LIFE > 1], LIFE[LIFE > 1], entry=1.0, noise="logistic")


@pytest.mark.filterwarnings("ignore:.*strata")
def test_the_tails_of_small_strata_do_not_swamp_the_predictive_mean():
    rng = np.random.default_rng(0)
    X, site = rng.normal(size=(600, 1)), np.arange(600) % 50
    y = np.exp(0.5 * X[:, 0] + rng.normal(size=600))
    mean = sj.sblm(0, X, y, strata=site, num_draws=200).mean((X, site)).mean()
    # Twelve rows say little of a tail, so only the order of the mean can be right.
    assert y.mean() / 2 < mean < 2 * y.mean()


def test_a_tight_prior_or_a_separating_column_leaves_small_strata_corrected():
    rng, stratum = np.random.default_rng(1), np.arange(1500) // 5
    x = rng.normal(size=(1500, 2))
    y = 1.0 * (x @ [0.5, 1] + rng.logistic(size=1500) + rng.normal(size=300)[stratum] > 0)
    separating = np.isin(
        range(1500), np.flatnonzero((y == 1) & (np.bincount(stratum, y)[stratum] < 3))[:6]
    )
    fit = functools.partial(sj.sblm, 0, y=y, strata=stratum, noise="logistic")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peer = ConditionalLogit(y, x, groups=stratum).fit(disp=False)
        fits = fit(x, prior={0: dist.Normal(peer.params[0], 0.002)}), fit(np.c_[x, separating])
    # Left uncorrected, the slope is two standard errors above the conditional estimate.
    for each in fits:
        assert abs(each.theta[:, 1].mean() - peer.params[1]) < 0.5 * peer.bse[1]


def test_a_stratum_in_large_units_does_not_join_the_values_of_another():
    lab, grade = SITE > 0, np.digitize(LIFE, np.quantile(LIFE, [0.2, 0.4, 0.6, 0.8])) + 1.0
    small, large = (
        cox(X.astype("f"), np.where(lab, unit * LIFE, grade).astype("f"), strata=lab)
        for unit in (1, 2.0**26)
    )
    assert large._reports["num_values"][0] == 5
    assert_same_slopes(small, large)


def test_a_stratum_given_as_a_table_of_counts_keeps_its_own_grid():
    counts = np.random.default_rng(1).poisson(np.exp(1.5 + 0.5 * (np.arange(2000) % 2)))
    table = pd.DataFrame({"x": np.arange(2000) % 2, "y": counts}).value_counts().reset_index()
    assert len(table) < 50
    fit = sj.sblm(
        0,
        np.r_[table["x"], X[:, 0]],
        np.r_[table["y"], np.log(LIFE)],
        weights=np.r_[table["count"], np.ones(N)],
        strata=np.arange(len(table) + N) >= len(table),
        num_draws=200,
    )
    draws = fit.stratum(False).predict(0, np.ones((20, 1)))
    assert (draws >= 0).all()
    assert (draws % 1 == 0).all()


def test_nothing_is_predicted_above_the_support():
    for y, top in (np.digitize(LIFE, [0.5, 1, 2, 3, 5]), 5), (LIFE / (1 + LIFE), 1):
        draws = sj.sblm(0, X, y, support=(0, top), num_draws=50).predict(
            0, X[:3], entry=[0.9 * top, top, top + 2]
        )
        assert (draws[:, 0] > 0.9 * top).all()
        assert np.isnan(draws[:, 1:]).all()


def test_an_effect_of_strata_that_start_at_different_times_warns():
    late, kept = SITE > 0, (SITE == 0) | (LIFE > 1)
    x, y, late = X[kept], LIFE[kept], late[kept]
    fit = cox(x, y, strata=late, entry=1.0 * late, num_draws=50)
    with pytest.warns(sj.FitWarning, match="a later one alone makes y greater"):
        fit.effect((x, late), y, 2, (0, 1), of="median")


def test_traced_labels_that_float32_confuses_are_refused():
    fit = cox(X, LIFE, strata=np.array([1, 20240100, 20240101])[SITE], num_draws=50)
    with pytest.raises(ValueError, match="cannot tell the labels of these strata apart"):
        jax.jit(lambda labels: fit.cdf((X[:1], labels), 1.0))(np.ones(1, int))

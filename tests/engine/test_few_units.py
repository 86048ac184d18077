"""Slopes that rest on few clusters or sampled rows, against CR2, exact tests and known variances."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import sebr_jax as sj
from benchmarks import few_units
from sebr_jax.core.tracing import compiled, in_numpy
from sebr_jax.core.units import Units

LAWS = {
    "normal": lambda u: stats.norm.ppf(u),
    "logistic": lambda u: stats.logistic.ppf(u),
    "gumbel_min": lambda u: stats.gumbel_l.ppf(u),
    "gumbel_max": lambda u: stats.gumbel_r.ppf(u),
}


def ends(result, name="t"):
    draws = result.theta[:, result.coefficient_names.index(name)]
    return np.quantile(draws, [0.025, 0.975])


def cr2_width(X, y, cluster):
    """Of least squares' interval for the first column, with Bell and McCaffrey's errors and freedom."""
    weights, leaves = np.linalg.pinv(X)[0], np.eye(len(y)) - X @ np.linalg.pinv(X)
    vectors = []
    for rows in (cluster == each for each in np.unique(cluster)):
        values, axes = np.linalg.eigh(leaves[np.ix_(rows, rows)])
        inverse_roots = np.where(values > 1e-8, np.abs(values) ** -0.5, 0)
        vectors.append(weights[rows] @ (axes * inverse_roots) @ axes.T @ leaves[rows])
    gram = np.array(vectors) @ np.array(vectors).T
    freedom = np.trace(gram) ** 2 / (gram * gram).sum()
    return 2 * stats.t.ppf(0.975, freedom) * np.linalg.norm(np.array(vectors) @ y)


def panel_of(design, noise="normal"):
    frame, formula, options = few_units.DESIGNS[design](np.random.default_rng(0))
    frame["y"] = 0.5 * frame.t + frame.rest + LAWS[noise](stats.norm.cdf(frame.noise))
    dummies = [pd.get_dummies(frame[each]) for each in ("g", "time") if each in frame]
    X = np.column_stack([frame.t, *dummies]).astype(float)
    return frame, formula, options, cr2_width(X, frame.y.to_numpy(), frame.g.to_numpy())


PANELS = ["A dummy for each cluster", "Difference in differences"]


@pytest.mark.filterwarnings("ignore:The data barely overlap")  # the controls are never treated
@pytest.mark.parametrize("noise", LAWS)
@pytest.mark.parametrize("design", PANELS)
def test_with_a_dummy_for_each_cluster_an_effect_is_as_wide_as_cr2s(design, noise):
    frame, formula, options, expected = panel_of(design, noise)
    result = sj.fit(formula, frame, noise=noise, **options)
    effect = result.effect("t", (0, 1)).iloc[0]
    assert effect.upper - effect.lower == pytest.approx(expected, rel=0.25)
    # Under its own law the likelihood is more efficient than least squares: by 1/1.28 for a Gumbel.
    efficiency = {"normal": 1, "logistic": np.pi / 3}.get(noise, np.pi / np.sqrt(6))
    assert np.ptp(ends(result)) == pytest.approx(expected / efficiency, rel=0.25)


def test_with_a_dummy_for_each_cluster_a_median_is_about_as_wide_as_a_mean():
    frame, formula, options, expected = panel_of(PANELS[0])
    width = np.ptp(ends(sj.fit(formula, frame, model="sbqr", **options))) / np.sqrt(2 * np.pi)
    # A median's sd is 1.25 times a mean's, and its slopes are shrunk toward the mean's.
    assert 0.75 * expected < width < 1.25**2 * expected


def test_a_clusters_dummy_has_the_error_of_a_mean_of_its_rows():
    frame, formula, options, _ = panel_of(PANELS[0])
    sds = [sj.fit(formula, frame, **each).theta[:, 1:].std(axis=0) for each in (options, {})]
    np.testing.assert_allclose(np.median(sds[0] / sds[1]), 1, atol=0.15)


@pytest.mark.parametrize("model", ["sblm", "sbqr"])
def test_one_treated_cluster_varies_as_the_others_do_and_is_named(model):
    frame, formula, options = few_units.by_cluster(np.random.default_rng(0), [15] * 200, 1)
    frame["y"] = frame.rest + frame.noise
    with pytest.warns(sj.FitWarning, match="Column 't' rests on a single cluster"):
        result = sj.fit(formula, frame, model=model, **options)
    width = np.ptp(ends(result)) / (np.sqrt(2 * np.pi) if model == "sbqr" else 1)
    # The correlation of 0.3 is measured to a tenth of itself by 200 clusters.
    assert width == pytest.approx(3.92 * np.sqrt(0.3 + 0.7 / 15), rel=0.2)


def test_one_treated_and_one_control_cluster_are_named():
    frame, formula, options = few_units.by_cluster(np.random.default_rng(0), [50] * 2, 1)
    with pytest.warns(sj.FitWarning) as said:
        sj.fit(formula, frame.assign(y=frame.noise), **options)
    messages = " ".join(str(each.message) for each in said)
    assert "Column 't' rests on a single cluster" in messages and "much too narrow" in messages


@pytest.mark.parametrize("options", [{"sampling_weights": "w"}, {"cluster": "g"}])
def test_a_level_in_one_row_has_the_noise_of_one_row_and_is_named(options):
    frame, formula, _ = few_units.rare_level(np.random.default_rng(0), 1, options)
    frame["y"] = frame.rest + frame.noise * (1 - frame.t)
    with pytest.warns(sj.FitWarning, match="Column 't' rests on a single (row|cluster)"):
        result = sj.fit(formula, frame, **options)
    assert np.ptp(ends(result)) == pytest.approx(3.92, rel=0.15)


@pytest.mark.parametrize("options", [{"cluster": "g"}, {"sampling_weights": "w"}])
def test_an_arm_with_no_events_keeps_the_inner_end_of_the_plain_fit(options):
    row = np.arange(200)
    frame = pd.DataFrame({"t": row // 100, "y": 1 * (row < 8), "g": row % 50, "w": 1.0})
    with pytest.warns(sj.FitWarning, match="separates"):
        plain, found = (
            np.exp(ends(sj.fit("y ~ t", frame, noise="logistic", num_draws=4000, **each))[1])
            for each in ({}, options)
        )
    assert (
        0.8 * plain
        < found
        < stats.contingency.odds_ratio([[0, 100], [8, 92]]).confidence_interval().high
    )


@pytest.mark.parametrize("noise", LAWS)
def test_under_every_law_clusters_do_not_narrow_the_slope_of_an_arm_with_no_events(noise):
    frame, formula, options = few_units.by_cluster(np.random.default_rng(0), [10] * 40, 20)
    frame["y"] = (frame.rest + frame.noise > 1) * (1 - frame.t)
    with pytest.warns(sj.FitWarning, match="separates"):
        plain, found = (ends(sj.fit(formula, frame, noise=noise, **each)) for each in ({}, options))
    assert np.ptp(found) > 0.9 * np.ptp(plain)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["sblm", "sbqr"])
def test_three_large_clusters_among_small_ones_are_covered(model):
    design, generators = "3 of 100 and 27 of 4, t by cluster", np.random.default_rng(1).spawn(150)
    covered = [few_units.trial(rng, design, model, 200)["Covered"] for rng in generators]
    # At a coverage of 0.95 the standard error is 0.018.
    assert np.mean(covered) > 0.91


@pytest.mark.parametrize("model", ["sblm", "sbqr"])
def test_three_clusters_give_estimates_that_do_not_depend_on_the_seed(model):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"x": rng.normal(size=120), "t": rng.integers(2, size=120)})
    frame["g"] = np.arange(120) % 3
    shared = 0.5 * rng.normal(size=3)[frame.g]
    frame["y"] = np.exp(0.5 * frame.x + 0.5 * frame.t + shared + rng.normal(size=120))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There are only 3 clusters|The fitted rows contradict")
        fits = [sj.fit("y ~ x + t", frame, model=model, cluster="g", seed=s) for s in range(3)]
        effects = pd.concat([each.effect("t", of="median") for each in fits])
    assert ((effects.lower < effects.estimate) & (effects.estimate < effects.upper)).all()
    assert np.ptp(effects.estimate) < 0.1 * (effects.upper - effects.lower).min()
    means = [each.posterior.mean(frame[["x", "t"]].to_numpy()).mean() for each in fits]
    assert max(means) < 1.5 * min(means) and max(means) < 3 * frame.y.mean()


def test_a_survey_takes_a_g_prior_and_a_fixed_g():
    frame, _, _ = few_units.rare_level(np.random.default_rng(0), 100, {})
    X, y = frame[["x", "t"]].to_numpy(float), np.exp(frame.rest + frame.noise).to_numpy()
    free, shrunk, held = (
        sj.sblm(0, X, y, sampling_weights=frame.w, **each)
        for each in ({}, {"psi": 1.0}, {"fixed_g": True})
    )
    np.testing.assert_allclose(shrunk.theta, free.theta / 2, atol=1e-5)
    g = [np.asarray(each.g(np.quantile(y, [0.2, 0.5, 0.8]))) for each in (held, free)]
    shapes = [np.std((each[:, 2] - each[:, 1]) / (each[:, 1] - each[:, 0])) for each in g]
    assert shapes[0] < 0.01 * shapes[1]


@pytest.mark.slow
@pytest.mark.parametrize("censored", [False, True])
def test_a_traced_survey_of_clusters_gives_the_draws_of_a_concrete_one(censored):
    frame, _, _ = few_units.rare_level(np.random.default_rng(0), 100, {})
    X, y = frame[["x", "t"]].to_numpy(float), np.round(frame.rest + frame.noise).to_numpy()
    options = {"upper": np.where(frame.x > 1, np.inf, y)} if censored else {}

    def draws(X):
        fit = sj.sblm(0, X, y, sampling_weights=frame.w, cluster=frame.g, num_draws=20, **options)
        return fit.theta, fit.g(np.zeros(1))

    for traced, concrete in zip(jax.jit(draws)(X), draws(X), strict=True):
        np.testing.assert_allclose(traced, concrete, atol=0.01)


def test_large_data_have_the_spread_of_their_clusters():
    frame = few_units.clustered(np.random.default_rng(0), [30] * 400)
    t = (frame.g % 2).to_numpy(float)
    fit = sj.sblm(0, t, np.exp(frame.noise.to_numpy()), cluster=frame.g, num_draws=2000)
    sd = np.sqrt((0.3 + 0.7 / 30) / 100)
    # An sd from 400 clusters errs by 3.5%, and one from the draws by 1.6%.
    assert fit.theta.std() == pytest.approx(sd, rel=0.15)
    level = np.asarray(fit.g(np.ones(1))).std()
    assert level == pytest.approx(sd / np.sqrt(2), rel=0.15)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 4), min_size=12, max_size=12))
def test_each_row_is_multiplied_by_its_own_clusters_gram_matrix(labels):
    cluster = np.unique(labels, return_inverse=True)[1].astype(np.int32)
    rows = np.random.default_rng(0).normal(size=(12, 3))
    expected = (cluster[:, None] == cluster) * (rows @ rows.T) @ rows
    on_host = in_numpy(lambda: Units(cluster, cluster.max() + 1).times_gram(rows))
    np.testing.assert_allclose(on_host, expected)
    np.testing.assert_allclose(traced_times_gram(cluster, rows), expected, rtol=1e-4, atol=1e-4)


@compiled
def traced_times_gram(cluster, rows):
    return Units(cluster, len(cluster)).times_gram(rows)

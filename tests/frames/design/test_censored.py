"""Censored responses in formulas, and what a fit then predicts, scores and draws."""

import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from scipy import stats
from statsmodels.duration.survfunc import SurvfuncRight

import sebr_jax as sj
from benchmarks import censoring
from sebr_jax.core.tracing import in_float64
from sebr_jax.transform.response import turnbull

pytestmark = pytest.mark.filterwarnings("error::sebr_jax.FitWarning")
INF = np.inf


def frame_of(design="50% right-censored", n=300, seed=0):
    X, y, upper = censoring.sample(censoring.DESIGNS[design][0], np.random.default_rng(seed), n)
    columns = {"x": X[:, 0], "arm": X[:, 1] + 0.5, "time": y, "dead": y == upper}
    return pd.DataFrame(columns | {"low": y, "high": upper})


@pytest.fixture(scope="module")
def frame():
    return frame_of()


@pytest.fixture(scope="module")
def result(frame):
    return sj.fit("Surv(time, dead) ~ x + arm", frame, num_draws=200)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "response",
    [
        "Surv(time, status == 2)",
        "Surv(time, event=code)",
        "Between(low, high)",
        "Between(low, blank)",
    ],
)
def test_every_spelling_gives_the_fit_to_arrays(frame, response):
    frame = frame.assign(
        status=frame.dead + 1, code=frame.dead * 1, blank=frame.high.replace(INF, np.nan)
    )
    arrays = in_float64(sj.sblm, 0, frame[["x", "arm"]], frame.low, upper=frame.high, num_draws=20)
    result = sj.fit(f"{response} ~ x + arm", frame, num_draws=20)
    np.testing.assert_allclose(result.theta, arrays.theta)


def test_a_missing_end_is_open_and_two_drop_the_row():
    frame = frame_of("Six brackets").replace([-INF, INF], np.nan)
    frame.loc[:1, ["low", "high"]] = np.nan
    with pytest.warns(sj.FitWarning, match="Dropped 2 of 300"):
        result = sj.fit("Between(low, high) ~ x", frame, num_draws=20)
    left, right = frame[["low", "high"]][2:].isna().sum()
    counts = f"{right} right-censored, {left} left-censored, {298 - left - right} interval-censored"
    assert f"Censoring: {counts}" in repr(result)
    assert result.log_prob(frame).isna().tolist() == [True] * 2 + [False] * 298


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(time, dead + 1) ~ x", {}, r"is 2 in row \d+.*R's 1 and 2"),
        ("Surv(low, time, dead) ~ x", {}, "in row 0. That is not after its low"),
        ("Between(time + 1, time) ~ x", {}, "in row 0. That is above time"),
        ("Between(log(x), high) ~ arm", {}, r"log\(x\) is nan in row"),
        ("Surv(time, dead > 1) ~ x", {}, "Every row is open above"),
        ("Surv(scale(time), dead) ~ x", {}, "from that row alone"),
        ("x ~ Surv(time, dead)", {}, "whole of the response"),
        ("Surv(time, dead) ~ x", {"model": "sbqr"}, "sbqr takes no censored rows.*sblm"),
        ("Surv(time, dead) ~ x", {"y_type": "levels"}, "takes no censored rows"),
        ("time ~ x", {"upper": "high"}, r"write Surv\(time, event\)"),
    ],
)
def test_mistakes_are_named(frame, formula, options, message):
    with pytest.raises(ValueError, match=message):
        sj.fit(formula, frame, **options)


def test_groups_and_weights_keep_their_censoring(frame):
    frame = frame.assign(copies=np.arange(300) % 3)
    groups = sj.fit(
        "Surv(time, dead) ~ x", frame, by="arm", weights="copies", progress=False, num_draws=400
    )
    rows = frame[frame.arm == 1]
    alone = sj.sblm(0, rows.x, rows.low, upper=rows.high, weights=rows.copies, num_draws=400).theta
    assert abs(groups[1].theta.mean() - alone.mean()) < 0.3 * alone.std()


def test_a_saved_fit_scores_and_warns_as_before(frame, result, tmp_path):
    result.save(tmp_path / "fit.sebr")
    loaded = sj.load(tmp_path / "fit.sebr")
    np.testing.assert_array_equal(loaded.log_prob(frame), result.log_prob(frame))
    with pytest.warns(sj.FitWarning, match="assumed tail"):
        loaded.quantile(frame, 0.999)


@pytest.mark.parametrize("whole", [False, True])
def test_an_interval_is_scored_by_its_chance(frame, whole):
    X, y, upper = frame[["x"]], frame.low * 10, frame.high * 10
    y, upper = (np.ceil(y), np.ceil(upper)) if whole else (y, upper)
    fit = sj.sblm(0, X, y, upper=upper, num_draws=50)
    rows, low, high = np.zeros((5, 1)), [-INF, 3, 3, 3, -INF], [3, 9, INF, 3, INF]
    below, up_to = fit.cdf(rows[:2], [3, 9])
    expected = [below, up_to - below, 1 - below, np.exp(fit.log_prob(rows[:1], 3)[0]), 1]
    np.testing.assert_allclose(np.exp(fit.log_prob(rows, low, upper=high)), expected, rtol=1e-4)
    each = fit.log_prob(rows, low, upper=high, per_draw=True)
    np.testing.assert_allclose(np.exp(each).mean(axis=0), expected, rtol=1e-4)
    with pytest.raises(ValueError, match="above `upper`"):
        fit.log_prob(rows, 4, upper=3)


@pytest.mark.parametrize("design", list(censoring.DESIGNS)[1:])
def test_the_pit_of_new_censored_rows_is_uniform(design):
    old, new = frame_of(design, n=3000), frame_of(design, n=600, seed=1)
    fit = sj.sblm(0, old[["x", "arm"]], old.low, upper=old.high, num_draws=50)
    values = sj.scores.pit(0, fit, new[["x", "arm"]], new.low, upper=new.high)
    assert stats.kstest(np.asarray(values), "uniform").pvalue > 0.001
    assert np.isfinite(fit.log_prob(new[["x", "arm"]], new.low, upper=new.high)).all()


def test_crps_counts_only_the_chance_outside_the_interval():
    draws = np.tile((np.arange(1000)[:, None] + 0.5) / 1000, 3)
    scores = sj.scores.crps(draws, [0.6, 0.3, -INF], upper=[INF, 0.5, 0.2])
    np.testing.assert_allclose(scores, np.array([0.6**3, 0.3**3 + 0.5**3, 0.8**3]) / 3, atol=1e-5)


def test_only_what_rests_on_the_tail_warns():
    rng = np.random.default_rng(2)
    x, time = rng.normal(size=300), rng.exponential(size=300)
    fit = sj.sblm(0, x, np.minimum(time, 1), upper=np.where(time < 1, time, INF), num_draws=100)
    fit.quantile([0.0], 0.5)
    np.testing.assert_allclose(fit._restricted_mean([0.0], 1.0), 1 - np.exp(-1), atol=0.07)
    with pytest.warns(sj.FitWarning, match="a quantile lies above 1,"):
        fit.quantile([0.0], 0.8)
    with pytest.warns(sj.FitWarning, match="the mean rests on an assumed tail"):
        fit.mean([0.0])


def test_survival_stays_level_from_the_last_event_to_the_last_visit():
    rng = np.random.default_rng(3)
    time = np.where(rng.random(400) < 0.5, rng.uniform(0, 1, 400), INF)
    limit = rng.uniform(2, 20, 400)
    fit = sj.sblm(0, rng.normal(size=400), np.minimum(time, limit), upper=time, num_draws=100)
    np.testing.assert_allclose(fit.cdf(np.zeros(3), [1.2, 5, 19]), np.mean(time < INF), atol=0.02)


def test_the_law_passes_through_the_edges_of_brackets():
    rng = np.random.default_rng(4)
    edges = np.array([0, 10, 11, 30, 35, 100, 500])
    number = rng.choice(6, 500, p=[0.1, 0.25, 0.05, 0.3, 0.1, 0.2])
    fit = sj.sblm(0, rng.normal(size=500), edges[number], upper=edges[number + 1], num_draws=400)
    shares = np.r_[0, np.bincount(number).cumsum()] / 500
    np.testing.assert_allclose(fit.cdf(np.zeros(7), edges), shares, atol=0.01)
    assert len(np.unique(fit.predict(0, [0.0]))) > 390


def test_the_survival_plot_has_kaplan_meiers_steps_and_the_mean_of_the_rows(frame, result):
    curve, steps = result.plot("survival", by="arm").lines[2:]
    rows = frame[frame.arm == 1]
    reference = SurvfuncRight(rows.time, rows.dead)
    last = np.searchsorted(steps.get_xdata(), reference.surv_times, side="right") - 1
    np.testing.assert_allclose(steps.get_ydata()[last], reference.surv_prob)
    t, height = curve.get_xydata()[40]
    assert height == pytest.approx(1 - result.cdf(rows.assign(time=t)).mean(), abs=0.005)


def test_turnbulls_estimate_of_mirrored_rows_is_kaplan_meiers(frame):
    mirrored = turnbull.survival(-frame.high.to_numpy(), -frame.low.to_numpy(), np.ones(300))
    reference = SurvfuncRight(frame.time, frame.dead)
    before = 1 - np.r_[1, mirrored.chance[:-1]][np.isin(mirrored.start, -reference.surv_times)]
    np.testing.assert_allclose(before[::-1], reference.surv_prob, atol=1e-3)


@pytest.mark.parametrize("kind", ["curve", "ecdf", "pit", "predictions", "transformation"])
def test_the_other_plots_stay_finite_with_open_ends(kind):
    frame = frame_of("Four visits at random times", n=100)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*assumed tail")
        ax = sj.fit("Between(low, high) ~ x", frame, num_draws=50).plot(kind)
    assert ax.lines
    assert all(np.isfinite(line.get_xydata()).all() for line in ax.lines)


def test_arviz_has_both_ends(frame, result):
    observed = result.to_arviz().observed_data
    np.testing.assert_array_equal(observed["time"], frame.low)
    np.testing.assert_array_equal(observed["time_upper"], frame.high)


def test_an_effect_on_the_restricted_mean_has_the_truth_and_no_warning(frame, result):
    noise = stats.norm.ppf((np.arange(400) + 0.5) / 400)
    y = censoring.to_y(frame.x.to_numpy()[:, None, None] + noise[:, None] + [-0.25, 0.25])
    truth = np.diff(np.minimum(y, 1.5).mean(axis=(0, 1)))[0]
    estimate, lower, upper = result.effect("arm", of=("restricted_mean", 1.5)).iloc[0]
    assert abs(estimate - truth) < 0.75 * (upper - lower)  # three sd
    with pytest.warns(sj.FitWarning, match="assumed tail"):
        result.effect("arm", of="mean")


@pytest.mark.parametrize("design", ["50% right-censored", "Six brackets"])
def test_cross_validation_scores_intervals(design):
    frame = frame_of(design)
    full, poor = (
        sj.fit(f"Between(low, high) ~ {x}", frame, num_draws=50) for x in ("x + arm", "arm")
    )
    table = sj.compare({"poor": poor, "full": full}, folds=3)
    assert table.index[0] == "full"
    assert table.log_score_diff["poor"] < -3 * table.log_score_se["poor"]
    # Four parameters and a smooth g cost a held-out row a few hundredths of a nat.
    assert table.log_score["full"] == pytest.approx(full.log_prob(frame).mean() - 0.04, abs=0.06)
    assert table.coverage["full"] == pytest.approx(0.9, abs=0.05)


def test_a_fit_that_ignores_the_censoring_is_not_compared(frame, result):
    with pytest.raises(ValueError, match="values of their responses"):
        sj.compare({"censored": result, "naive": sj.fit("time ~ x", frame, num_draws=20)})


def test_the_check_page_has_standard_normal_residuals(result):
    residuals = result.plot("check").axes[2].lines[0].get_ydata()
    assert stats.kstest(residuals, "norm").pvalue > 0.01


def test_a_smooth_term_chooses_the_additive_model_for_censored_rows(frame):
    result = sj.fit("Surv(time, dead) ~ s(x) + arm", frame, num_draws=100)
    assert result.model == "sbam"
    assert abs(result.theta.mean() - 0.5) < 3 * result.theta.std()


def test_survival_curves_whose_labels_round_alike_are_kept_apart():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.arange(80) % 2 + 1000001, "time": rng.exponential(size=80)})
    frame["event"] = rng.random(80) < 0.7
    ax = sj.fit("Surv(time, event) ~ id", frame, num_draws=50).plot("survival", by="id")
    assert {"id = 1000001", "id = 1000002"} <= {each.get_text() for each in ax.get_legend().texts}
    plt.close(ax.figure)

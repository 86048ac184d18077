"""`strata()` and `Surv(start, stop, event)` in formulas, and in all that a result does."""

import functools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.survfunc import SurvfuncRight

import sebr_jax as sj
from sebr_jax.frames.validation.concordance import pair_sums
from tests.models.linear.test_strata import ENTRY, LIFE, SITE, UPPER, N, X, Y, fitted

pytestmark = pytest.mark.filterwarnings("ignore:.*assumed tail")
FRAME = pd.DataFrame(X, columns=["x", "z"]).assign(
    site=np.array(list("abc"))[SITE], start=ENTRY, stop=Y, event=Y == UPPER, life=LIFE
)
FORMULA = "Surv(start, stop, event) ~ x + z + strata(site)"


@functools.cache
def result(formula=FORMULA):
    return sj.fit(formula, FRAME, noise="gumbel_min", num_draws=4000 if formula == FORMULA else 300)


@pytest.fixture(autouse=True)
def _no_figures_left():
    yield
    plt.close("all")


def test_a_formula_gives_the_fit_to_arrays_and_says_what_it_is(tmp_path):
    result().save(tmp_path / "fit")
    expected = fitted().log_prob((X, SITE), Y, upper=UPPER, entry=ENTRY)
    for each in result(), sj.load(tmp_path / "fit"):
        # The two precisions draw other numbers, so they differ by Monte Carlo error.
        np.testing.assert_allclose(each.log_prob(FRAME), expected, atol=0.06)
        assert "Strata: 3, of" in repr(each)
        assert "given that it exceeds the earliest entry, 0" in repr(each)
    chances = fitted().cdf((X, SITE), Y, entry=ENTRY)
    np.testing.assert_allclose(result().cdf(FRAME, entry="start"), chances, atol=0.01)
    np.testing.assert_allclose(
        result().g([1], stratum="b").mean(), fitted().stratum(1).g([1]).mean(), atol=0.03
    )
    assert result().to_arviz().posterior["g"].dims[2:] == ("stratum", "g_at")


def test_strata_cross_and_a_dot_leaves_them_out():
    frame = FRAME[["life", "x", "site", "event"]]
    first = sj.fit("life ~ . + strata(site, event)", frame, num_draws=50)
    second = sj.fit("life ~ strata(site) + x + strata(event)", frame, num_draws=50)
    assert first.coefficient_names == ["x"]
    assert len(first.posterior.strata) == 6
    np.testing.assert_array_equal(first.theta, second.theta)
    assert first.g([1.0], stratum=("a", True)).shape == (50, 1)


def test_an_arm_with_no_slope_has_the_effect_that_its_rows_show():
    fit, above = result("life ~ strata(site)"), (FRAME["life"] > 1.5).groupby(FRAME["site"])
    difference, error = above.mean()["b"] - above.mean()["a"], np.hypot(*above.sem()[["a", "b"]])
    for robust in True, False:
        found = fit.effect("site", of=("above", 1.5), robust=robust).iloc[0]
        # The model's own curve is smoothed, by a fraction of a standard error.
        assert abs(found["estimate"] - difference) < (0.1 if robust else 0.6) * error
        assert found["upper"] - found["lower"] == pytest.approx(3.92 * error, rel=0.2)


def test_strata_that_start_at_different_times_are_not_compared_silently():
    shift = 3.0 * (FRAME["site"] == "b")
    fit = sj.fit(FORMULA, FRAME.assign(start=ENTRY + shift, stop=Y + shift), noise="gumbel_min")
    with pytest.warns(sj.FitWarning, match="a later one alone makes y greater"):
        fit.effect("site", of="median")


def test_a_corrected_effect_allows_for_strata_that_confound():
    rng = np.random.default_rng(0)
    site = np.arange(3000) % 2
    treated = rng.random(3000) < 0.15 + 0.7 * site
    # The noise of the treated is wider, so the model is wrong.
    frame = pd.DataFrame({"site": site, "treated": 1 * treated})
    frame["y"] = 10 * site + treated + (1 + 2 * treated) * rng.normal(size=3000)
    found = sj.fit("y ~ treated + strata(site)", frame, num_draws=200).effect("treated").iloc[0]
    assert abs(found["estimate"] - 1) < found["upper"] - found["lower"] < 0.8


def test_held_out_scores_allow_for_entry_and_keep_people_whole():
    cut = (FRAME["start"] + FRAME["stop"]) / 2
    whole = FRAME.assign(id=np.arange(N))
    pieces = pd.concat([whole.assign(stop=cut, event=False), whole.assign(start=cut)])
    options = {"noise": "gumbel_min", "num_draws": 300}
    totals = [
        sj.fit(FORMULA, each, **options)
        .cross_validate(3, groups=each["id"].to_numpy())
        .rows["log_score"]
        .sum()
        for each in (whole, pieces)
    ]
    # A person's pieces add up, but for the posterior's spread, which is about 0.01 a person.
    assert totals[0] == pytest.approx(totals[1], abs=0.02 * N)
    with pytest.raises(ValueError, match="Pass groups= a label for each person"):
        sj.fit(FORMULA, pieces.assign(start=np.r_[0 * cut, cut]), **options).cross_validate()


def test_a_stratum_that_a_fold_takes_whole_is_not_scored():
    frame = FRAME.assign(site=np.where(np.arange(N) < 1, "lone", FRAME["site"]))
    with pytest.warns(sj.FitWarning, match="1 held-out rows are not scored"):
        rows = sj.fit("life ~ x + strata(site)", frame, num_draws=50).cross_validate(2).rows
    assert np.flatnonzero(rows["log_score"].isna()).tolist() == [0]


def test_concordance_compares_rows_that_were_at_risk_together():
    y, upper, entry, score = (
        np.ceil(4 * Y),
        np.ceil(4 * UPPER),
        np.floor(4 * ENTRY),
        X[:, 0].round(),
    )
    outlasts = (y > upper[:, None]) | ((y == upper[:, None]) & (y < upper))
    pairs = outlasts & (entry < upper[:, None]) & (SITE[:, None] == SITE)
    signed = pairs * np.sign(score - score[:, None])
    expected = [(each + each.T).sum(axis=1) for each in (signed, 1 * pairs)]
    np.testing.assert_allclose(pair_sums(score, y, upper, np.ones(N), entry, SITE), expected)


def test_the_survival_plot_follows_each_stratum_s_rows_at_risk():
    ax, own = result().plot("survival"), FRAME[FRAME["site"] == "a"]
    peer = SurvfuncRight(own["stop"], own["event"], entry=own["start"])
    curve, steps = ax.lines[:2]
    after = np.searchsorted(steps.get_xdata(), peer.surv_times, "right") - 1
    np.testing.assert_allclose(steps.get_ydata()[after], peer.surv_prob, atol=1e-9)
    assert np.abs(
        np.interp(peer.surv_times, *curve.get_data()) - peer.surv_prob
    ).max() < 2 * np.nanmax(peer.surv_prob_se)
    counts = {
        text.xy[0]: int(text.get_text())
        for text in ax.texts
        if text.get_color() == curve.get_color()
    }
    assert len(counts) > 2
    entered = {t: (own["start"] < t) | (own["start"] == 0) for t in counts}
    assert counts == {t: (entered[t] & (own["stop"] >= t)).sum() for t in counts}


def test_the_survival_plot_can_start_later():
    curve = result().plot("survival", entry=0.5).lines[0]
    assert (curve.get_xdata()[0], curve.get_ydata()[0]) == (0.5, 1)


def test_the_check_page_is_given_each_row_s_entry():
    late = FRAME[FRAME["life"] > FRAME["life"].median()].assign(start=FRAME["life"].median())
    rows = late.assign(stop=late["life"], event=True)
    fit = sj.fit(FORMULA, FRAME.assign(start=0.0, stop=LIFE, event=True), noise="gumbel_min")
    heights = [bar.get_height() for bar in fit.plot("pit", X=rows, bins=2).patches]
    # Without their entry, three quarters of these rows would lie in the upper half.
    assert heights == pytest.approx([1, 1], abs=3 / np.sqrt(len(rows)))
    assert len(fit.plot("check").axes) == 7


@pytest.mark.parametrize("kind", ["transformation", "curve"])
def test_each_stratum_has_its_own_line(kind):
    legend = [each.get_text() for each in result().plot(kind).get_legend().get_texts()]
    assert {"stratum a", "stratum b", "stratum c"} <= set(legend)


@pytest.mark.slow
def test_a_screen_gives_each_response_s_stratified_fit():
    table = pd.DataFrame({"life": LIFE, "bent": np.where(SITE == 1, np.log(LIFE), LIFE)})
    table = table.assign(
        zeros=np.maximum(LIFE - 1, 0), flat=SITE, holed=np.where(SITE, LIFE, np.nan)
    )
    found = sj.screen_frame("~ x + z + strata(site)", table, FRAME, test="x", noise="logistic")
    rows = found.table
    assert rows["failure"]["flat"] == "constant"
    assert rows["estimate"]["bent"] == pytest.approx(rows["estimate"]["life"], rel=1e-4)
    for name in "life", "zeros", "holed":
        theta = sj.fit(
            f"{name} ~ x + z + strata(site)",
            FRAME.assign(**table).dropna(subset=name),
            noise="logistic",
        ).theta[:, 0]
        assert abs(rows["estimate"][name] - theta.mean()) < 0.3 * theta.std()
        assert rows["sd"][name] == pytest.approx(theta.std(), rel=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: sj.fit(FORMULA, FRAME.assign(start=np.where(FRAME.index == 4, Y, 0))),
            "in row 4. That is not after its start",
        ),
        (lambda: sj.fit("life ~ s(x) + strata(site)", FRAME), "sbam takes no strata"),
        (lambda: sj.fit("Surv(start, stop, event) ~ s(x)", FRAME), "sbam takes no delayed entry"),
        (lambda: sj.fit("life ~ x:strata(site)", FRAME), r"x:C\(site\) \+ strata\(site\)"),
        (lambda: sj.fit("life ~ x + strata(site + z)", FRAME), r"strata\(\) takes columns"),
        (lambda: sj.fit("life ~ x", FRAME, strata="site"), r"write y ~ x \+ strata\(site\)"),
        (lambda: result().predict(FRAME.assign(site="d")), "no row in the stratum site = d"),
        (lambda: result().effect("site", of="hazard_ratio"), "site has no one hazard ratio"),
        (
            lambda: result().effect("x", of=("above", 1), robust=True),
            "no correction for delayed entry",
        ),
        (lambda: result().proportionality(), "a fit with strata"),
        (lambda: sj.fit(FORMULA, FRAME.assign(stop=pd.to_datetime(Y + 9, unit="D"))), "one origin"),
        (lambda: result().g([1]), "pass stratum="),
        (lambda: result().predict(FRAME, entry=[1, 2]), "entry has shape"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_warning_about_strata_points_to_the_callers_line():
    with pytest.warns(sj.FitWarning, match="rows on average") as said:
        sj.fit("life ~ x + strata(pair)", FRAME.assign(pair=np.arange(N) // 2), num_draws=20)
    assert {each.filename for each in said} == {__file__}


def test_a_column_from_which_the_start_is_computed_is_no_entry():
    scaled = result("Surv(start / 365, stop / 365, event) ~ x")
    with pytest.raises(ValueError, match="start is start / 365, so the column 'start' is not in"):
        scaled.cdf(FRAME, entry="start")
    found = scaled.cdf(FRAME, entry=FRAME["start"] / 365)
    expected = result("Surv(start, stop, event) ~ x").cdf(FRAME, entry="start")
    np.testing.assert_allclose(found, expected, atol=0.01)


def test_masses_in_one_stratum_are_not_ranked_against_densities():
    frame = FRAME.assign(life=np.where(SITE == 0, LIFE.round(1), LIFE))
    fits = {
        each: sj.fit(f"life ~ x + {each}", frame, num_draws=50) for each in ("site", "strata(site)")
    }
    with pytest.warns(sj.FitWarning, match="cannot be compared.*steps: none, 0.1"):
        sj.compare(fits, folds=2)

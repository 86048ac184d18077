"""Smooth terms, group effects and a spread in formulas."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import sebr_jax as sj
from sebr_jax.core.tracing import in_float64

DRAWS = 100
ROWS, CLINICS = 360, 18
EFFECTS = np.random.default_rng(1).normal(size=CLINICS)


def make_frame():
    rng, clinic = np.random.default_rng(0), np.arange(ROWS) % CLINICS
    frame = pd.DataFrame(
        {
            "treated": rng.integers(2, size=ROWS),
            "age": rng.uniform(20, 80, ROWS),
            "days": rng.normal(size=ROWS),
            "sex": rng.choice(["f", "m"], ROWS),
            "clinic": [f"c{each:02}" for each in clinic],
            "ward": rng.integers(2, size=ROWS),
        }
    )
    curve = np.where(frame.sex == "f", 1, -1) * np.sin(frame.age / 8)
    noise = np.exp(0.5 * frame.treated) * rng.normal(size=ROWS)
    return frame.assign(cost=np.exp((frame.treated + curve + EFFECTS[clinic] + noise) / 2))


FRAME = make_frame()


def fit(formula, frame=FRAME, **options):
    return sj.fit(formula, frame, num_draws=DRAWS, **options)


@pytest.fixture(scope="module")
def result():
    return fit("cost ~ treated + s(age, by=sex) + (1 | clinic)", spread="treated + s(age)")


def test_a_formula_is_the_array_call():
    found = fit("cost ~ s(age, k=8) + treated + (days | clinic)", spread="treated + s(age)")
    X = FRAME[["treated", "age", "days"]].assign(clinic=np.arange(ROWS) % CLINICS)
    terms = {
        "linear": ["treated"],
        "smooth": [sj.Smooth("age", k=8)],
        "groups": [sj.Group("clinic", slopes=["days"])],
        "spread": ["treated", sj.Smooth("age")],
    }
    direct = in_float64(sj.sbam, 0, X, FRAME.cost, num_draws=DRAWS, **terms)
    assert (found.model, found.coefficient_names) == ("sbam", ["treated"])
    np.testing.assert_allclose(found.theta, direct.theta)
    np.testing.assert_allclose(found.cdf(FRAME[:9]), in_float64(direct.cdf, X[:9], FRAME.cost[:9]))
    np.testing.assert_array_equal(fit(found.formula).theta, found.theta)


def test_the_summary_has_a_block_for_each_kind_of_term(result):
    summary = result.summary()
    assert list(summary.index) == ["treated", "sex[T.m]"]
    assert list(summary.blocks["Smooth terms"].index) == ["s(age):sex[f]", "s(age):sex[m]"]
    assert summary.blocks["Smooth terms"].edf.min() > 3
    assert summary.blocks["Smooth terms of the spread"].edf.max() < 3
    sd, spread = summary.blocks["Group sds"].iloc[0], summary.blocks["Spread"].loc["treated"]
    assert sd.levels == CLINICS and abs(sd["mean"] - EFFECTS.std() / np.exp(0.25)) < 3 * sd.sd
    assert abs(spread["mean"] - 0.5) < 3 * spread.sd
    assert all(title in repr(result) and title in result._repr_html_() for title in summary.blocks)


def test_group_effects_are_listed_by_label(result):
    table = result.group_effects("clinic")
    assert list(table.index) == sorted(set(FRAME.clinic))
    assert np.corrcoef(table["mean"], EFFECTS)[0, 1] > 0.85
    with pytest.raises(ValueError, match="clinic"):
        result.group_effects("ward")


@pytest.mark.parametrize(
    ("right", "parameters"),
    [
        ("(1 | clinic/ward)", ["clinic sd(Intercept)", "clinic:ward sd(Intercept)"]),
        ("(0 + days | clinic)", ["clinic sd(days)"]),
        ("days + (days || clinic)", ["clinic sd(Intercept)", "clinic sd(days)"]),
        (
            "(sex | ward)",
            ["ward sd(Intercept)", "ward sd(sex[T.m])", "ward cor(Intercept, sex[T.m])"],
        ),
    ],
)
def test_group_terms_read_as_in_lme4(right, parameters):
    table = fit(f"cost ~ {right}").summary().blocks["Group sds"]
    assert [" ".join(each) for each in table.index] == parameters


def test_a_response_with_levels_keeps_its_terms():
    found = fit("I(cost > 1) ~ treated + s(age) + (1 | clinic)")
    assert found.theta.shape == (DRAWS, 1)
    chances = found.probabilities(FRAME).iloc[:, 1].groupby(FRAME.clinic).mean()
    assert np.corrcoef(chances, EFFECTS)[0, 1] > 0.7


def test_a_dot_leaves_out_smooth_and_grouping_columns():
    found = fit("cost ~ . - ward + s(np.log(age)) + (1 | clinic)")
    assert found.coefficient_names == ["treated", "days", "sex[T.m]"]


def test_an_unseen_label_is_a_new_group(result):
    new = FRAME.iloc[[0] * 4].assign(clinic=["c00", "x", "x", "y"])
    known, first, again, other = result._new_rows(new, with_response=False).X[
        :, result._options["groups"][0].column
    ]
    assert known == 0 and first == again != other and min(first, other) >= CLINICS
    known, first, again, _ = result.cdf(new)
    assert first == again != known
    with pytest.warns(sj.FitWarning, match="No label of column 'clinic' was fitted"):
        alone = result.predict(new[3:])
    pd.testing.assert_frame_equal(result.predict(new)[3:], alone)


def test_effects_leave_out_a_grouping_factor_unless_asked(result):
    table = result.effects(of="median", data=FRAME[:20])
    assert set(table.index.get_level_values("covariate")) == {"treated", "age", "sex"}
    assert len(result.effect("clinic", of="median", data=FRAME[:2])) == CLINICS - 1


def test_a_level_of_zero_weight_is_unseen():
    found = fit("cost ~ treated + (1 | clinic)", weights=(FRAME.clinic != "c03") * 1)
    assert "c03" not in found.group_effects().index
    assert found.predict(FRAME[2:4]).notna().all(axis=None)


@pytest.mark.slow
def test_effects_and_cross_validation_go_through_the_terms(result):
    effect = result.effect("treated", values=(0, 1), of="median").iloc[0]
    medians = [result.quantile(FRAME.assign(treated=each), 0.5).mean().iloc[0] for each in (0, 1)]
    assert effect.lower < medians[1] - medians[0] < effect.upper
    mean = result.effect("treated", values=(0, 1)).iloc[0]
    means = [result.predict(FRAME.assign(treated=each))["mean"].mean() for each in (0, 1)]
    assert mean.estimate == pytest.approx(means[1] - means[0], rel=0.05)
    ranking = sj.compare({"linear": fit("cost ~ treated + age"), "additive": result}, folds=3)
    assert ranking.index[0] == "additive"


def test_saving_and_arviz(result, tmp_path):
    result.save(tmp_path / "fit")
    loaded, new = sj.load(tmp_path / "fit"), FRAME[:2].assign(clinic=["c05", "new"])
    pd.testing.assert_frame_equal(loaded.predict(new), result.predict(new))
    assert repr(loaded) == repr(result)
    posterior = result.to_arviz().posterior
    means = posterior["clinic_effects"].mean(("chain", "draw")).to_numpy()[:, 0]
    np.testing.assert_allclose(means, result.group_effects()["mean"])
    assert {"delta", "group_sd", "s(age):sex[f]", "spread_s(age)"} <= set(posterior.data_vars)


def test_plots_draw_the_curves_and_the_effects(result):
    mean, spread = result.plot("terms")
    women, men = (line for line in mean.lines if line.get_label().startswith("sex"))
    for number, line in enumerate([women, men]):
        draws = in_float64(result.posterior.curve, number, line.get_xdata())
        np.testing.assert_allclose(line.get_ydata(), draws.mean(axis=0))
    assert women.get_ydata() @ np.sin(women.get_xdata() / 8) > 0
    assert men.get_ydata() @ np.sin(men.get_xdata() / 8) < 0
    assert "noise" in spread.get_ylabel()
    (panel,) = result.plot("groups")
    ordered = result.group_effects().sort_values("mean")
    np.testing.assert_allclose(panel.lines[0].get_xdata(), ordered["mean"])
    assert [each.get_text() for each in panel.get_yticklabels()] == list(ordered.index)
    plt.close("all")


def test_each_group_of_rows_can_have_its_own_additive_fit():
    fits = fit("cost ~ s(age) + (1 | clinic)", by="sex", progress=False)
    assert list(fits.summary().blocks["Smooth terms"].index) == [("f", "s(age)"), ("m", "s(age)")]


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("s(age)", {"model": "sblm"}, "sblm cannot take.*'sbam'"),
        ("age + (1 | clinic)", {"model": "sbgp"}, "sbgp cannot take.*'sbam'"),
        ("age", {"model": "sbqr", "spread": "age"}, "sbqr cannot take.*'sbam'"),
        ("s(age)", {"psi": 3}, "no option 'psi'"),
        ("age", {"model": "sbam", "smooth": [0]}, "for arrays"),
        ("s(age + days)", {}, "one column or one function"),
        ("treated:s(age)", {}, "by=factor"),
        ("s(sex)", {}, "needs one column of numbers"),
        ("age + s(age)", {}, "collinear"),
        ("s(age) + days | treated", {}, "a bar belongs in brackets"),
        ("(0 + sex | clinic)", {}, "only with the intercept"),
        ("(1 | site)", {}, "'site' has one level"),
        ("(1 | id)", {}, "'id' has one row in every level"),
        ("(1 | clinik)", {}, "Did you mean 'clinic'"),
        ("age", {"spread": "(1 | clinic)"}, "cannot have group effects"),
        ("age", {"spread": ["age"]}, "as text"),
        ("age", {"spread": "1"}, "spread has no term"),
    ],
)
def test_errors_name_the_cause(right, options, message):
    with pytest.raises(ValueError, match=message):
        fit(f"cost ~ {right}", FRAME.assign(site="a", id=range(ROWS)), **options)


@pytest.mark.parametrize(
    ("terms", "num_slopes"),
    [
        ("s(age, by=sex) + C(sex)", 1),
        ("s(age, by=C(sex)) + C(sex, Sum)", 1),
        ("s(age, by=I(days > 0)) + days", 2),
    ],
)
def test_each_curve_gets_one_height(terms, num_slopes):
    result = sj.fit(f"cost ~ {terms}", make_frame(), num_draws=DRAWS)
    assert len(result.coefficient_names) == num_slopes


def test_a_term_that_joins_levels_does_not_stand_for_their_heights():
    frame = make_frame().assign(site=np.resize(["p", "q", "r"], ROWS))
    with pytest.raises(ValueError, match="collinear"):
        sj.fit("cost ~ s(age, by=site) + I(site == 'p')", frame, num_draws=DRAWS)


def test_a_fold_may_lack_a_level_of_the_spread():
    frame = make_frame()[:120]
    frame = frame.assign(rare=frame.sex.where(frame.index > 0, "x"))
    with pytest.warns(sj.FitWarning):
        held_out = sj.fit("cost ~ age", frame, spread="rare", num_draws=DRAWS).cross_validate(2)
    assert np.isfinite(held_out.rows.log_score).all()

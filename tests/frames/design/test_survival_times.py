"""The times and events of `Surv`, as users hold them, and the advice for what R's users write."""

import re

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.survfunc import SurvfuncRight

import sebr_jax as sj
from sebr_jax.core.sizing import local_limits
from sebr_jax.frames.groups import batches


def patients(n=240):
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    life, follow_up = np.exp(1 + 0.5 * x + 0.7 * rng.normal(size=n)), rng.uniform(1, 6, n)
    frame = pd.DataFrame({"x": x, "time": np.minimum(life, follow_up), "dead": life <= follow_up})
    return frame.assign(vital=np.where(frame.dead, "Dead", "Alive"), site=np.arange(n) % 4)


FRAME = patients()


def fit(formula="Surv(time, dead) ~ x", frame=FRAME, **options):
    return sj.fit(formula, frame, num_draws=100, **options)


@pytest.fixture(scope="module")
def result():
    return fit()


@pytest.mark.parametrize("unit", [3, 0.3, 1 / 12, 30.4375, np.pi])
@pytest.mark.parametrize("visits", [[1, 2, 3, 4, 5, 6], [1, 3, 4, 6, 9]])
@pytest.mark.parametrize("leave_between_visits", [False, True])
def test_visit_times_give_the_same_curve_in_any_unit(leave_between_visits, visits, unit):
    frame = patients(1500)
    at_a_visit = frame.dead | (not leave_between_visits)
    frame.loc[at_a_visit, "time"] = np.take(visits, np.searchsorted(visits, frame.time[at_a_visit]))
    grid = pd.DataFrame({"x": 0.0, "time": np.arange(1, 13) / 2})
    expected = fit(frame=frame).cdf(grid)
    found = fit(frame=frame.assign(time=frame.time * unit)).cdf(grid.assign(time=grid.time * unit))
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_a_grid_of_visits_is_saved_refitted_and_kept_in_each_group(tmp_path, monkeypatch):
    frame = FRAME.assign(time=3 * np.ceil(FRAME.time))
    fit(frame=frame).save(tmp_path / "fit")
    result = sj.load(tmp_path / "fit")
    assert (result.sample(frame[:5]) % 3 == 0).all()
    in_visits = fit(frame=frame.assign(time=frame.time / 3))
    scores = [each.cross_validate(2).rows.log_score for each in (result, in_visits)]
    np.testing.assert_allclose(*scores, atol=1e-6)
    monkeypatch.setattr(batches, "_batch_limits", local_limits)
    assert (fit(frame=frame, by="site", progress=False).sample(frame[:8]) % 3 == 0).all()


def test_negative_times_are_named_unless_they_are_logarithms():
    frame = FRAME.copy()
    frame.loc[[7, 31], "time"] *= -1
    with pytest.warns(sj.FitWarning, match=r"time is negative in 2 of 240 rows: \[7, 31\]"):
        fit(frame=frame)
    np.testing.assert_allclose(fit("Surv(log(time), dead) ~ x").theta, fit().theta, atol=1e-6)


def test_an_event_that_no_row_has_warns_with_the_nearest():
    with pytest.warns(sj.FitWarning, match="'alive', but no row .* Did you mean 'Alive'"):
        fit("Surv(time, vital != 'alive') ~ x")


def test_a_chance_at_a_time_needs_no_event(result):
    rows = FRAME[:9]
    for frame in (rows[["x", "time"]], rows.assign(dead=np.nan)):
        np.testing.assert_array_equal(result.cdf(frame), result.cdf(rows))
        np.testing.assert_allclose(result.cdf(frame, per_draw=True).mean(axis=0), result.cdf(rows))
    with pytest.warns(sj.FitWarning, match="no column 'dead', so each row is scored as an event"):
        density = result.log_prob(rows[["x", "time"]])
    np.testing.assert_allclose(density, result.log_prob(rows.assign(dead=True)))


@pytest.mark.parametrize("time", ["span", "stop - start"])
def test_a_limit_may_be_a_duration(time, result):
    span, start = pd.to_timedelta(FRAME.time, unit="D"), pd.Timestamp("2020-01-01")
    timed = fit(f"Surv({time}, dead) ~ x", FRAME.assign(span=span, start=start, stop=start + span))
    for name in ("above", "restricted_mean"):
        found = timed.effect("x", of=(name, pd.Timedelta(hours=60)))
        np.testing.assert_allclose(found, result.effect("x", of=(name, 2.5)), rtol=1e-5)
    np.testing.assert_array_equal(timed.g(pd.to_timedelta([1, 2], unit="D")), timed.g([1, 2]))
    with pytest.raises(ValueError, match="is a duration, but time is a number"):
        result.effect("x", of=("above", pd.Timedelta(days=2)))


def test_effects_warn_once_of_the_tail():
    with pytest.warns(sj.FitWarning, match="assumed tail") as caught:
        fit("Surv(time, dead) ~ x + C(site)").effects()
    assert len(caught) == 1


def test_the_null_model_has_kaplan_meiers_curve():
    plain, at = SurvfuncRight(FRAME.time, FRAME.dead), [20, 50, 80]
    found = 1 - fit("Surv(time, dead) ~ 1").cdf({"time": plain.surv_times[at]})
    np.testing.assert_array_less(np.abs(found - plain.surv_prob[at]), plain.surv_prob_se[at])


@pytest.mark.parametrize(
    ("formula", "wrong", "advice"),
    [
        ("{} ~ x", "Surv(time, `is dead`)", "Surv(time, `is dead` == 'Dead')"),
        ("{} ~ x", "Surv(time, event=vital)", "Surv(time, vital == 'Dead')"),
        ("{} ~ x", "cbind(time, stop)", "I(time / (time + stop))"),
        ("Surv(time, dead) ~ {}", "x + strat(site)", "x + strata(site)"),
        ("Surv(time, dead) ~ x + {}", "factor(site)", "C(site)"),
        ("Surv(time, dead) ~ x + {}", "cluster(site)", "(1 | site)"),
    ],
)
def test_the_advice_for_a_refused_term_works(formula, wrong, advice):
    frame = FRAME.assign(start=1, stop=FRAME.time + 1, event=FRAME.dead, **{"is dead": FRAME.vital})
    with pytest.raises(ValueError, match=re.escape(advice)):
        fit(formula.format(wrong), frame)
    # The true slope of x is 0.5 / 0.7, and its posterior sd is under 0.1.
    assert abs(fit(formula.format(advice), frame).summary().loc["x", "mean"] - 0.71) < 0.3


def test_an_event_may_be_a_category_of_truth_values(result):
    found = fit(frame=FRAME.astype({"dead": "category"}))
    np.testing.assert_array_equal(found.log_prob(FRAME), result.log_prob(FRAME))

"""Cyclic curves, surfaces, varying coefficients and departures in formulas."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import sebr_jax as sj
from sebr_jax.core.tracing import in_float64

ROWS, DRAWS = 400, 100
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.uniform(-1, 1, (ROWS, 4)), columns=["x", "z", "t", "dose"])
FRAME = FRAME.assign(hour=RNG.integers(24, size=ROWS), f=RNG.choice(["a", "b", "c"], ROWS))
FRAME["y"] = FRAME.eval("cos(hour / 3.82) + 3 * x * z + (2 + 2 * t) * dose + (f == 'a') * 2 * t")
FRAME["y"] += RNG.normal(size=ROWS)
TERMS = "s(hour, period=24) + s(x, z, k=(5, 4)) + s(t, by=dose) + s(t, by=f) + s(t)"
LEVELS = ["s(t):f[a]", "s(t):f[b]", "s(t):f[c]"]
NAMES = ["s(hour, period=24)", "s(x, z)", "s(t):dose", *LEVELS, "s(t)"]


def fit(right, frame=FRAME, **options):
    return sj.fit(f"y ~ {right}", frame, num_draws=DRAWS, **options)


@pytest.fixture(scope="module")
def result():
    return fit(TERMS)


def test_a_formula_is_the_array_call(result):
    X = FRAME[["dose", "hour", "x", "z", "t"]].join(pd.get_dummies(FRAME.f, dtype=float))
    smooth = [sj.Smooth("hour", period=24), sj.Smooth(("x", "z"), k=(5, 4))]
    smooth += [sj.Smooth("t", by="dose"), *(sj.Smooth("t", by=f, among=[*"abc"]) for f in "abc")]
    direct = in_float64(sj.sbam, 0, X, FRAME.y, smooth=[*smooth, "t"], num_draws=DRAWS)
    assert result.coefficient_names == ["dose", "f[T.b]", "f[T.c]"]
    np.testing.assert_allclose(result.theta, direct.theta, atol=1e-8)
    edf = result.summary().blocks["Smooth terms"].edf
    assert list(edf.index) == NAMES
    np.testing.assert_allclose(edf, direct.edf)


def test_te_is_s():
    np.testing.assert_array_equal(fit("te(x, z)").posterior.edf, fit("s(x, z)").posterior.edf)


@pytest.mark.parametrize(
    ("right", "slopes"),
    [
        ("dose + s(t, by=dose)", ["dose"]),
        ("s(dose) + s(t, by=dose)", []),
        ("s(dose, period=2) + s(t, by=dose)", ["dose"]),
        ("s(t, by=dose) + s(x, by=dose)", ["dose"]),
        ("s(hour) + s(hour, period=24) + s(hour, period=12)", []),
        ("s(x) + s(z) + s(x, z, k=4) + s(x, z, k=4, by=f)", ["f[T.b]", "f[T.c]"]),
    ],
)
def test_each_slope_is_in_the_model_once(right, slopes):
    assert fit(right).coefficient_names == slopes


def test_an_effect_follows_the_varying_slope(result):
    for t in (-0.8, 0.8):
        effect = result.effect("dose", (0, 0.5), of="median", data=FRAME[:30].assign(t=t)).iloc[0]
        # The interval is four posterior sds long.
        assert abs(effect.estimate - (1 + t)) < effect.upper - effect.lower < 0.8


def test_cross_validation_prefers_them(result):
    plain = fit("s(hour) + s(x) + s(z) + s(t) + dose + f")
    assert sj.compare({"plain": plain, "terms": result}, folds=2).index[0] == "terms"


def test_saving_and_arviz(result, tmp_path):
    result.save(tmp_path / "fit")
    loaded = sj.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.predict(FRAME[:3]), result.predict(FRAME[:3]))
    assert repr(loaded) == repr(result)
    means = loaded.to_arviz().posterior.mean(("chain", "draw"))
    surface, slope = means["s(x, z)"], means["s(t):dose"]
    corner = [[surface["s(x, z)_x"][0], surface["s(x, z)_z"][-1]]]
    assert surface[0, -1] == pytest.approx(result.posterior.curve(1, np.array(corner)).mean())
    assert abs(slope.mean() - result.theta[:, 0].mean()) < 0.2
    at = means[f"{LEVELS[1]}_at"].to_numpy()
    np.testing.assert_allclose(means[LEVELS[1]], in_float64(result.posterior.curve, 4, at).mean(0))


def test_plots(result):
    cyclic, surface, slope, departures, common = result.plot("terms")
    hours, heights = cyclic.lines[0].get_data()
    assert (hours[0], hours[-1]) == (0, 24) and heights[0] == pytest.approx(heights[-1])
    assert (surface.get_xlabel(), surface.get_ylabel()) == ("x", "z")
    t, drawn = slope.lines[0].get_data()
    draws = in_float64(result.posterior.curve, 2, t) + result.theta[:, :1]
    np.testing.assert_allclose(drawn, draws.mean(axis=0))
    assert [each.get_text() for each in departures.get_legend().texts] == ["f[a]", "f[b]", "f[c]"]
    assert common.get_legend() is None
    plt.close("all")


def test_a_surface_is_drawn_the_right_way_round():
    frame = FRAME.assign(y=5 * FRAME.x + RNG.normal(size=ROWS))
    (panel,) = fit("s(x, z)", frame).plot("terms")
    highest = [each for each in panel.collections[0].get_paths() if len(each)][-1]
    assert highest.vertices[:, 0].min() > 0.5
    plt.close("all")


def test_the_spread_takes_a_varying_coefficient():
    noise = np.exp(FRAME.t * FRAME.dose) * np.random.default_rng(1).normal(size=ROWS)
    found = fit("x", FRAME.assign(y=FRAME.x + noise), spread="s(t, by=dose)")
    at = found.to_arviz().posterior["spread_s(t):dose"][0]
    error = at.mean("draw") - at["spread_s(t):dose_at"]
    assert (abs(error) < 4 * at.std("draw")).all() and at.std("draw").mean() < 0.2


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("s(x, z, t)", "one variable or two"),
        ("s(x, bs='cc')", "period=24"),
        ("s(hour, period=dose)", "plain numbers"),
        ("s(hour, period={24})", "plain numbers"),
        ("s(hour, period=-24)", "period must be"),
        ("s(hour, x, period=24)", "one for each column"),
        ("s(x, x)", "same variable twice"),
        ("s(x) + s(x)", "twice"),
        ("s(x, f)", "by=factor"),
        ("x + s(x, z)", r"'x' and 'x in s\(x, z\)'.*collinear"),
        ("s(x) + s(x, by=I(t > 0.995))", "fewer than 5 rows"),
        ("t:te(x, z)", "added on its own"),
        ("s(x) + ti(x, z)", r"written s\(x, z\)"),
    ],
)
def test_errors_name_the_cause(right, message):
    with pytest.raises(ValueError, match=message):
        fit(right)


def test_cc_without_bounds_says_which_period_it_takes():
    with pytest.warns(sj.FitWarning, match="period of 23"):
        fit("cc(hour, df=4)")
    fit("cc(hour, df=4, lower_bound=0, upper_bound=24)").predict(FRAME[:2])

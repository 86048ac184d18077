import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest

import sebr_jax as sj

rng = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {"x": rng.normal(size=60), "ward": np.resize(["a", "b"], 60), "w": rng.integers(1, 4, 60)},
    index=[f"r{i}" for i in range(60)],
)
FRAME["y"] = np.exp(FRAME.x + rng.normal(size=60))
X = np.c_[FRAME.x, FRAME.ward == "b"]


def fit(formula="y ~ x + ward", frame=FRAME, **options):
    return sj.fit(formula, frame, num_draws=100, **options)


@pytest.mark.parametrize("argument", ["weights", "sampling_weights"])
def test_a_column_or_an_array_gives_the_samplers_draws(argument, x64):
    expected = sj.sblm(0, X, FRAME.y, num_draws=100, **{argument: FRAME.w}).theta
    polars = pl.DataFrame(FRAME.to_dict("list"))
    cases = [
        (FRAME, "w"),
        (FRAME, FRAME.w),
        (FRAME.drop(columns="w"), list(FRAME.w)),
        (polars, "w"),
    ]
    for frame, given in cases:
        result = fit("y ~ .", frame, **{argument: given})
        np.testing.assert_allclose(result.theta, expected, atol=1e-10)
    kind = "Frequency" if argument == "weights" else "Sampling"
    assert f"{kind} weights: w (total {FRAME.w.sum()})" in repr(result)


@pytest.mark.parametrize("formula", ["y ~ bs(x, df=4) + ward", "log(y) ~ scale(x) + C(ward)"])
def test_a_row_of_weight_zero_is_absent_whatever_it_holds(formula):
    junk = {
        "x": [np.nan, 1e9, "n/a", np.inf],
        "ward": ["a", "zz", None, 3],
        "y": [1, -5, np.nan, 2],
    }
    padded = pd.concat([pd.DataFrame(junk).assign(w=0), FRAME])
    result, clean = fit(formula, padded, weights="w"), fit(formula, weights="w")
    np.testing.assert_array_equal(result.theta, clean.theta)
    assert repr(result) == repr(clean)
    assert (result.num_rows, result.num_dropped) == (60, 0)


def test_weights_follow_their_rows_when_others_are_dropped():
    holed = FRAME.assign(x=FRAME.x.mask(np.arange(60) < 3)).set_axis([0] * 60)
    with pytest.warns(sj.FitWarning, match="Dropped 3 of 60"):
        result = fit(frame=holed, weights="w")
    np.testing.assert_array_equal(result.theta, fit(frame=FRAME[3:], weights="w").theta)


@pytest.mark.parametrize(
    ("value", "message"), [(-1, "is -1"), (np.nan, "is missing"), (np.inf, "is inf(inite)?")]
)
def test_a_bad_weight_is_named_by_its_rows_label(value, message):
    bad = FRAME.assign(w=FRAME.w.astype(float).mask(FRAME.index == "r7", value))
    for given in ("w", bad.w.to_numpy()):
        with pytest.raises(ValueError, match=f"{message} in row r7"):
            fit(frame=bad, weights=given)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": np.zeros(60)}, "zero in every row, from row r0"),
        ({"weights": np.ones(5)}, "5 rows but the frame has 60"),
        ({"weights": "ward"}, "should hold numbers"),
        ({"weights": "W"}, "Did you mean 'w'"),
        ({"weights": "w", "sampling_weights": "w"}, "not both"),
        ({"sampling_weights": "w", "model": "sbsm"}, "sbsm takes no sampling_weights; use sblm"),
    ],
)
def test_other_bad_weights_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)


def test_a_file_holds_what_a_refit_needs(tmp_path, x64):
    fit(weights="w", seed=jax.random.key(5), support=np.array([0, np.inf])).save(tmp_path / "fit")
    loaded = sj.load(tmp_path / "fit")
    rows = loaded._training_rows()
    again = sj.sblm(loaded._seed, rows.X, rows.y, weights=loaded._weights.values, **loaded._options)
    np.testing.assert_allclose(again.theta, loaded.theta, atol=1e-10)
    assert loaded._seed == 5
    assert loaded._options == {"num_draws": 100, "support": [0, np.inf]}
    assert "Frequency weights: w" in repr(loaded)


def test_plots_and_exports_count_each_row_by_its_weight():
    result = fit(weights="w")
    values, heights = result.plot("ecdf").lines[-1].get_data()
    repeated = np.repeat(FRAME.y.to_numpy(), FRAME.w)
    np.testing.assert_allclose(heights[1:], (repeated <= values[1:, None]).mean(axis=1))
    bars = [each.get_height() for each in result.plot("pit").patches]
    expected = np.histogram(np.repeat(result.cdf(FRAME), FRAME.w), 10, (0, 1), density=True)[0]
    np.testing.assert_allclose(bars, expected)
    plt.close("all")
    np.testing.assert_array_equal(result.to_arviz().constant_data["weights"], FRAME.w)


def test_plots_weight_a_frame_that_has_the_weight_column():
    result, absent = fit(weights="w"), FRAME[:1].assign(w=0, ward="never seen")
    frame = pd.concat([absent, FRAME])
    for kind, options in {"ecdf": {}, "survival": {"by": "ward"}}.items():
        own, passed = (result.plot(kind, X=X, **options).lines[-1] for X in (None, frame))
        np.testing.assert_array_equal(passed.get_xydata(), own.get_xydata())
    with pytest.warns(sj.FitWarning, match="by and the frame have the same index labels"):
        result.plot("survival", by=FRAME.ward[::-1])
    plt.close("all")

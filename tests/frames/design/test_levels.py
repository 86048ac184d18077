"""Responses that are ordered labels."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import sebr_jax as sj
from tests.frames.designs import learn, response, trial
from tests.support import short_chains

LABELS = ["low", "mid", "high"]
NUMBERS = trial()
CODES = np.digitize(NUMBERS["y"], [-0.5, 0.8])
TEXT = np.array(LABELS, object)[CODES]
IS_HIGH = CODES == 2


def ordered(codes, labels=LABELS):
    return NUMBERS.assign(y=pd.Categorical.from_codes(codes, labels, ordered=True))


FRAME = ordered(CODES)


def fit(frame=FRAME, left="y", **options):
    return sj.fit(f"{left} ~ a + b", frame, num_draws=400, **options)


@pytest.fixture(scope="module")
def result():
    return fit()


@pytest.mark.parametrize(
    ("left", "column", "labels", "codes"),
    [
        ("y", FRAME["y"], LABELS, CODES),
        ("C(y)", FRAME["y"], LABELS, CODES),
        ("y", pl.Series(TEXT.tolist(), dtype=pl.Enum(LABELS)), LABELS, CODES),
        ("C(y, levels=['low', 'mid', 'high'])", TEXT, LABELS, CODES),
        ("y", ordered(CODES, [3, 2, 1])["y"], [3, 2, 1], CODES),
        ("C(y)", 10 * CODES, [0, 10, 20], CODES),
        ("y", np.where(IS_HIGH, "Yes", "no"), ["no", "Yes"], IS_HIGH),
        ("y", pd.Categorical.from_codes(1 * IS_HIGH, ["well", "ill"]), ["well", "ill"], IS_HIGH),
        ("y", IS_HIGH, [False, True], IS_HIGH),
        ("y", pd.array(IS_HIGH, "boolean"), [False, True], IS_HIGH),
        ("y", pl.Series(IS_HIGH), [False, True], IS_HIGH),
        ("I(y == 'high')", TEXT, [False, True], IS_HIGH),
        ("I(y >= 'mid')", FRAME["y"], [False, True], CODES > 0),
        ("I(y > 0.8)", NUMBERS["y"], [False, True], IS_HIGH),
    ],
)
def test_levels_are_coded_in_their_order(left, column, labels, codes):
    maker = pl.DataFrame if isinstance(column, pl.Series) else pd.DataFrame
    frame = maker({"y": column, "a": NUMBERS["a"].to_numpy()})
    learned = learn(f"{left} ~ a", frame)
    assert repr(learned.response_levels.labels) == repr(labels)
    np.testing.assert_array_equal(response(learned, frame), codes)


@pytest.mark.parametrize(("left", "codes"), [("y", CODES), ("I(y > 'low')", CODES > 0)])
def test_new_rows_follow_the_fitted_order(left, codes):
    learned = learn(f"{left} ~ a", FRAME)
    for column in (TEXT, pd.Categorical(TEXT, LABELS[::-1], ordered=True)):
        np.testing.assert_array_equal(response(learned, {"y": column}), codes)
    with pytest.raises(ValueError, match="'y' has the category 'top'"):
        response(learned, {"y": "top"})


@pytest.mark.parametrize("column", [CODES, 1 * IS_HIGH, pd.Categorical(CODES)])
def test_numbers_stay_numbers(column):
    assert learn("y ~ a", NUMBERS.assign(y=column)).response_levels is None


@pytest.mark.parametrize(
    ("left", "column", "message"),
    [
        ("y", TEXT, r"no declared order.*ordered=True.*I\(y == 'high'\)"),
        ("C(y)", pd.Categorical(TEXT), "no declared order"),
        ("y", "low", "always 'low'"),
        ("I(y > 99)", CODES, "always False"),
        ("poly(y, 2)", NUMBERS["y"], "one column"),
    ],
)
def test_refusals_say_what_to_do(left, column, message):
    with pytest.raises(ValueError, match=message):
        learn(f"{left} ~ a", NUMBERS.assign(y=column))


def test_it_agrees_with_an_ordered_probit(result):
    probit = OrderedModel(CODES, NUMBERS[["a", "b"]], distr="probit").fit(method="bfgs", disp=False)
    # Two estimators of one model on the same rows differ by less than either's standard error.
    np.testing.assert_array_less(
        np.abs(result.theta.mean(axis=0) - probit.params[:2]), probit.bse[:2]
    )
    chances = result.probabilities(FRAME)
    assert list(chances) == LABELS
    assert np.abs(chances - np.asarray(probit.predict())).mean(axis=None) < 0.5 / len(FRAME) ** 0.5


def test_only_the_declared_order_matters(result):
    backwards = fit(ordered(CODES, [3, 2, 1]))
    np.testing.assert_array_equal(backwards.theta, result.theta)
    np.testing.assert_allclose(
        backwards.predict(FRAME)["mean"], result.probabilities(FRAME) @ np.array([3, 2, 1])
    )


def assert_one_law(result, frame):
    chances = result.probabilities(frame)
    labels, table = np.array(chances.columns, object), chances.to_numpy()
    assert table.min() >= 0
    np.testing.assert_allclose(table.sum(axis=1), 1)
    own = np.arange(len(frame)), frame["y"].cat.codes
    np.testing.assert_allclose(result.cdf(frame), table.cumsum(axis=1)[own])
    np.testing.assert_allclose(np.exp(result.log_prob(frame)), table[own])
    predicted = result.predict(frame, level=0.8)
    assert predicted["mode"].tolist() == chances.idxmax(axis=1).tolist()
    for name, q in {"lower": 0.1, "median": 0.5, "upper": 0.9}.items():
        assert (
            predicted[name].tolist() == labels[(table.cumsum(axis=1) >= q).argmax(axis=1)].tolist()
        )
    assert result.quantile(frame, 0.9)[0.9].equals(predicted["upper"])
    draws = result.sample(frame)
    assert set(draws.ravel()) <= set(frame["y"])
    for label, share in chances.mean().items():
        assert abs(np.mean(draws == label) - share) <= 4 * (share * (1 - share) / draws.size) ** 0.5
    return chances


def test_all_members_describe_one_law(result):
    shares = np.bincount(CODES) / len(CODES)
    np.testing.assert_allclose(
        assert_one_law(result, FRAME).mean(), shares, atol=0.5 / len(CODES) ** 0.5
    )
    assert "rough" not in repr(result)


@pytest.mark.parametrize("options", [{"method": "paper"}, {"model": "blm"}], ids=str)
def test_a_fit_without_atoms_is_rounded_and_says_so(options):
    rounded, numbers = fit(**options), fit(NUMBERS.assign(y=CODES), **options)
    chances = assert_one_law(rounded, FRAME)
    np.testing.assert_allclose(chances["low"], numbers.cdf(NUMBERS.assign(y=0.5)))
    assert "rough" in repr(rounded)


@pytest.mark.parametrize("cuts", [[1], [199], [100, 101], [100, 101, 102], [1, 2, 199]], ids=str)
def test_a_level_that_occurs_once_has_about_its_share(cuts):
    # With more noise, no line through the covariates parts the single row from the others.
    noisy = NUMBERS["y"] + 3 * np.random.default_rng(1).normal(size=len(NUMBERS))
    codes = np.digitize(stats.rankdata(noisy) - 1, cuts)
    frame = ordered(codes, list("ABCD")[: len(cuts) + 1])
    ratio = assert_one_law(fit(frame), frame).sum() / np.bincount(codes)
    assert ratio.between(0.4, 2.5).all()


def test_a_declared_level_that_no_row_has_gets_no_chance(result):
    frame = ordered(np.array([1, 3, 4])[CODES], ["none", "low", "fair", "mid", "high", "top"])
    with pytest.warns(sj.FitWarning, match=r"No row has y in \['none', 'fair', 'top'\]"):
        gaps = fit(frame)
    chances = assert_one_law(gaps, frame)
    np.testing.assert_allclose(chances[LABELS], result.probabilities(FRAME), atol=1e-6)
    assert (gaps.predict(frame)["median"] == frame["y"]).mean() > 0.5


def test_a_yes_or_no_response_is_the_fit_to_zeros_and_ones():
    truths, numbers = fit(left="I(y == 'high')"), fit(NUMBERS.assign(y=1.0 * IS_HIGH))
    np.testing.assert_array_equal(truths.theta, numbers.theta)
    chance = 1 - numbers.cdf(NUMBERS.assign(y=0))
    np.testing.assert_allclose(truths.probabilities(FRAME)[True], chance, atol=1e-6)
    np.testing.assert_allclose(truths.predict(FRAME)["mean"], chance, atol=1e-6)
    np.testing.assert_array_equal(truths.sample(FRAME), numbers.sample(FRAME) == 1, strict=True)
    np.testing.assert_allclose(numbers.probabilities(FRAME)[1], chance, atol=1e-6)
    with pytest.raises(ValueError, match="no levels"):
        fit(NUMBERS.assign(y=1.0 * IS_HIGH), y_type="count").probabilities(FRAME)


def test_missing_rows_give_no_label(result):
    holes = pd.concat([FRAME, FRAME[:1].assign(a=np.nan)])
    for table in (
        result.predict(holes),
        result.probabilities(holes),
        pd.DataFrame(result.sample(holes).T),
    ):
        np.testing.assert_array_equal(table.isna().mean(axis=1), [0] * 200 + [1])
    assert result.predict(holes[200:]).isna().all(axis=None)


def test_g_gives_the_thresholds(result):
    thresholds = result.g(LABELS)
    location = result.theta @ NUMBERS[["a", "b"]].to_numpy().T
    below = stats.norm.cdf(thresholds[:, :, None] - location[:, None]).mean(axis=0)
    np.testing.assert_allclose(below.T, result.probabilities(FRAME).cumsum(axis=1), atol=1e-9)
    assert (result.g_inv(thresholds[:, :2] + 0.01) == ["mid", "high"]).all()


@short_chains
def test_quantile_regression_gives_labels():
    predicted = sj.fit("y ~ a + b", FRAME, "sbqr", tau=[0.25, 0.75], num_draws=40).predict(FRAME)
    for tau in (0.25, 0.75):
        fitted, error = predicted[f"quantile_{tau}"], 3 * (tau * (1 - tau) / len(FRAME)) ** 0.5
        assert (FRAME["y"] < fitted).mean() - error < tau < (FRAME["y"] <= fitted).mean() + error


def test_the_levels_are_summarized_saved_and_exported(result, tmp_path):
    low, mid, high = np.bincount(CODES)
    assert f"low ({low}) < mid ({mid}) < high ({high})" in repr(result)
    result.save(tmp_path / "fit")
    for again in (sj.load(tmp_path / "fit"), pickle.loads(pickle.dumps(result))):
        pd.testing.assert_frame_equal(again.predict(FRAME), result.predict(FRAME))
        assert repr(again) == repr(result)
    exported = result.to_arviz()
    observed = exported.observed_data["y"]
    labels = np.array(observed.attrs["levels"])
    np.testing.assert_array_equal(labels[observed], TEXT)
    np.testing.assert_array_equal(
        labels[exported.posterior_predictive["y"][0]], result.sample(FRAME)
    )
    np.testing.assert_array_equal(exported.posterior["g"].sel(g_at="mid")[0], result.g("mid")[:, 0])


@pytest.mark.parametrize(
    ("kind", "axis"), [("transformation", "x"), ("curve", "y"), ("predictions", "y"), ("ecdf", "x")]
)
def test_plots_show_the_labels(kind, axis, result):
    ax = result.plot(kind)
    assert [each.get_text() for each in getattr(ax, f"get_{axis}ticklabels")()] == LABELS
    plt.close(ax.figure)


def test_the_pit_is_flat(result):
    ax = result.plot("pit", bins=4)
    np.testing.assert_allclose(
        [bar.get_height() for bar in ax.patches], 1, atol=4 * (3 / 200) ** 0.5
    )
    plt.close(ax.figure)

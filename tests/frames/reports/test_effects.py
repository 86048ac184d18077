"""Effects against the laws that made the data, and against sums worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import sebr_jax as sj

DRAWS = 100
NUM_ROWS = 600
FORMULA = "cost ~ treated * age + ward"


def location(frame):
    return 0.5 * frame.treated + 0.4 * frame.age * (1 + frame.treated) + 0.3 * (frame.ward == "b")


def simulate():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "treated": rng.random(NUM_ROWS) < 0.5,
            "age": rng.normal(size=NUM_ROWS).round(1),
            "ward": rng.choice(["a", "b", "c"], NUM_ROWS),
            "count": rng.integers(1, 4, NUM_ROWS),
        }
    )
    return frame.assign(cost=np.exp(location(frame) + 0.6 * rng.normal(size=NUM_ROWS)))


FRAME = simulate()


def fit(formula=FORMULA, frame=FRAME, **options):
    return sj.fit(formula, frame, num_draws=DRAWS, **options)


@pytest.fixture(scope="module")
def result():
    return fit()


def assert_near(table, truth):
    """Within 3.5 posterior sd, of which a 95% interval spans about four."""
    sd = (table["upper"] - table["lower"]) / 3.92
    assert (np.abs(table["estimate"] - truth) < 3.5 * sd).all(), (table, truth)
    assert (sd < 0.25 * np.abs(truth)).all()


TRUTHS = {
    "mean": lambda mu: np.exp(mu + 0.18),
    "median": np.exp,
    0.9: lambda mu: np.exp(mu + 0.6 * norm.ppf(0.9)),
    ("above", 2): lambda mu: norm.sf(np.log(2), mu, 0.6),
    ("restricted_mean", 2): lambda mu: (
        np.exp(mu + 0.18) * norm.cdf(np.log(2), mu + 0.36, 0.6) + 2 * norm.sf(np.log(2), mu, 0.6)
    ),
}


@pytest.mark.parametrize("of", TRUTHS, ids=str)
def test_effects_find_the_truth(result, of):
    before, after = (TRUTHS[of](location(FRAME.assign(treated=each))).mean() for each in (0, 1))
    assert_near(result.effect("treated", of=of), after - before)
    assert_near(result.effect("treated", (False, True), of=of, ratio=True), after / before)


def test_an_effect_is_a_weighted_average_of_predictions():
    weighted = fit(weights="count")
    before, after = (weighted.predict(FRAME.assign(age=each))["mean"] for each in (-1, 1))
    change = (after - before) * FRAME["count"]
    by_hand = change.groupby(FRAME.ward).sum() / FRAME["count"].groupby(FRAME.ward).sum()
    table = weighted.effect("age", (-1, 1), by="ward", robust=False)
    np.testing.assert_allclose(table.loc["1 vs -1", "estimate"][by_hand.index], by_hand)
    passed = weighted.effect("age", (-1, 1), by="ward", data=FRAME.drop(columns="age"))
    pd.testing.assert_frame_equal(passed, table)
    with pytest.warns(sj.FitWarning, match="count once each.*no column 'count'"):
        unweighted = weighted.effect("age", (-1, 1), data=FRAME.drop(columns="count"))
    np.testing.assert_allclose(unweighted["estimate"], (after - before).mean())


@pytest.mark.parametrize("argument", ["weights", "sampling_weights"])
def test_a_frame_is_weighted_within_the_cells_of_several_columns(argument):
    frame = FRAME.assign(region=np.resize(["n", "s", "e"], len(FRAME)))
    weighted = fit(**{argument: "count"})
    before, after = (weighted.predict(frame.assign(age=each))["mean"] for each in (-1, 1))
    sums = frame.assign(change=(after - before) * frame["count"]).groupby(["region", "ward"])
    by_hand = sums["change"].sum() / sums["count"].sum()
    absent = frame[:1].assign(count=0, ward="never seen", region="w")
    table = weighted.effect("age", (-1, 1), by=["region", "ward"], data=pd.concat([absent, frame]))
    assert table.index.names == ["contrast", "region", "ward"] and len(table) == len(by_hand)
    np.testing.assert_allclose(table["estimate"].droplevel(0)[by_hand.index], by_hand)


def test_weights_from_an_array_are_not_dropped_silently():
    weighted = fit(weights=FRAME["count"].to_numpy())
    with pytest.warns(sj.FitWarning, match="they came as an array"):
        weighted.effect("age", data=FRAME)


def test_rows_far_from_the_data_count_too(result):
    far = FRAME.head(4).assign(age=[0, 9, -9, 1])
    before, after = (result.predict(far.assign(treated=each))["mean"].mean() for each in (0, 1))
    # Far rows have a quadrature in each draw, and the predictive mean another over all draws.
    np.testing.assert_allclose(
        result.effect("treated", data=far)["estimate"], after - before, rtol=0.01
    )


@pytest.mark.slow
def test_many_rows_are_summed_as_few_are(result):
    many = FRAME.sample(12_000, replace=True, random_state=0)
    many["age"] = np.linspace(-2, 2, len(many))
    halves = [result.effect("treated", data=each)["estimate"] for each in (many[::2], many[1::2])]
    np.testing.assert_allclose(result.effect("treated", data=many)["estimate"], sum(halves) / 2)


def test_the_interval_is_that_of_the_draws(result):
    before, after = (
        result.quantile(FRAME.assign(ward=each), 0.5, per_draw=True).mean(axis=(1, 2))
        for each in "cb"
    )
    table = result.effect("ward", ["c", "b"], of="median", level=0.8)
    np.testing.assert_allclose(table.iloc[0, 1:], np.quantile(after - before, [0.1, 0.9]))


def test_effects_lists_every_covariate_at_its_usual_values(result):
    low, high = np.quantile(FRAME.age, [0.25, 0.75], method="inverted_cdf")
    table = result.effects()
    assert table.index.tolist() == [
        ("treated", "1 vs 0"),
        ("age", f"{high:g} vs {low:g}"),
        ("ward", "b vs a"),
        ("ward", "c vs a"),
    ]
    pd.testing.assert_frame_equal(table.loc["age"], result.effect("age", (low, high)))


def test_a_date_has_the_effect_of_its_days(result):
    dated = FRAME.assign(age=pd.Timestamp("2024-01-11") + pd.to_timedelta(FRAME.age * 10, "D"))
    table = fit(frame=dated).effect("age", ["2024-01-01", "2024-01-21"])
    assert table.index.tolist() == ["2024-01-21 vs 2024-01-01"]
    np.testing.assert_allclose(table, result.effect("age", (-1, 1)), rtol=1e-4)


def test_levels_have_chances_and_labels_have_no_mean():
    grade = pd.cut(FRAME.cost, [0, 1, 2, np.inf], labels=["low", "mid", "high"])
    frame = FRAME.assign(cost=grade)
    graded = fit(frame=frame)
    before, after = (graded.probabilities(FRAME.assign(treated=each)).mean() for each in (0, 1))
    table = graded.effect("treated", of=("above", "mid"), robust=False)
    np.testing.assert_allclose(table["estimate"], (after - before)["high"])
    for of in ("mean", "median"):
        with pytest.raises(ValueError, match="cost are labels"):
            graded.effect("treated", of=of)
    np.testing.assert_allclose(graded.cdf(frame, per_draw=True).mean(axis=0), graded.cdf(frame))
    likelihoods = np.exp(graded.log_prob(frame, per_draw=True))
    np.testing.assert_allclose(np.log(likelihoods.mean(axis=0)), graded.log_prob(frame))
    assert set(graded.quantile(frame, 0.5, per_draw=True).ravel()) == {"low", "mid", "high"}


def test_the_mean_of_a_truth_value_is_its_chance():
    before, after = (TRUTHS["above", 2](location(FRAME.assign(treated=v))).mean() for v in (0, 1))
    assert_near(fit("I(cost > 2) ~ treated * age + ward").effect("treated"), after - before)


def test_each_group_has_its_own_effects():
    groups = fit("cost ~ treated * age", by="ward", progress=False)
    rows = FRAME[FRAME.ward == "b"]
    before, after = (groups.predict(rows.assign(treated=each))["mean"].mean() for each in (0, 1))
    table = groups["b"].effect("treated", robust=False)
    np.testing.assert_allclose(table["estimate"], after - before)


def test_draws_of_a_row_with_a_missing_value_are_missing(result):
    frame = FRAME.head(3).assign(age=[0, np.nan, 1])
    draws = result.cdf(frame, per_draw=True)
    assert draws.shape == (DRAWS, 3)
    np.testing.assert_allclose(draws.mean(axis=0), result.cdf(frame))
    assert np.isnan(draws[:, 1]).all()


@pytest.mark.slow
def test_a_fitted_tau_uses_its_own_fit():
    several = fit(model="sbqr", tau=[0.5, 0.9])
    before, after = (several.predict(FRAME.assign(treated=v))["quantile_0.9"] for v in (0, 1))
    table = several.effect("treated", of=0.9)
    np.testing.assert_allclose(table["estimate"], (after - before).mean(), rtol=1e-6)


@pytest.mark.slow
def test_baselines_and_processes_have_effects():
    frame = FRAME.head(150)
    truth = np.exp(location(frame.assign(treated=1))) - np.exp(location(frame.assign(treated=0)))
    for formula, options in [
        (FORMULA, {"model": "blm_box_cox"}),
        ("cost ~ age | treated + treated:age", {"model": "sbgp", "uncertainty": "function"}),
    ]:
        assert_near(fit(formula, frame, **options).effect("treated", of="median"), truth.mean())
    with pytest.warns(sj.FitWarning, match="too narrow"):
        fit("cost ~ age", frame, model="sbgp", uncertainty="plugin").effect("age", of="median")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"column": "cost"}, "not a covariate"),
        ({"column": "ward", "values": ["a", "z"]}, "category 'z'"),
        ({"column": "age", "values": 1}, "two or more"),
        ({"column": "age", "values": [1, np.nan]}, "none missing"),
        ({"column": "age", "values": ["a", "b"]}, "should hold numbers"),
        ({"column": "age", "of": "mode"}, "of must be"),
        ({"column": "age", "of": 1.5}, "between 0 and 1"),
        ({"column": "age", "of": ("above", "x")}, "limit"),
        ({"column": "age", "by": "count"}, "data="),
        ({"column": "age", "by": "cost"}, "distinct values"),
        ({"column": "age", "data": FRAME.head(0)}, "no complete row"),
        ({"column": "age", "of": ("restricted_mean", -1), "ratio": True}, "no ratio"),
    ],
)
def test_bad_requests_name_their_cause(result, arguments, message):
    with pytest.raises(ValueError, match=message):
        result.effect(**arguments)

"""Slips of typing and of units are named, wherever they can be made."""

import numpy as np
import pandas as pd
import pytest

import sebr_jax as sj
from sebr_jax.engine import registry
from tests.frames.designs import trial

FRAME = trial(240).assign(
    clinic=[f"Clinic {i % 20}" for i in range(230)] + ["clinic 3"] * 10,
    site=["North", "north", "South"] * 80,
)
DECLARED = FRAME.astype({"clinic": "category", "site": "category"})


def fit(formula="y ~ a", frame=FRAME, **options):
    return sj.fit(formula, frame, num_draws=20, **options)


USES = {
    "cluster": lambda frame: fit(frame=frame, cluster="clinic"),
    "cluster's labels": lambda frame: fit(frame=frame, cluster=frame.clinic.array),
    "arrays": lambda frame: sj.sblm(0, frame.a, frame.y, cluster=frame.clinic, num_draws=20),
    "group": lambda frame: fit("y ~ a + (1 | clinic)", frame),
    "nested group": lambda frame: fit("y ~ a + (1 | h:site)", frame),
    "curves": lambda frame: fit("y ~ s(a, k=4, by=site)", frame),
    "fits": lambda frame: fit(frame=frame, by=["h", "site"], progress=False),
    "effects": lambda frame: fit().effect("a", by="site", data=frame),
    "folds": lambda frame: fit().cross_validate(2, groups=frame.clinic),
}


@pytest.mark.parametrize("use", USES)
def test_labels_that_differ_in_case_warn_once_unless_declared(use):
    with pytest.warns(sj.FitWarning, match="'Clinic 3' and 'clinic 3'|'North' and 'north'") as said:
        USES[use](FRAME)
    assert len(said) == 1
    USES[use](DECLARED)


def test_the_advice_for_a_grouping_factor_silences_it():
    assert len(fit("y ~ a + (1 | C(clinic))").group_effects()) == 21


def test_an_array_of_labels_that_differ_in_spaces_warns():
    labels = [each.replace("clinic 3", "Clinic 3 ") for each in FRAME.clinic]
    with pytest.warns(sj.FitWarning, match="'Clinic 3' and 'Clinic 3 '"):
        sj.sblm(0, FRAME.a, FRAME.y, cluster=labels, num_draws=20)


@pytest.mark.parametrize("name", registry.names_of(lambda each: True))
def test_a_misspelt_option_names_the_model_and_the_nearest(name):
    message = f"{name} takes no option 'n_draws'. Did you mean 'num_draws'"
    with pytest.raises(TypeError, match=message):
        registry.lookup(name).function(0, FRAME.a, FRAME.y, n_draws=5)
    with pytest.raises(ValueError, match=message):
        fit(model=name, n_draws=5)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ a", {"tau": 0.9}, "sblm takes no option 'tau'. These models do: .*sbqr"),
        ("y ~ a", {"Seeds": 1}, "Did you mean 'seed'"),
        ("y ~ a", {"family": "gamma"}, "It takes .*num_draws"),
        ("y ~ s(a)", {"weight": "x"}, "sbam takes no option 'weight'. Did you mean 'weights'"),
    ],
)
def test_an_unsupported_option_says_what_would_do(formula, options, message):
    with pytest.raises(ValueError, match=message):
        fit(formula, **options)


@pytest.mark.parametrize("term", ["s(angle, period=360)", "s(angle, period=360, by=h)"])
def test_radians_with_a_period_in_degrees_warn(term):
    radians = np.linspace(-np.pi, np.pi, 240)
    with pytest.warns(sj.FitWarning, match="'angle' spans only 6.28 of its period of 360") as said:
        fit(f"y ~ {term}", FRAME.assign(angle=radians))
    assert len(said) == 1
    fit(f"y ~ {term}", FRAME.assign(angle=np.degrees(radians) / 4))


def graded(values):
    return FRAME.assign(y=np.array(values)[pd.qcut(FRAME.y, len(values), labels=False)])


@pytest.mark.parametrize(
    ("values", "options"),
    [
        ([0, 1], {}),
        ([1, 2, 3, 5], {"noise": "logistic"}),
        ([-0.3, 0.1, 1e6], {}),
        (list(range(12)), {"y_type": "levels"}),
    ],
    ids=str,
)
def test_a_number_with_levels_has_the_chances_of_its_draws(values, options):
    result, rows = sj.fit("y ~ a", graded(values), num_draws=4000, **options), FRAME[:3]
    assert "levels, only the values seen" in repr(result)
    chances, draws = result.probabilities(rows), result.sample(rows)
    assert chances.columns.tolist() == values
    shares = (draws[..., None] == values).mean(axis=0)
    np.testing.assert_allclose(chances, shares, atol=4 * 0.5 / 4000**0.5)


@pytest.mark.parametrize("dtype", [int, pd.CategoricalDtype([1, 2, 4], ordered=True)], ids=str)
def test_the_draws_of_the_chances_are_those_of_the_cdf(dtype):
    result = fit(frame=graded([1, 2, 4]).astype({"y": dtype}))
    rows = pd.DataFrame({"a": [0.5, np.nan], "y": 2})
    draws = result.probabilities(rows, per_draw=True)
    assert draws.shape == (20, 3, 2)
    np.testing.assert_allclose(draws.mean(axis=0).T, result.probabilities(rows))
    np.testing.assert_allclose(draws[:, :2].sum(axis=1), result.cdf(rows, per_draw=True))


def test_a_group_gives_no_chance_to_the_values_of_another():
    frame = graded([2, 3, 4]).eval("y = y - (h == 'v')")
    rows = pd.DataFrame({"a": [0, 0, np.nan], "h": ["u", "v", "u"]})
    chances = fit(frame=frame, by="h", progress=False).probabilities(rows)
    assert chances.columns.tolist() == [1, 2, 3, 4]
    assert (chances.loc[0, 1], chances.loc[1, 4]) == (0, 0)
    np.testing.assert_allclose(chances.sum(axis=1, skipna=False), [1, 1, np.nan])

"""A formula's `prior=` is the sampler's, by name, and stays with the result."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import sebr_jax as sj
from sebr_jax.sklearn import SeBRRegressor

rng = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {"arm": np.resize(list("abc"), 90), "x": rng.normal(size=90), "id": np.arange(90) // 5}
)
FRAME["y"] = np.exp(0.5 * (FRAME["arm"] == "b") + FRAME["x"] + rng.normal(size=90))
NARROW = dist.Normal(0.25, 0.01)


def fit(prior, formula="y ~ arm + x", **options):
    return sj.fit(formula, FRAME, prior=prior, num_draws=200, **options)


@pytest.mark.parametrize("formula", ["y ~ C(arm) + x", "y ~ x + C(arm) + (1 | id)"])
@pytest.mark.parametrize(
    ("key", "named"),
    [("arm", "bc"), ("C(arm)", "bc"), ("C(arm)[T.c]", "c"), (("C(arm)[T.c]", "C(arm)[T.b]"), "bc")],
)
def test_a_column_a_term_and_a_coefficient_name_their_slopes(formula, key, named):
    table = fit({key: NARROW}, formula).summary()
    assert table.index[table["sd"] < 0.02].tolist() == [f"C(arm)[T.{each}]" for each in named]
    assert "~ Normal(0.25, 0.01); otherwise the default" in repr(table)


@pytest.mark.filterwarnings("ignore:.*conflicts")
def test_a_file_and_a_refit_keep_it(tmp_path):
    result = fit({"x": dist.Normal(0, 1e-4), "sd(id)": dist.HalfCauchy(1e-4)}, "y ~ x + (1 | id)")
    result.save(tmp_path / "fit.zip")
    loaded = sj.load(tmp_path / "fit.zip")
    assert "Prior: x ~ Normal(0, 0.0001); sd(id) ~ HalfCauchy(0.0001)" in repr(loaded)
    scores = sj.compare({"held": loaded, "null": fit(None, "y ~ 1")}, folds=3)
    # The slope of 1 would gain about 0.3 a row.
    assert np.ptp(scores["log_score"]) < 0.05


def test_the_summary_shows_the_hazard_ratio_that_a_prior_expects():
    printed = repr(fit({"x": dist.Normal(np.log(2), 1)}, noise="gumbel_min"))
    assert "centred on a hazard_ratio of 0.5;" in printed


def test_scikit_learn_keeps_the_names_and_numbers_of_its_columns():
    X = FRAME[["x", "id"]] / 20
    model = SeBRRegressor(options={"prior": {"id": NARROW}}).fit(X, FRAME["y"])
    assert model.coef_[1] == pytest.approx(0.25, abs=0.01)


def test_each_group_gets_it():
    results = sj.fit(
        "y ~ arm", FRAME.assign(half=FRAME["id"] % 2), by="half", prior=NARROW, progress=False
    )
    np.testing.assert_allclose(results.summary()["mean"], 0.25, atol=0.01)


def test_an_effect_follows_it_unless_it_is_corrected_and_says_which():
    result = fit({"arm": dist.Normal(0, 0.001)})
    with pytest.warns(sj.FitWarning, match="robust=True gives an effect that outweighs it"):
        own = result.effect("arm", ("a", "b"), of=("above", 1))
    corrected = result.effect("arm", ("a", "b"), of=("above", 1), robust=True)
    assert (
        own.columns.name == "model-based, with the prior" and np.abs(own.to_numpy()).max() < 0.002
    )
    assert corrected.columns.name == "corrected, which outweighs the prior"
    assert corrected["estimate"].item() > 0.05


@pytest.mark.parametrize(
    ("options", "line"),
    [
        ({}, "Prior: the default"),
        ({"psi": 5}, "with psi=5"),
        ({"model": "sblm_modelsel"}, "each slope is zero"),
    ],
)
def test_the_summary_names_a_default_prior_too(options, line):
    assert line in repr(fit(None, **options))


@pytest.mark.parametrize(
    ("prior", "formula", "message"),
    [
        ({"Arm": NARROW}, "y ~ arm", "Did you mean 'arm'"),
        ({0: NARROW}, "y ~ arm", "no such coefficient"),
        ({"x": NARROW}, "y ~ arm + s(x)", "no such coefficient"),
        ({"x": dist.HalfCauchy(1)}, "y ~ x + (1 | id)", "no such factor"),
        ({"x": NARROW, "np.exp(x)": NARROW}, "y ~ np.exp(x)", "two laws"),
        (NARROW, "y ~ 1", "no slope"),
    ],
)
def test_an_unknown_name_is_refused(prior, formula, message):
    with pytest.raises(ValueError, match=message):
        fit(prior, formula)

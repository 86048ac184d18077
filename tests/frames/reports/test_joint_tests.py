"""The summary's joint tests, against statsmodels and against their level under the null."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.miscmodels.ordinal_model import OrderedModel

import sebr_jax as sj
from sebr_jax.frames.reports.joint_tests import _wald
from tests.support import assert_mean

NUM_ROWS = 600
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "x": RNG.normal(size=NUM_ROWS),
        "ward": RNG.choice(list("abcd"), NUM_ROWS),
        "shift": RNG.choice(["day", "late", "night"], NUM_ROWS),
        "sex": RNG.choice(["f", "m"], NUM_ROWS),
    }
)
FRAME["y"] = np.sin(FRAME.x) / 2 + (FRAME.ward == "b") + RNG.logistic(size=NUM_ROWS)


def joint(formula, frame=FRAME, **options):
    return sj.fit(formula, frame, **{"num_draws": 100} | options).summary().blocks["Joint tests"]


@pytest.mark.parametrize(("noise", "link"), [("normal", "probit"), ("logistic", "logit")])
def test_the_statistics_are_those_of_statsmodels(noise, link):
    frame, num_draws = FRAME.assign(y=np.digitize(FRAME.y, [-1, 0, 1, 2])), 10_000
    formula = "y ~ sex + ward + poly(x, 3) + shift + sex:shift"
    tests = joint(formula, frame, noise=noise, num_draws=num_draws)
    wards, shifts = (pd.get_dummies(frame[name], drop_first=True) for name in ("ward", "shift"))
    male = (frame[["sex"]] == "m").to_numpy()
    terms = {
        "ward": wards,
        "poly(x, 3)": np.vander(frame.x, 4)[:, :3],
        "shift": shifts,
        "sex:shift": shifts * male,
    }
    X = np.hstack([*terms.values(), male], dtype=float)
    theirs = OrderedModel(frame.y, X, distr=link).fit(method="bfgs", maxiter=500, disp=False)
    sizes = [each.shape[1] for each in terms.values()]
    restrictions = np.split(np.eye(len(theirs.params)), np.cumsum(sizes))[:-1]
    expected = [theirs.wald_test(each, scalar=True) for each in restrictions]
    assert tests["df"].to_dict() == dict(zip(terms, sizes, strict=True))
    # The root of W has Monte Carlo error from the mean and from the sd. The prior moves it by
    # about p/n of itself.
    root = np.sqrt([each.statistic for each in expected])
    allowed = 4 * np.sqrt((1 + root**2 / 2) / num_draws) + root * X.shape[1] / NUM_ROWS
    np.testing.assert_array_less(np.abs(np.sqrt(tests["chi_square"]) - root), allowed)
    # The density of the root of a χ² is below 0.8.
    tails = [each.pvalue for each in expected]
    np.testing.assert_array_less(np.abs(tests["p_value"] - tails), 0.8 * allowed)


def test_few_draws_keep_the_level():
    # Against χ², 8 columns and 30 draws would reject a quarter of the time.
    rng = np.random.default_rng(0)
    tails = [_wald(rng.normal(size=8) + rng.normal(size=(30, 8)), 30)[1] for _ in range(2000)]
    assert_mean(np.less(tails, 0.05), 0.05)


@pytest.mark.filterwarnings("ignore::sebr_jax.FitWarning")
@pytest.mark.parametrize("options", [{"num_draws": 3}, {"cluster": np.arange(NUM_ROWS) % 3}])
def test_a_term_with_more_columns_than_the_draws_or_clusters_allow_has_no_test(options):
    summary = sj.fit("y ~ ward + shift", FRAME, **options).summary()
    assert summary.blocks["Joint tests"]["p_value"].isna().tolist() == [True, False]
    assert "too few draws or clusters" in " ".join(repr(summary).split())


def test_terms_of_one_column_have_no_block():
    assert not sj.fit("y ~ x * sex", FRAME, num_draws=20).summary().blocks


def test_columns_that_were_left_out_are_not_counted():
    frame = FRAME[(FRAME.ward != "d") | (FRAME.sex == "f")]
    with pytest.warns(sj.FitWarning, match="leaves out 1 of its 3 columns"):
        tests = joint("y ~ sex * ward + cr(x, df=4):sex", frame)
    assert tests["df"].to_dict() == {"ward": 3, "sex:ward": 2, "cr(x, df=4):sex": 6}


def test_groups_quantiles_and_additive_fits_have_the_block():
    by_sex = joint("y ~ ward", by="sex", progress=False)
    assert by_sex.index.tolist() == [("f", "ward"), ("m", "ward")]
    by_tau = joint("y ~ ward", model="sbqr", tau=[0.3, 0.6])
    assert by_tau.index.tolist() == [(0.3, "ward"), (0.6, "ward")]
    additive = joint("y ~ s(x) + shift + ward")["p_value"]
    assert additive["ward"] < 0.001 < additive["shift"]


@pytest.mark.slow
def test_a_selection_model_gives_the_chance_that_a_term_is_included():
    result = sj.fit("y ~ ward + shift", FRAME, model="sblm_modelsel")
    fit, tests = result.posterior, result.summary().blocks["Joint tests"]
    exact = [
        fit.subset_probabilities @ np.asarray(fit.subsets)[:, columns].any(axis=1)
        for columns in (slice(3), slice(3, 5))
    ]
    assert tests.columns.tolist() == ["df", "inclusion"]
    np.testing.assert_allclose(tests["inclusion"], exact, atol=4 * 0.5 / fit.num_draws**0.5)

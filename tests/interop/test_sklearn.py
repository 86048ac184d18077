import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from sebr_jax.sklearn import SeBRRegressor
from tests.support import regression

pytestmark = pytest.mark.filterwarnings("ignore::sebr_jax.FitWarning")


@pytest.mark.slow
def test_check_estimator():
    # A weighted row and its copies take different random numbers, so two Monte Carlo fits cannot
    # agree to the seven digits that this check wants. Its data also have more columns than rows.
    expected = {"check_sample_weight_equivalence_on_dense_data": "Monte Carlo error, and p > n"}
    results = check_estimator(
        SeBRRegressor(num_draws=20), on_skip=None, expected_failed_checks=expected
    )
    assert [each["check_name"] for each in results if each["status"] == "xfail"] == list(expected)
    assert sum(each["status"] == "passed" for each in results) > 40


@pytest.mark.slow
def test_a_pipeline_with_redundant_dummies_cross_validates():
    X, y = regression(n=120, theta=(2.0, 0.0))
    frame = pd.DataFrame({"x": X[:, 0], "group": np.resize(["a", "b", "c"], 120)})
    columns = make_column_transformer((StandardScaler(), ["x"]), (OneHotEncoder(), ["group"]))
    assert (
        cross_val_score(
            make_pipeline(columns, SeBRRegressor(num_draws=50)), frame, np.log(y), cv=3
        ).min()
        > 0.6
    )


def test_intervals_quantiles_and_draws_agree():
    X, y = regression()
    model = SeBRRegressor(num_draws=50).fit(X, y)
    interval, draws = model.predict_interval(X, 0.8), model.sample_y(X, 120)
    np.testing.assert_allclose(model.predict_quantiles(X, [0.1, 0.9]), interval, rtol=1e-6)
    assert draws.shape == (60, 120)
    assert np.mean(draws <= interval[:, 1:]) == pytest.approx(0.9, abs=4 * 0.3 / draws.size**0.5)


def test_a_row_of_weight_zero_is_absent():
    X, y = regression()
    X = np.c_[X, np.zeros(60)]  # only the absent row would make this column vary
    junk = np.r_[X, [[np.nan, 1e9, 0, 5]]], np.r_[y, np.nan]
    weighted = SeBRRegressor(num_draws=50).fit(*junk, sample_weight=[1] * 60 + [0])
    np.testing.assert_allclose(weighted.coef_, SeBRRegressor(num_draws=50).fit(X, y).coef_)
    with pytest.raises(ValueError, match="sample_weight is -1 in row 59"):
        SeBRRegressor().fit(X, y, sample_weight=[1] * 59 + [-1])


def test_weights_agree_with_repeated_rows_up_to_monte_carlo_error():
    rng = np.random.default_rng(0)
    X = rng.integers(3, size=(600, 1))
    y = np.digitize(X[:, 0] + rng.normal(size=600), [0, 1, 2])
    table, counts = np.unique(np.c_[X, y], axis=0, return_counts=True)
    weighted = SeBRRegressor().fit(table[:, :1], table[:, 1], sample_weight=counts).posterior_.theta
    repeated = SeBRRegressor().fit(X, y).posterior_.theta
    error = 4 * (2 / 1000) ** 0.5
    assert weighted.mean() == pytest.approx(repeated.mean(), abs=error * repeated.std())
    assert weighted.std() == pytest.approx(repeated.std(), rel=error / 2**0.5)


def test_terms_in_the_options_name_the_columns_as_given():
    X, y = regression()
    options = {"smooth": [2]}
    regressor = SeBRRegressor("sbam", num_draws=50, options=options)
    regressor.fit(np.c_[np.ones(len(y)), X[:, :2]], y)
    np.testing.assert_array_equal(regressor.coef_ != 0, [False, True, False])


def test_terms_may_name_the_columns_of_a_frame():
    X, y = regression()
    frame = pd.DataFrame(X, columns=["a", "x", "b"])
    by_name, by_number = (
        SeBRRegressor("sbam", num_draws=50, options={"smooth": [column]}).fit(frame, y)
        for column in ("x", 1)
    )
    np.testing.assert_array_equal(by_name.predict(frame), by_number.predict(frame))
    np.testing.assert_array_equal(by_name.coef_ != 0, [True, False, True])


def test_a_series_in_another_order_warns():
    X, y = regression()
    X, y = pd.DataFrame(X), pd.Series(y)
    for arguments in ((X, y[::-1]), (X, y, 1 + 0 * y[::-1])):
        with pytest.warns(UserWarning, match="different orders"):
            SeBRRegressor(num_draws=20).fit(*arguments)

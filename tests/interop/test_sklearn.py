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
    results = check_estimator(SeBRRegressor(num_draws=20), on_skip=None)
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

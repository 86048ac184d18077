"""Rows are paired by position, and pandas labels that say otherwise draw one warning."""

import numpy as np
import pandas as pd
import pytest

import sebr_jax as sj
from tests.support import regression

X, Y = (kind(each) for kind, each in zip((pd.DataFrame, pd.Series), regression(), strict=True))
DRAWS = pd.DataFrame(np.linspace(0, 3, 20)[:, None] + np.zeros(len(Y)))
CALLS = {
    "cdf": lambda fit, y: fit.cdf(X, y),
    "log_prob": lambda fit, y: fit.log_prob(X, y),
    "log_prob, upper": lambda fit, y: fit.log_prob(X, Y, upper=y + 100),
    "pit": lambda fit, y: sj.scores.pit(0, fit, X, y),
    "pit, censored": lambda fit, y: sj.scores.pit(0, fit, X, y, upper=y + 1),
    "pit, upper": lambda fit, y: sj.scores.pit(0, fit, X, Y, upper=y + 100),
    "crps": lambda fit, y: sj.scores.crps(DRAWS, y),
    "crps, upper": lambda fit, y: sj.scores.crps(DRAWS, Y, upper=y + 100),
    "coverage": lambda fit, y: sj.scores.coverage(DRAWS.iloc[[2, -2]], y),
    "check_loss": lambda fit, y: sj.scores.check_loss(X[0], y, 0.3),
}


@pytest.fixture(scope="module")
def fit():
    return sj.sblm(0, X, Y, num_draws=20)


@pytest.mark.parametrize("name", CALLS)
def test_labels_in_another_order_draw_one_warning(name, fit):
    with pytest.warns(sj.FitWarning, match="same index labels in different orders") as caught:
        found = CALLS[name](fit, Y[::-1])
    assert len(caught) == 1
    # Any warning from these two would be an error.
    np.testing.assert_array_equal(found, CALLS[name](fit, Y[::-1].reset_index(drop=True)))
    np.testing.assert_array_equal(found, CALLS[name](fit, Y[::-1].to_numpy()))

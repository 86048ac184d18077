import jax
import numpy as np
import pandas as pd
import pytest

import sebr_jax as sj
from tests.support import regression

X, y = regression()


@pytest.mark.filterwarnings("ignore:weights are not whole numbers")
def test_a_stack_gives_the_draws_of_single_fits(x64):
    sets = [(X[:20], y[:20]), (X, y), (X[15:], y[15:], np.resize([1, 3, 2.5], 45))]

    def theta(key, X, y, weights=None):
        return sj.sblm(key, X, y, weights=weights, num_draws=100).theta

    stacked = jax.vmap(theta)(np.arange(3), *sj.stack(sets))
    for number, each in enumerate(sets):
        # The pilot's search stops within this of its mode, a ten-thousandth of a posterior sd.
        np.testing.assert_allclose(stacked[number], theta(number, *each), atol=1e-5)


def test_rows_are_added_with_weight_zero():
    data = sj.stack(iter([([1, 2], [3, 4]), ([5, 6, 7], [8, 9, 0], [2, 0.5, 1])]))
    assert data.X.shape == (2, 3, 1)
    np.testing.assert_array_equal(data.weights, [[1, 1, 0], [2, 0.5, 1]])
    np.testing.assert_array_equal(data.y[data.weights > 0], [3, 4, 8, 9, 0])


@pytest.mark.parametrize(
    ("sets", "message"),
    [
        ([], "empty"),
        ([X], r"Data set 0: It must be \(X, y\)"),
        ([(X, y), (X[:, :2], y)], "Data set 1: X has 2 columns"),
        ([(X, y), (X, y[:5])], "Data set 1: X has 60 rows but y has 5"),
        ([(X, y, y[:5])], "weights has 5 rows"),
        ([(X[:0], y[:0])], "no rows"),
        ([(pd.DataFrame(X, columns=list(each)), y) for each in ("abc", "bac")], "has the columns"),
    ],
)
def test_bad_data_sets_are_named(sets, message):
    with pytest.raises(ValueError, match=message):
        sj.stack(sets)

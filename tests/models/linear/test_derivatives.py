"""The linear model's own derivatives, against differences."""

import numpy as np
import pytest
from scipy import special

from sebr_jax.core.tracing import in_numpy
from sebr_jax.models.linear.pairwise import pairwise_probit
from sebr_jax.transform.pilot.mode import Prior
from sebr_jax.transform.pilot.sandwich import RowScores
from tests.support import differences
from tests.transform import cases
from tests.transform.cases import THETA, WEIGHT, N, X

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("name", cases.RESPONSES)
def test_a_rows_influence_is_what_more_of_its_weight_does_to_the_slopes(name):
    cells, rows, point = in_numpy(lambda: cases.ordinal_problem(name))
    cells = cells._replace(pseudo_rows=None)
    rows = rows._replace(base=type(rows.base)(np.zeros(N), np.ones(N)))
    normal_prior = Prior(np.zeros(2), np.ones(()), np.eye(2))
    mode = in_numpy(cases.exact_mode, cells, rows, normal_prior, point)

    def slopes(weight):
        moved = rows._replace(weight=weight)
        return in_numpy(cases.exact_mode, cells, moved, normal_prior, mode.point).theta

    found = mode.theta_root @ in_numpy(RowScores.of, cells, rows, mode).scores[:, 1:].T
    expected = differences(slopes, WEIGHT)
    np.testing.assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())


@pytest.mark.parametrize("name", ["exact", "tied"])
def test_the_pairwise_probit_takes_newtons_step(name):
    y, psi = cases.RESPONSES[name][0], np.float64(0.5)
    wins = (1 + np.sign(y[:, None] - y)) / 2

    def log_posterior(theta):
        index = np.subtract.outer(X @ theta, X @ theta) / 2**0.5
        pairs = wins * special.log_ndtr(index) + (1 - wins) * special.log_ndtr(-index)
        return WEIGHT @ pairs @ WEIGHT - WEIGHT.sum() / psi * (theta @ theta) / 2

    response = in_numpy(lambda: cases.response_of(name))
    expand = cases.objective_of(lambda: in_numpy(pairwise_probit, response, X, psi))
    found = in_numpy(expand, 2 * THETA)
    assert found.value == pytest.approx(log_posterior(2 * THETA))
    np.testing.assert_allclose(found.step, cases.newton_step(log_posterior, 2 * THETA), atol=1e-5)

import jax
import numpy as np
import pytest
import scoringrules
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import sebr_jax as sj
from sebr_jax import scores


@pytest.mark.parametrize("design", ["beta", "step", "box-cox", "heteroskedastic"])
def test_the_true_g_gives_back_the_errors(design):
    data = sj.simulate(0, 3000, 4, design, n_test=3000)
    np.testing.assert_array_equal(data.theta, [1, 1, 0, 0])
    for X, y in ((data.X, data.y), (data.X_test, data.y_test)):
        mean = np.asarray(X @ data.theta)
        errors = (np.asarray(data.g(y)) - mean) / (mean if design == "heteroskedastic" else 1)
        assert stats.kstest(errors, "norm").pvalue > 1e-3


def test_the_margins_and_correlations_are_the_papers():
    data = sj.simulate(0, 3000, 4, "beta", n_test=3000)
    z = np.asarray(data.g(data.y), float)
    np.testing.assert_allclose(
        data.y,
        stats.beta(0.1, 0.5).ppf(stats.norm.cdf(stats.zscore(z, ddof=1))),
        rtol=5e-3,
        atol=1e-36,
    )
    np.testing.assert_allclose(
        np.sort(np.corrcoef(data.X.T)[np.triu_indices(4, 1)]),
        0.75 ** np.array([3, 2, 2, 1, 1, 1]),
        atol=0.06,
    )


def test_test_rows_use_the_training_scale_under_vmap():
    data = jax.jit(jax.vmap(lambda key: sj.simulate(key, 10, 2, "heteroskedastic", n_test=10)))(
        np.arange(50)
    )
    np.testing.assert_allclose(data.y.std(axis=1, ddof=1), 1, rtol=1e-4)
    assert data.y_test.std(axis=1).std() > 0.2


@given(st.integers(0, 999))
def test_crps_agrees_with_scoringrules(seed):
    draws = np.round(np.random.default_rng(seed).lognormal(size=(41, 5)), 1)
    expected = scoringrules.crps_ensemble(draws[0], draws[1:].T, estimator="nrg")
    np.testing.assert_allclose(scores.crps(draws[1:], draws[0]), expected, rtol=1e-4)


def test_small_cases_by_hand():
    interval = [[0, 1, 2], [1, 3, 5]]
    assert scores.interval_width(interval) == 2
    assert scores.coverage(interval, [1, 0, 3]) == pytest.approx(2 / 3)
    np.testing.assert_allclose(scores.check_loss([1, 1], [3, 0], 0.9), [1.8, 0.1], rtol=1e-5)
    draws = np.linspace(0, 1, 50)[:, None] + [1, -0.5, -0.5, -0.5, -3]
    np.testing.assert_allclose(scores.selection_rates(draws, [1, 1, 0, 0, 0]), [1 / 2, 2 / 3])


def test_hpd_interval_of_an_exponential_starts_at_zero():
    draws = stats.expon.ppf((np.arange(2000) + 0.5) / 2000)
    np.testing.assert_allclose(scores.hpd_interval(draws, 0.9), [0, np.log(10)], atol=0.01)


def test_shapes_that_would_broadcast_are_refused():
    with pytest.raises(ValueError, match="shape"):
        scores.crps(np.zeros((10, 3)), np.zeros((3, 1)))


def test_scores_keep_the_digits_of_a_response_far_from_zero():
    draws, far = np.random.default_rng(0).normal(size=(50, 1)), 1.7e9
    np.testing.assert_allclose(sj.scores.crps(far + draws, [far]), sj.scores.crps(draws, [0]), 1e-5)
    assert sj.scores.coverage([[far], [far + 1]], [far + 30]) == 0
    assert sj.scores.interval_width([[far], [far + 1]]) == 1
    assert sj.scores.coverage(np.float32([[0.1], [0.1]]), [0.1]) == 1


@pytest.mark.parametrize("draws", [1.0, []])
def test_an_interval_needs_draws(draws):
    with pytest.raises(ValueError, match="at least one draw"):
        sj.scores.hpd_interval(draws)

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import sebr_jax as sj
from sebr_jax.core.sizing import most_elements
from tests.support import real_data, regression


def surface(n, seed=0):
    rng = np.random.default_rng(seed)
    locs = rng.random((n, 2))
    f = 3 * np.sin(6 * locs[:, 0]) * np.cos(4 * locs[:, 1])
    return locs, np.exp((f + rng.normal(size=n)) / 3), f


@pytest.mark.slow
def test_vecchia_agrees_with_dense_and_with_the_truth():
    locs, y, f = surface(1100)
    fits = [
        sj.sbgp(0, locs[:1000], y[:1000], num_draws=100, num_neighbors=k, kernel="matern52")
        for k in (None, 20)
    ]
    dense, sparse = (np.asarray(fit.quantile(locs[1000:], [0.05, 0.5, 0.95])) for fit in fits)
    errors = abs(sparse - dense) / (dense[2] - dense[0])
    assert errors.mean() < 0.04
    assert errors.max() < 0.2
    assert np.mean(
        norm.cdf(3 * np.log(sparse[2]) - f[1000:]) - norm.cdf(3 * np.log(sparse[0]) - f[1000:])
    ) == pytest.approx(0.9, abs=0.025)


def test_large_n_allocates_nothing_of_size_n_squared():
    n = 20_000
    locs, y, _ = surface(n)
    program = jax.make_jaxpr(
        lambda locs, y: sj.sbgp(0, locs, y, uncertainty="function").interval(locs)
    )(locs, y)
    assert most_elements(program.jaxpr) < n * n / 10


@pytest.mark.parametrize("uncertainty", ["plugin", pytest.param("full", marks=pytest.mark.slow)])
def test_a_linear_mean_ranges_by_dimension_and_repeated_locations(uncertainty):
    rng = np.random.default_rng(0)
    locs, X = np.repeat(rng.random((60, 2)), 2, axis=0), rng.normal(size=(120, 1))
    truth = 2 * np.sin(6 * locs[:, 0]) + X[:, 0]
    y = np.exp(truth + rng.normal(size=120))
    fit = sj.sbgp(
        0, locs, y, X, anisotropic=True, uncertainty=uncertainty, kernel="matern32", num_draws=200
    )
    assert abs(fit.theta.mean() - 1) < 3 * fit.theta.std() < 0.6
    ranges = np.asarray(fit.hyperparameters["range"])
    assert np.median(ranges[:, 1]) > 2 * np.median(ranges[:, 0])
    assert (len(np.unique(ranges[:, 0])) > 5) == (uncertainty == "full")
    draws = np.asarray(fit.predict(0, (locs, X)))
    np.testing.assert_array_equal(draws, fit.predict(0, np.c_[locs, X]))
    lower, upper = np.log(np.quantile(draws, [0.05, 0.95], axis=0)) - truth
    # The noise sd is known to 1/√(2n), and coverage to a third of that. Both get three errors.
    error = (2 * 120) ** -0.5
    assert np.mean(norm.cdf(upper) - norm.cdf(lower)) == pytest.approx(0.9, abs=error)
    assert np.median(upper - lower) == pytest.approx(2 * norm.ppf(0.95), rel=3 * error)
    with pytest.raises(ValueError, match="2 columns, but the model was fitted to 3"):
        fit.predict(0, locs)


def test_mean_columns_are_matched_by_name_though_the_locations_have_none():
    X, y = regression()
    frame = pd.DataFrame(X, columns=["a", "b", "t"])
    fit = sj.sbgp(0, frame["t"], y, frame[["a", "b"]], kernel="matern32", num_draws=20)
    expected = fit.cdf((X[:, 2], X[:, :2]), y)
    for new in ((frame["t"], frame[["b", "a"]]), frame[["t", "b", "a"]]):
        np.testing.assert_array_equal(fit.cdf(new, y), expected)
    with pytest.raises(ValueError, match="Pass the same columns"):
        fit.cdf((frame["t"], frame[["a", "t"]]), y)


@pytest.mark.parametrize("sampler", [sj.baselines.bgp, sj.baselines.bgp_box_cox])
def test_draws_of_f_that_cannot_fit_are_refused(sampler):
    with pytest.raises(MemoryError, match="num_draws"):
        sampler(0, *surface(30)[:2], num_draws=10**11)


def test_scallops_fit_in_float32():
    frame = real_data("scallop")
    locs, y = frame[["latitude", "longitude"]], frame["tot.catch"]
    fit = sj.sbgp(0, locs, y, num_draws=200)
    draws = np.asarray(fit.predict(0, locs))
    assert draws.dtype == np.float32
    assert draws.min() == 0
    assert np.mean(draws == 0) == pytest.approx(np.mean(y == 0), abs=0.05)


@pytest.mark.parametrize(
    "option", [{"kernel": "cubic"}, {"uncertainty": "all"}, {"num_neighbors": 0}], ids=str
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        sj.sbgp(0, *surface(30)[:2], **option)


@pytest.mark.slow
def test_rows_of_weight_zero_do_not_size_the_kernel():
    rng = np.random.default_rng(0)
    x = rng.random(50_000)
    y = np.sin(6 * x) + 0.3 * rng.normal(size=len(x))
    masked = sj.sbgp(0, x, y, weights=np.arange(len(x)) < 60, num_draws=20)
    np.testing.assert_array_equal(
        masked.g(y[:3]), sj.sbgp(0, x[:60], y[:60], num_draws=20).g(y[:3])
    )

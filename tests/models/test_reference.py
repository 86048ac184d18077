"""`method="paper"` against the R package SeBR. R snaps predictions to a grid of about 100 values."""

import numpy as np
import pytest

import sebr_jax as sj
from tests.support import r_results, real_data, reference_data

LEVELS = [0.05, 0.5, 0.95]


def quantile_errors(fit, X_new, expected):
    quantiles = np.array([expected[f"predictive_q{name}"] for name in ("05", "50", "95")])
    return np.abs(fit.quantile(X_new, LEVELS) - quantiles) / (quantiles[2] - quantiles[0])


def fit_and_compare(name, sampler, data, tolerance, **options):
    (X, y, X_new), expected = reference_data(data), r_results(name)
    fit = sampler(0, X, y, method="paper", num_draws=8000, **options)
    theta, errors = np.asarray(fit.theta), quantile_errors(fit, X_new, expected)
    assert (
        abs(theta.mean(axis=0) - expected["theta_mean"]) / expected["theta_sd"]
    ).max() < tolerance
    np.testing.assert_allclose(theta.std(axis=0), expected["theta_sd"], rtol=0.12)
    assert np.median(errors) < 0.03
    assert errors.max() < 0.3
    return fit, X_new, expected


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("sblm_laplace", {}),
        ("sblm_prior", {"approx": "prior"}),
        ("sblm_fixed_x", {"fixed_x": True}),
        ("sblm_fixed_g", {"fixed_g": True}),
    ],
)
def test_linear_model(name, options, dtype):
    fit, _, expected = fit_and_compare(name, sj.sblm, "linear", 0.2, **options)
    assert fit.theta.dtype == dtype
    g = np.asarray(fit.g(expected["g_at"]))
    assert (abs(g.mean(axis=0) - expected["g_mean"]) / expected["g_sd"]).max() < 0.2


@pytest.mark.parametrize("tau", [0.1, 0.5])
def test_quantile_regression(tau):
    fit, X_new, expected = fit_and_compare(
        f"sbqr_tau_{tau}", sj.sbqr, "quantile", 0.3, tau=tau, fixed_x=True
    )
    mean = np.asarray(fit.tau_quantile(X_new)).mean(axis=0)
    assert (abs(mean - expected["quantile_mean"]) / expected["quantile_sd"]).max() < 0.3


def test_horseshoe():
    assert fit_and_compare("horseshoe", sj.sblm_hs, "linear", 0.3)[0].ok


@pytest.mark.parametrize("sampler", [sj.sblm_ssvs, sj.sblm_modelsel])
def test_spike_and_slab(sampler):
    fit, _, expected = fit_and_compare("spike_slab", sampler, "linear", 0.3)
    np.testing.assert_allclose(fit.inclusion, expected["inclusion"], atol=0.08)


def test_gaussian_process_on_lidar():
    lidar, expected = real_data("lidar"), r_results("sbgp_lidar")
    fit = sj.sbgp(0, lidar["range"], lidar["logratio"], method="paper", num_draws=2000)
    assert quantile_errors(fit, expected["x_new"], expected).max() < 0.15

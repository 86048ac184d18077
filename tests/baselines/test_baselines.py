import jax
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special, stats

from sebr_jax import FitWarning, baselines
from tests.support import assert_mean, regression, short_chains

X, y = regression()


@pytest.mark.parametrize("power", [0, 0.01, 0.5, 2])
def test_box_cox_agrees_with_scipy_and_inverts(power):
    np.testing.assert_allclose(
        baselines.box_cox(y, power), special.boxcox(y, power), atol=1e-5, rtol=1e-5
    )
    signed = y if power < 0.5 else y - 1
    np.testing.assert_allclose(
        baselines.box_cox_inverse(baselines.box_cox(signed, power), power), signed, atol=1e-4
    )


def test_the_linear_model_with_a_flat_prior_is_least_squares():
    fit = baselines.blm(0, X, 1e3 + y, psi=1e8, num_draws=4000)
    exact = sm.OLS(1e3 + y, sm.add_constant(X)).fit().get_prediction(sm.add_constant(X)[:3])
    # The conjugate σ² has n − 1 degrees of freedom where least squares has n − p − 1.
    law = stats.t(59, exact.predicted_mean, exact.se_obs * (56 / 59) ** 0.5)
    np.testing.assert_allclose(fit.interval(X[:3]), law.interval(0.9), atol=0.02)
    np.testing.assert_allclose(fit.log_prob(X[:3], 1e3 + y[:3]), law.logpdf(1e3 + y[:3]), atol=0.03)


def test_the_power_has_its_marginal_posterior():
    response, powers = y**0.5 + 0.3 * y, np.linspace(1e-3, 2, 2000)
    z = special.boxcox(response[:, None] / stats.gmean(response), powers)
    z, basis = z - z.mean(axis=0), np.linalg.qr(X - X.mean(axis=0))[0]
    rss = (z**2).sum(axis=0) - 60 / 61 * ((basis.T @ z) ** 2).sum(axis=0)
    density = special.softmax(-59 / 2 * np.log(rss) + stats.norm.logpdf(powers, 0.5, 0.5))
    report = baselines.blm_box_cox(0, X, 1e-9 * response, num_draws=4000).diagnostics
    sd = (density @ powers**2 - (density @ powers) ** 2) ** 0.5
    assert report["power_mean"] == pytest.approx(density @ powers, abs=4 * sd / 1000**0.5)
    assert report["power_sd"] == pytest.approx(sd, rel=0.1)


@short_chains
def test_quantile_regression_is_near_the_classical_fit():
    many, response = regression(n=500)
    fit, response = (
        baselines.bqr(0, many, 10 * response, tau=0.75, psi=1e6, num_draws=400),
        10 * response,
    )
    expected = sm.QuantReg(response, sm.add_constant(many)).fit(0.75)
    assert (abs(fit.theta.mean(axis=0) - expected.params[1:]) < expected.bse[1:]).all()
    assert_mean(response <= fit.tau_quantile(many).mean(axis=0), 0.75)


def test_zeros_and_logarithms_are_reported():
    zeros = np.where(y < 0.5, 0, y)
    with pytest.raises(ValueError, match="must be positive"):
        baselines.blm_box_cox(0, X, zeros, power=0)
    with pytest.raises(ValueError, match="must be positive"):
        baselines.box_cox(zeros, 0)
    np.testing.assert_array_equal(np.isnan(jax.jit(baselines.box_cox)(zeros, 0.0)), zeros == 0)
    with pytest.warns(FitWarning, match="exact zeros"):
        baselines.blm_box_cox(0, X, zeros, num_draws=4000)

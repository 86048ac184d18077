import jax
import numpy as np
import numpyro
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import integrate, optimize, stats

import sebr_jax as sj
from benchmarks import quantile_bands, quantile_spread, quantile_sweep
from sebr_jax.models.quantile.classical import minimize_check_loss
from sebr_jax.models.quantile.gig import HalfOrderGIG
from sebr_jax.models.quantile.latent import NormalLaplaceLatent
from tests.support import assert_mean, regression, short_chains, slow_unless


@pytest.mark.parametrize("residual", [0, 1e-6, 0.1, 3, 1e3, 1e6])
def test_gig_agrees_with_scipy_in_float32(residual):
    a, b = 2.0, residual**2 / 8
    w = (a * b) ** 0.5
    draw = jax.jit(lambda key, a, b: HalfOrderGIG(a, b).sample(key, (4000,)))
    draws = np.asarray(draw(jax.random.key(0), a, b), float)
    assert (draws > 0).all()
    assert_mean(draws, (1 + w) / a)
    if residual < 1e-3:
        assert stats.kstest(draws, stats.gamma(0.5, scale=2 / a).cdf).pvalue > 1e-3
    else:
        assert stats.kstest(1 / draws, stats.invgauss(1 / w, scale=a).cdf).pvalue > 1e-3


def test_gig_is_a_numpyro_distribution_with_the_density_of_scipy(x64):
    a, b, x = np.array([[0.3], [2.0]]), np.array([1e-3, 0.5, 40.0]), np.geomspace(1e-3, 50, 9)
    law, exact = HalfOrderGIG(a, b), stats.geninvgauss(0.5, (a * b) ** 0.5, scale=(b / a) ** 0.5)
    found = jax.jit(lambda law: law.log_prob(x[:, None, None]))(law)
    np.testing.assert_allclose(found, exact.logpdf(x[:, None, None]), rtol=1e-10)
    gamma = stats.gamma(0.5, scale=2 / 0.3)
    np.testing.assert_allclose(HalfOrderGIG(0.3, 0.0).log_prob(x), gamma.logpdf(x), rtol=1e-10)

    draws = numpyro.sample("xi", law, rng_key=jax.random.key(0), sample_shape=(4000,))
    assert draws.shape == (4000, 2, 3)
    np.testing.assert_allclose(law.mean, exact.mean(), rtol=1e-10)
    assert_mean(draws, exact.mean())
    assert_mean(np.log(draws[:, 1, 1]), stats.geninvgauss(0.5, 1, scale=0.5).expect(np.log))
    np.testing.assert_array_equal(law.support(np.array([-1.0, 0.0, 1e-9])), [False, False, True])
    with pytest.raises(ValueError, match="invalid b"):
        HalfOrderGIG(1.0, -1.0, validate_args=True)


@pytest.mark.parametrize(("tau", "scale"), [(0.05, 0.2), (0.5, 1.0), (0.9, 12.0)])
def test_closed_form_agrees_with_quadrature_in_both_tails(tau, scale):
    ald = stats.laplace_asymmetric((tau / (1 - tau)) ** 0.5, scale=(tau * (1 - tau)) ** -0.5)
    t, latent = (
        np.array([-14.0, -1, 0.5, 3, 25]),
        NormalLaplaceLatent(np.array([0.5]), np.array([scale]), tau),
    )
    for upper, tail in ((False, ald.cdf), (True, ald.sf)):
        expected = integrate.quad_vec(
            lambda e, tail=tail: stats.norm.pdf(e) * tail(t - 0.5 - scale * e), -12, 12, epsrel=1e-7
        )[0]
        found = jax.jit(NormalLaplaceLatent.tail)(latent, t[:, None], np.full((5, 1), upper))
        np.testing.assert_allclose(found[:, 0], expected, rtol=1e-3)


@pytest.mark.parametrize("tau", [0.05, 0.5, 0.9])
def test_classical_fit_reaches_the_linear_programs_loss(tau):
    X, y = regression(n=150)
    basis, weights = (
        np.linalg.qr(np.c_[np.ones(150), X])[0],
        np.random.default_rng(0).exponential(size=150),
    )
    residual = (
        y - basis @ np.asarray(jax.jit(minimize_check_loss)(basis, y, tau, weights[:, None]))[:, 0]
    )
    dual = optimize.linprog(
        -y, A_eq=basis.T, b_eq=np.zeros(4), bounds=np.outer(weights, [tau - 1, tau])
    )
    assert weights @ (residual * (tau - (residual < 0))) == pytest.approx(-dual.fun, rel=0.005)


@short_chains
@pytest.mark.parametrize(("tau", "approx"), [(0.1, "laplace"), (0.9, "laplace"), (0.5, "prior")])
def test_fitted_quantiles_are_calibrated(tau, approx):
    X, y = regression(n=2400)
    fit = sj.sbqr(0, X[:400], y[:400], tau=tau, approx=approx, num_draws=400)
    below = np.mean(y[400:] <= fit.tau_quantile(X[400:]).mean(axis=0))
    assert below == pytest.approx(tau, abs=4 * (tau * (1 - tau) * (1 / 400 + 1 / 2000)) ** 0.5)
    assert fit.diagnostics["ess"].shape == fit.diagnostics["r_hat"].shape == (3,)


@pytest.mark.parametrize(("design", "tau"), [("Even noise", 0.95), ("Uneven noise", 0.1)])
def test_the_band_covers_the_true_quantile(design, tau):
    covered = [
        quantile_bands.trial(jax.random.key(seed), design, tau, "refined", 120)["covered"]
        for seed in range(50)
    ]
    assert np.mean(covered) > 0.95 - 4 * stats.sem(covered)
    assert np.mean(covered) < 0.995  # which a band twice as wide as it should be would exceed
    assert stats.sem(covered) < 0.025


def trials(design, count, **options):
    return pd.DataFrame(
        quantile_sweep.trial(design, [1, seed], num_draws=120, **options) for seed in range(count)
    )


MANY_COLUMNS = [quantile_sweep.Design(120, 28, 0.1), quantile_sweep.Design(200, 20, 0.1)]


@pytest.mark.parametrize("design", MANY_COLUMNS, ids=["120 by 28", "200 by 20"])
def test_many_columns_keep_the_level_and_the_coverage(design):
    found = trials(design, 30)
    assert found.below.mean() == pytest.approx(design.tau, abs=0.05)
    assert found.covered.mean() > 0.95 - 4 * found.covered.sem()
    assert not found.warned.any()


@pytest.mark.parametrize(
    "design",
    [MANY_COLUMNS[0], pytest.param(MANY_COLUMNS[1], marks=pytest.mark.slow)],
    ids=["120 by 28", "200 by 20"],
)
def test_many_columns_do_not_lose_to_the_published_method(design):
    excess = trials(design, 30).drop(columns="warned") - trials(design, 30, method="paper").drop(
        columns="warned"
    )
    assert excess.below.mean() < 0  # both have too many rows below
    assert excess.loss.mean() < 2 * excess.loss.sem()


def test_slopes_that_differ_from_the_means_are_not_shrunk_away():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (3000, 6))
    y = X[:, 0] + (1 + 0.6 * X[:, 1]) * rng.normal(size=3000)
    theta = np.asarray(sj.sbqr(0, X, y, tau=0.1, num_draws=200).theta, float)
    classical = sm.QuantReg(y, sm.add_constant(X)).fit(0.1).params[1:]
    # Only the direction of θ is free of g. In the mean, the second slope is zero.
    ratio = theta[:, 1] / theta[:, 0]
    assert ratio.mean() == pytest.approx(classical[1] / classical[0], abs=2 * ratio.std())
    assert ratio.mean() < -5 * ratio.std()


SPREADING = {
    "one of 21": quantile_spread.Design(),
    "a factor": quantile_spread.Design(n=400, tau=0.1, kind="factor", rise=0.7, signal=1),
    "correlated": quantile_spread.Design(n=400, correlation=0.6, rise=1, to_y="smooth"),
}


@pytest.mark.parametrize("name", slow_unless(SPREADING, quick=["one of 21"]))
def test_idle_columns_do_not_hide_one_that_changes_the_spread(name):
    found = pd.DataFrame(
        quantile_spread.trial(SPREADING[name], [1, seed], num_draws=120) for seed in range(40)
    )
    # One factor for all slopes leaves about half of the effect, and covers 0.75.
    assert found.share.mean() > 0.9 - 3 * found.share.sem()
    assert found.covered.mean() > 0.95 - 3 * (0.95 * 0.05 / 40) ** 0.5


def test_the_order_of_correlated_columns_does_not_matter():
    rng = np.random.default_rng(0)
    X = quantile_spread.Design(p=12, correlation=0.8).columns(rng, 300)
    y = (1 + X[:, 5]) * rng.normal(size=300)
    forward, backward = (
        np.asarray(sj.sbqr(0, each, y, tau=0.9, num_draws=400).theta) for each in (X, X[:, ::-1])
    )
    difference = (forward - backward[:, ::-1]) / forward.std(axis=0)
    # Only the draws of g differ between the two, so the means differ by Monte Carlo error.
    assert_mean(difference, 0)


@pytest.mark.parametrize(("n", "p", "tau"), [(60, 1, 0.05), (240, 60, 0.95)])
def test_few_rows_beyond_the_quantile_warn(n, p, tau):
    data, _ = quantile_sweep.Design(n, p, tau).sample(np.random.default_rng(0))
    with pytest.warns(sj.FitWarning, match=f"only about {n // 20} of the {n} rows lie beyond"):
        sj.sbqr(0, data.X, data.y, tau=tau, num_draws=20)


@short_chains
def test_a_quantile_inside_an_atom_rises_out_of_it():
    X, y = regression(n=400, theta=(1.0, 1.0, 0.0))
    fit = sj.sbqr(0, X, np.maximum(2 * np.log(y), 0), tau=0.1, num_draws=400)
    truth, found = (
        np.maximum(X[:, :2].sum(axis=1) + stats.norm.ppf(0.1), 0),
        fit.tau_quantile(X).mean(axis=0),
    )
    assert found[truth > 1].mean() == pytest.approx(truth[truth > 1].mean(), rel=0.35)
    assert found[truth == 0].mean() < 0.05


@pytest.mark.slow
def test_short_chains_warn_and_batches_change_nothing():
    options = {"method": "paper", "tau": 0.02, "num_draws": 22, "num_warmup": 0}
    with pytest.warns(sj.FitWarning, match="R-hat"):
        whole, batched = (
            sj.sbqr(0, *regression(), batch_size=size, **options) for size in (None, 8)
        )
    np.testing.assert_allclose(batched.theta, whole.theta, atol=0.01)


@pytest.mark.parametrize("tau", [0, 1, -0.1, np.nan, "0.5", [0.1, 0.9]])
def test_tau_must_be_one_probability(tau):
    with pytest.raises(ValueError, match="tau must be one number strictly between 0 and 1"):
        sj.sbqr(0, *regression(), tau=tau)

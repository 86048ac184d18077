"""`sblm` under logistic and Gumbel noise: against statsmodels, a known truth and its own members."""

import formulaic
import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import sebr_jax as sj
from benchmarks import noise as calibration
from tests.support import assert_mean, slow_unless

LAWS, THETA, DRAWS = calibration.LAWS, np.array([1.0, -0.5]), 1000
each_law = pytest.mark.parametrize("noise", LAWS)


def sample(noise, n, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 2))
    return X, X @ THETA + LAWS[noise].rvs(size=n, random_state=rng)


def assert_agree(draws, estimate, sd):
    assert np.abs((draws.mean(axis=0) - estimate) / sd).max() < 0.3
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.15)


@each_law
def test_levels_agree_with_the_cumulative_link_model(noise):
    X, z = sample(noise, 600)
    y = np.digitize(z, [-1.5, 0, 1])
    ordinal = OrderedModel(y, X, distr=LAWS[noise]).fit(method="bfgs", disp=False)
    fit = sj.sblm(0, X, y, noise=noise, y_type="levels")
    assert_agree(np.asarray(fit.theta), ordinal.params[:2], ordinal.bse[:2])
    chances = ordinal.predict(X[:20])[:, :2].sum(axis=1)
    np.testing.assert_allclose(fit.cdf(X[:20], 1), chances, atol=0.5 / 600**0.5)


def test_censored_times_agree_with_the_cox_model():
    X, z = sample("gumbel_min", 500)
    limit = np.random.default_rng(1).normal(size=500)
    time, event = np.exp(np.minimum(z, limit)), z < limit
    cox = sm.PHReg(time, X, status=event).fit()
    fit = sj.sblm(0, X, time, upper=np.where(event, time, np.inf), noise="gumbel_min")
    assert_agree(-np.asarray(fit.theta), cox.params, cox.bse)


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("argument", ["weights", "sampling_weights", "cluster"])
def test_weights_and_clusters_agree_with_a_logit(argument):
    X, z = sample("logistic", 1200)
    rng, cluster = np.random.default_rng(1), np.arange(1200) // 6
    X[:, 1] = rng.normal(size=200)[cluster]
    y, w = (X @ THETA + z / 2 + rng.normal(size=200)[cluster] > 0) * 1.0, rng.integers(1, 4, 1200)
    given, model, errors = {
        "weights": (w, {"freq_weights": w}, {}),
        "sampling_weights": (w, {"var_weights": w}, {"cov_type": "HC0"}),
        "cluster": (cluster, {}, {"cov_type": "cluster", "cov_kwds": {"groups": cluster}}),
    }[argument]
    logit = sm.GLM(y, sm.add_constant(X), sm.families.Binomial(), **model).fit(**errors)
    fit = sj.sblm(0, X, y, noise="logistic", **{argument: given})
    assert_agree(np.asarray(fit.theta), logit.params[1:], logit.bse[1:])


@each_law
def test_large_data_find_the_truth_and_every_member_follows_the_law(noise, tmp_path):
    X, z = sample(noise, 20_000)
    fit, law, new = sj.sblm(0, X, z, noise=noise, num_draws=200), LAWS[noise], X[:5] / 2
    assert np.abs((fit.theta.mean(axis=0) - THETA) / fit.theta.std(axis=0)).max() < 4
    # g is the identity, so y has the law itself. Its quantiles err by about 3/√n.
    loc, close = new @ THETA, {"atol": 4 * 3 / 20_000**0.5}
    np.testing.assert_allclose(fit.mean(new), loc + law.mean(), **close)
    np.testing.assert_allclose(fit.interval(new, 0.8), loc + law.ppf([[0.1], [0.9]]), **close)
    np.testing.assert_allclose(fit.log_prob(new, loc + 0.5), law.logpdf(0.5), **close)
    assert stats.kstest(np.ravel(fit.predict(0, new) - loc), law.cdf).pvalue > 1e-3
    sj.save(fit, tmp_path / "fit")
    np.testing.assert_array_equal(sj.load(tmp_path / "fit").cdf(new, 0.0), fit.cdf(new, 0.0))


@each_law
def test_the_mean_is_that_of_the_predictive_draws(noise):
    X, z = sample(noise, 200)
    fit = sj.sblm(0, X, np.maximum(z, 0), noise=noise, num_draws=200)
    assert_mean(np.ravel(fit.predict(0, np.tile(X[:1], (500, 1)))), fit.mean(X[:1]))


@each_law
def test_a_far_row_does_not_hide_a_slope(noise):
    X, z = sample(noise, 200)
    X[:2, 0], z[:2] = (9999, -9999), (1e4, -1e4)
    theta = sj.sblm(0, X, z, noise=noise).theta
    assert np.abs((theta.mean(axis=0) - THETA) / theta.std(axis=0)).max() < 4
    assert theta.std(axis=0).max() < 0.2


def counts_on_a_spline(seed, n=60):
    """The last column is tiny in most rows, so the first guess puts a few rows very far out."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"z": rng.lognormal(size=n), "t": rng.integers(2, size=n)})
    y = rng.poisson(np.exp(0.3 * frame.t + 0.6 * rng.normal(size=n)))
    return np.asarray(formulaic.model_matrix("t + bs(z, df=4)", frame))[:, 1:], y


@each_law
def test_a_spline_of_a_skewed_x_agrees_with_the_cumulative_link_model(noise):
    X, y = counts_on_a_spline(3)
    ordinal = OrderedModel(y, X, distr=LAWS[noise]).fit(method="bfgs", maxiter=500, disp=False)
    theta = np.asarray(sj.sblm(0, X, y, noise=noise).theta)
    assert_agree(theta, ordinal.params[:5], ordinal.bse[:5])


@each_law
@pytest.mark.filterwarnings("ignore:.* the values of y, or nearly so")
def test_the_pilot_converges_on_splines_of_a_skewed_x(noise):
    for seed in range(30):
        fit = sj.sblm(0, *counts_on_a_spline(seed), noise=noise, num_draws=10)
        assert fit.diagnostics["pilot_converged"] and fit.diagnostics["pilot_passes"] < 40


@pytest.mark.slow
def test_a_traced_stack_of_such_splines_converges_too():
    def converged(X, y):
        return sj.sblm(0, X, y, noise="logistic", num_draws=10).diagnostics["pilot_converged"]

    X, y = map(np.stack, zip(*map(counts_on_a_spline, range(30)), strict=True))
    # A row that float32 cannot hold beside the others must be flagged.
    y[0] += 2 * X[0, :, 0].astype(int)
    X[0, 0, 0], y[0, 0] = 1e8, y[0].max()
    np.testing.assert_array_equal(jax.jit(jax.vmap(converged))(X, y), np.arange(30) > 0)


@pytest.mark.parametrize("noise", slow_unless(LAWS, quick=[]))
def test_a_traced_stack_agrees_with_the_host(noise):
    X, z = sample(noise, 100)
    upper = np.where(z > 1, np.inf, z) if noise == "gumbel_min" else None
    ys = np.stack([np.minimum(z, 1), np.where(np.arange(100) == 3, np.nan, z)])

    def one(y):
        fit = sj.sblm(0, X, y, upper=upper, noise=noise, num_draws=DRAWS)
        return fit.ok, fit.theta, fit.cdf(X[:5], 0.0)

    ok, theta, cdf = jax.jit(jax.vmap(one))(ys)
    _, alone, host_cdf = one(ys[0])
    np.testing.assert_array_equal(ok, [True, False])
    np.testing.assert_allclose(theta[0].mean(0), alone.mean(0), atol=4 * 0.25 * (2 / DRAWS) ** 0.5)
    np.testing.assert_allclose(cdf[0], host_cdf, atol=4 * 0.1 * (2 / DRAWS) ** 0.5)


@pytest.mark.parametrize(
    "options", [{"method": "paper"}, {"approx": "prior"}, {"fixed_g": True}, {"psi": 3.0}]
)
def test_options_of_the_normal_regression_are_refused_by_name(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}.* needs normal noise"):
        sj.sblm(0, *sample("logistic", 20), noise="logistic", **options)


@pytest.mark.parametrize("noise", ["normal", "gumbel_min"])
def test_a_median_a_hair_above_a_pile_of_zeros_leaves_the_other_slopes_alone(noise):
    rng = np.random.default_rng(0)
    v, t = np.sort(rng.lognormal(size=121)), 1.0 * (np.arange(121) % 40 == 30)
    # As in a spline's last column, half are zeros and the next is all but one.
    X = np.column_stack([t, v, np.maximum(v - v[60] + 1e-5, 0) ** 3])
    y = np.round(rng.normal(size=121))
    fit = sj.sblm(0, X, y, noise=noise)
    exact_zero = sj.sblm(0, np.where(X < 1e-14, 0, X), y, noise=noise)
    np.testing.assert_allclose(fit.theta.std(axis=0), exact_zero.theta.std(axis=0), rtol=0.1)

import itertools

import jax
import numpy as np
import pytest
from scipy import special

import sebr_jax as sj
from tests.support import assert_mean, regression, short_chains

X, y = regression(theta=(0.8, 0.3, 0.2, 0, 0))
X[:, 3] += X[:, 0]


def enumerate_subsets(z, log_prior, psi=60):
    z, centered, found = z - z.mean(), X - X.mean(axis=0), {}
    for subset in itertools.product([False, True], repeat=5):
        columns, size = centered[:, list(subset)], sum(subset)
        rss = z @ z - psi / (1 + psi) * z @ columns @ np.linalg.lstsq(columns, z)[0]
        found[subset] = log_prior(size) - size / 2 * np.log1p(psi) - 59 / 2 * np.log(rss)
    return dict(zip(found, special.softmax(list(found.values())), strict=True))


@pytest.mark.parametrize(
    ("prior", "log_prior"),
    [((1, 1), lambda k: special.betaln(1 + k, 6 - k)), (0.3, lambda k: k * np.log(0.3 / 0.7))],
    ids=["beta", "fixed"],
)
def test_with_g_fixed_both_selectors_equal_an_enumeration(prior, log_prior):
    # The paper's g passes through the very z that is regressed on; the refined one is smoothed.
    options = {"method": "paper", "fixed_g": True, "inclusion_prior": prior, "num_draws": 4000}
    listed = sj.sblm_modelsel(0, X, y, **options)
    expected = enumerate_subsets(np.asarray(listed.g(y)[0], float), log_prior)
    probabilities = np.array([expected[tuple(subset)] for subset in listed.subsets])
    np.testing.assert_allclose(listed.subset_probabilities, probabilities, atol=2e-4)
    inclusion = probabilities @ listed.subsets
    assert_mean(listed.included, inclusion, slack=1e-3)

    searched = sj.sblm_ssvs(0, X, y, **options)
    # Four standard errors, at an effective sample size of at least a quarter of the draws.
    np.testing.assert_allclose(searched.inclusion, inclusion, atol=4 * 0.5 / 1000**0.5)
    np.testing.assert_allclose(
        searched.theta.mean(0), listed.theta.mean(0), atol=4 * listed.theta.std(0).max() / 800**0.5
    )
    np.testing.assert_allclose(
        searched.theta.var(0),
        listed.theta.var(0),
        atol=4 * (listed.theta**2).std(0).max() / 800**0.5,
    )
    for fit in (listed, searched):
        np.testing.assert_array_equal(fit.theta != 0, fit.included)


def test_enumeration_states_its_limit():
    with pytest.raises(ValueError, match=r"p = 16.*sblm_ssvs"):
        sj.sblm_modelsel(0, *regression(theta=[0] * 17))


@pytest.mark.parametrize("p", [3, 12])
def test_ridge_draws_have_the_closed_form_moments(p):
    rng = np.random.default_rng(0)
    design, z, variance = rng.normal(size=(6, p)), rng.normal(size=6), rng.exponential(size=p)
    covariance = np.linalg.inv(design.T @ design + np.diag(1 / variance))
    errors = (
        np.asarray(sj.sample_ridge(0, design, z, variance, num_draws=5000))
        - covariance @ design.T @ z
    )
    assert_mean(errors, 0)
    assert_mean(errors * errors[:, :1], covariance[0])


@short_chains
@pytest.mark.parametrize("sampler", [sj.sblm_hs, sj.sblm_ssvs])
def test_signals_are_found_among_more_columns_than_rows(sampler):
    wide, response = regression(n=60, theta=[2.0] * 3 + [0] * 117)
    fit = sampler(0, wide, response, num_draws=200, num_warmup=200, num_chains=2)
    assert set(np.argsort(-abs(np.asarray(fit.theta).mean(axis=0)))[:3]) == {0, 1, 2}


def test_the_inclusion_prior_may_be_traced():
    fit = jax.eval_shape(lambda prior: sj.sblm_modelsel(0, X, y, inclusion_prior=prior), (1.0, 3.0))
    assert fit.inclusion.shape == (5,)

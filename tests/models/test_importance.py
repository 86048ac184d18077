import dataclasses

import jax
import numpy as np
import pytest
from scipy.stats import norm

import sebr_jax as sj
from sebr_jax.models.importance import log_importance_weights
from sebr_jax.transform.weights import exponential_weights
from tests.support import regression, short_chains

X, y = regression(n=20, theta=(0.5, 0.0))
few_draws = pytest.mark.filterwarnings("ignore:The importance weights")


def test_weights_equal_the_papers_formula():
    rng = np.random.default_rng(0)
    z, alpha, normals = (
        rng.normal(size=(20, 4)),
        rng.dirichlet(np.ones(20), 4).T,
        rng.normal(size=(7, 2)),
    )
    covariance = 20 * np.linalg.inv(X.T @ X)
    root, spread = np.linalg.cholesky(covariance), np.sqrt(1 + np.diag(X @ covariance @ X.T))
    expected = [
        np.mean([np.prod(norm.pdf(g[:, None], X @ root @ e) @ a) for e in normals])
        / np.prod(norm.pdf(g[:, None], 0, spread) @ a)
        for g, a in zip(z.T, alpha.T, strict=True)
    ]
    np.testing.assert_allclose(
        np.exp(jax.jit(log_importance_weights)(z, alpha, X @ root, normals)), expected, rtol=1e-3
    )


def test_the_stored_key_gives_each_draws_own_weights():
    fit = sj.sblm(0, X, y, num_draws=200, approx="prior")
    weights = np.asarray(
        exponential_weights(fit._proposal.x_key, fit._proposal.ids, 20, np.float32, packed=True)
    )
    # Under the refined method they are the weights of y too, so a heavy row stretches g around it.
    order, g = np.argsort(y), np.asarray(fit.g(np.sort(y)))
    assert np.corrcoef(weights[order[10]], g[:, 11] - g[:, 9])[0, 1] > 0.5


def test_a_float64_fit_is_not_resampled_in_float32():
    fit = jax.tree.map(np.asarray, sj.sblm(0, X, y, num_draws=200, approx="prior"))
    with pytest.raises(ValueError, match="enable_x64"):
        sj.sir_adjust(0, dataclasses.replace(fit, theta=fit.theta.astype(float)))


@few_draws
@short_chains
@pytest.mark.parametrize("sampler", [sj.sblm, sj.sbsm])
def test_resampling_keeps_whole_draws(sampler):
    fit = sampler(0, X[:, 0], y, num_draws=200)
    adjusted = jax.jit(sj.sir_adjust)(1, fit)
    source = abs(adjusted.theta - fit.theta.T).argmin(axis=1)
    np.testing.assert_array_equal(adjusted.theta, fit.theta[source])
    np.testing.assert_allclose(adjusted.g(y), fit.g(y)[source], atol=1e-5)
    assert adjusted.predict(0, X[:, 0]).shape == (60, 20)
    assert 1 <= adjusted.diagnostics["importance_ess"] < 200
    for arguments, message in (((adjusted,), "unadjusted"), ((fit, 1.5), "fraction")):
        with pytest.raises(ValueError, match=message):
            sj.sir_adjust(0, *arguments)

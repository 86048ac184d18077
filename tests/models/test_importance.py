import dataclasses

import jax
import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import norm

import sebr_jax as sj
from sebr_jax.core.tracing import in_numpy
from sebr_jax.models import importance
from sebr_jax.models.importance import log_importance_weights
from tests.support import assert_mean, regression, short_chains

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
    weights = in_numpy(fit._proposal.x_weights, np.arange(200))
    # Under the refined method they are the weights of y too, so a heavy row stretches g around it.
    order, g = np.argsort(y), np.asarray(fit.g(np.sort(y)))
    assert np.corrcoef(weights[order[10]], g[:, 11] - g[:, 9])[0, 1] > 0.5


def test_a_float64_fit_is_not_resampled_in_float32():
    fit = jax.tree.map(np.asarray, sj.sblm(0, X, y, num_draws=200, approx="prior"))
    with pytest.raises(ValueError, match="enable_x64"):
        sj.sir_adjust(0, dataclasses.replace(fit, theta=fit.theta.astype(float)))


@few_draws
def test_draws_are_chosen_in_proportion_to_their_weights(monkeypatch):
    fit = sj.sblm(0, X, y, num_draws=1000, method="paper")
    largest = int(y.argmax())
    # ω itself is checked above. Here it is made a known function of each draw's own z.
    monkeypatch.setattr(importance, "log_importance_weights", lambda z, *_: 1.5 * z[largest])
    adjusted = sj.sir_adjust(1, fit, 0.9, num_prior_draws=1)

    z = np.asarray(fit._proposal.places.read(fit._transformation.z.T))[largest]
    weights = softmax(1.5 * z.astype(float))
    source = abs(adjusted.theta[:, None] - fit.theta).sum(axis=2).argmin(axis=1)
    assert_mean(z[source], weights @ z)
    assert weights @ z - z.mean() > 8 * z[source].std() / 900**0.5  # so equal weights would fail
    assert adjusted.diagnostics["importance_ess"] == pytest.approx(1 / (weights @ weights), 1e-3)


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
    assert 1 <= adjusted.diagnostics["importance_ess"] < 190
    for arguments, message in (((adjusted,), "unadjusted"), ((fit, 1.5), "fraction")):
        with pytest.raises(ValueError, match=message):
            sj.sir_adjust(0, *arguments)

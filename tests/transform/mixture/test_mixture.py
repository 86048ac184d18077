import jax
import numpy as np
import pytest
from scipy import stats

import sebr_jax as sj
from sebr_jax.transform.mixture.latent import LocationScale
from sebr_jax.transform.mixture.table import Table
from tests.support import assert_mean

rng = np.random.default_rng(0)
WEIGHTS = rng.dirichlet(np.ones(40), 25).astype(np.float32).astype(float)
WEIGHTS /= WEIGHTS.sum(axis=1, keepdims=True)
MIXTURES = {
    "close": (rng.normal(size=40) * 2, np.ones(40)),
    "200 sd apart": (np.repeat([-100.0, 100.0], 20) + rng.normal(size=40), np.ones(40)),
    "scales 100-fold": (rng.normal(size=40), np.geomspace(0.1, 10, 40)),
}


def exact(tail, q, loc, scale):
    return (tail(np.asarray(q, float)[..., None], loc, scale) * WEIGHTS[:, None]).sum(axis=-1)


def test_weights_are_flat_dirichlet():
    weights = np.asarray(sj.dirichlet_weights(0, 4000, 5), float)
    np.testing.assert_allclose(weights.sum(axis=1), 1, rtol=1e-5)
    assert stats.kstest(weights[:, 2], stats.beta(1, 4).cdf).pvalue > 1e-3
    assert_mean(weights[:, 0] * weights[:, 1], 1 / 30)


@pytest.mark.parametrize(
    "t", [np.linspace(-6, 6, 7), rng.normal(size=(25, 7))], ids=["shared", "per draw"]
)
def test_cdf_agrees_with_scipy(t):
    loc, scale = MIXTURES["scales 100-fold"]
    expected = exact(stats.norm.cdf, np.broadcast_to(t, (25, 7)), loc, scale)
    np.testing.assert_allclose(sj.mixture_cdf(t, WEIGHTS, loc, scale), expected, atol=1e-6)


@pytest.mark.parametrize("name", MIXTURES)
def test_quantile_inverts_the_cdf(name, dtype):
    u = np.r_[1e-6, np.linspace(0.01, 0.99, 21), 1 - 1e-6]
    level = exact(stats.norm.cdf, sj.mixture_quantile(u, WEIGHTS, *MIXTURES[name]), *MIXTURES[name])
    assert np.abs(level - u).max() <= {"float32": 1e-4, "float64": 1e-6}[dtype]
    np.testing.assert_allclose(level[:, 0], 1e-6, rtol=0.01)


def test_quantile_composes_and_reaches_infinity():
    q = jax.jit(jax.vmap(sj.mixture_quantile, (None, 0, None, None)))(
        np.array([0, 0.5, 1.0]), np.ones((2, 1, 1)), np.ones(1), np.ones(1)
    )
    np.testing.assert_allclose(q[1, 0], [-np.inf, 1, np.inf])


@pytest.mark.parametrize(
    ("u", "weights", "scale", "message"),
    [
        ([2.0], [[1.0]], [1.0], "u is 2"),
        ([0.5], [[0.5]], [1.0], "sum of weights"),
        ([0.5], [[1.0]], [0.0], "scale is 0"),
        ([0.5], [1.0], [1.0], "shape"),
    ],
)
def test_bad_mixtures_are_refused(u, weights, scale, message):
    with pytest.raises(ValueError, match=message):
        sj.mixture_quantile(u, weights, [0.0], scale)


@pytest.mark.parametrize("name", MIXTURES)
def test_the_table_inverts_the_mixture_in_both_tails(name):
    loc, scale = MIXTURES[name]
    log_odds = np.tile(np.linspace(-16, 16, 33)[:, None], 25)
    q = jax.jit(
        lambda latent, levels, weights: Table.of(latent, weights[:, 0]).mix(weights).invert(levels)
    )(LocationScale(loc, scale), log_odds, WEIGHTS.T).T
    found = np.log(exact(stats.norm.cdf, q, loc, scale) / exact(stats.norm.sf, q, loc, scale))
    # A hundredth in log odds is under a twentieth of the bootstrap's own spread at n = 40.
    np.testing.assert_allclose(found, log_odds.T, atol=0.01, rtol=0.003)

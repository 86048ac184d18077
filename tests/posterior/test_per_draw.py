"""With `per_draw`, each draw's own law follows from its g and θ."""

import jax
import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import norm

import sebr_jax as sj
from tests.support import regression, short_chains

X, y = regression()
ROWS = np.array([[0.0, 0, 0], [-1.5, 1, 0], [1.5, -1, 0], [9, -3, 0]])
BINARY, COUNTS = (y > 1.0) * 1.0, np.floor(2 * y)
TABLE_ERROR = 1e-3
"""Reading between entries a tenth of an sd apart errs by 0.1² / 8 of the second derivative."""


def fit(response, sampler=sj.sblm, **options):
    return sampler(0, X, response, num_draws=50, **options)


def locations(fitted):
    return np.asarray(fitted.theta) @ ROWS.T


@pytest.mark.parametrize("response", [y, COUNTS], ids=["continuous", "counts"])
def test_each_draw_has_the_cdf_and_quantiles_of_its_own_g(response, x64):
    fitted, q = fit(response), np.array([0.8, 0.3])
    each = fitted.cdf(ROWS, 2.0, per_draw=True)
    np.testing.assert_allclose(each, norm.cdf(fitted.g([2.0]) - locations(fitted)), atol=1e-9)
    np.testing.assert_allclose(np.mean(each, axis=0), fitted.cdf(ROWS, 2.0), atol=1e-12)
    expected = np.stack([fitted.g_inv(locations(fitted) + norm.ppf(p)) for p in q], axis=1)
    np.testing.assert_allclose(fitted.quantile(ROWS, q, per_draw=True), expected, rtol=1e-7)
    pooled = logsumexp(fitted.log_prob(ROWS, 2.0, per_draw=True), axis=0) - np.log(50)
    np.testing.assert_allclose(pooled, fitted.log_prob(ROWS, 2.0))


@short_chains
@pytest.mark.parametrize("sampler", [sj.sblm, sj.sbqr])
def test_the_mean_of_a_binary_y_is_its_chance_in_every_draw(sampler):
    fitted = fit(BINARY, sampler)
    chance = 1 - np.asarray(fitted.cdf(ROWS, 0.0, per_draw=True))
    np.testing.assert_allclose(fitted.mean(ROWS, per_draw=True), chance, atol=TABLE_ERROR)


@pytest.mark.parametrize("limit", [3.0, np.inf])
@pytest.mark.parametrize(
    ("response", "options"),
    [(y, {}), (COUNTS, {}), (np.log(y), {"method": "paper"})],
    ids=["continuous", "counts", "paper"],
)
def test_each_mean_is_the_integral_of_that_draw(response, options, limit, x64):
    fitted, noise = fit(response, **options), np.linspace(-6, 6, 6001)
    weights = norm.pdf(noise) / norm.pdf(noise).sum()
    expected = np.transpose(
        [np.minimum(fitted.g_inv(loc[:, None] + noise), limit) for loc in locations(fitted).T],
        (1, 0, 2),
    )
    each = fitted._restricted_mean(ROWS, limit, per_draw=True)
    np.testing.assert_allclose(each, expected @ weights, rtol=2 * TABLE_ERROR, atol=3 * TABLE_ERROR)
    if limit == np.inf:
        np.testing.assert_array_equal(fitted.mean(ROWS, per_draw=True), each)


def test_per_draw_under_jit():
    def members(fitted):
        return (
            fitted.mean(ROWS, per_draw=True),
            fitted.quantile(ROWS, [0.4], per_draw=True),
            fitted.log_prob(ROWS[:3], 1.0, per_draw=True),
        )

    fitted = fit(y)
    for traced, plain in zip(jax.jit(members)(fitted), members(fitted), strict=True):
        np.testing.assert_allclose(traced, plain, rtol=1e-3)


def test_per_draw_must_be_a_flag():
    with pytest.raises(ValueError, match="per_draw must be True or False"):
        fit(y).mean(ROWS, per_draw="yes")

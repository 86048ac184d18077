"""`cdf`, `quantile`, `log_prob`, `mean` and `predict` describe one law, at atoms and in the tails."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import sebr_jax as sj
from tests.support import assert_mean, regression, short_chains

X, y = regression()
ROWS = np.array([[0.0, 0, 0], [-3.5, 1, 0], [3.5, -1, 0]])
RESPONSES = {
    "positive": y,
    "real": np.log(y),
    "half zeros": np.maximum(np.log(y), 0),
    "unit": y / (1 + y),
    "levels": np.round(2 * y),
}


def fit(response, sampler=sj.sblm, **options):
    return sampler(0, X, response, num_draws=200, **options)


def many_draws(fitted):
    """Enough that a row which is nearly always zero has some dozens that are not."""
    return np.asarray(fitted.predict(1, np.tile(ROWS, (240, 1))), float).reshape(-1, 3)


@short_chains
@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in RESPONSES),
        ("real", {"method": "paper"}),
        ("half zeros", {"sampler": sj.sbqr, "tau": 0.8}),
        ("positive", {"sampler": sj.baselines.blm_box_cox}),
    ],
)
def test_draws_follow_the_mean_and_the_quantiles(name, options):
    fitted = fit(RESPONSES[name], **options)
    draws, levels = many_draws(fitted), np.array([0.002, 0.3, 0.5, 0.9, 0.998])
    assert_mean(draws, fitted.mean(ROWS), slack=1e-4)
    for level, quantile in zip(levels, np.asarray(fitted.quantile(ROWS, levels)), strict=True):
        below, up_to = (
            np.asarray(fitted.cdf(ROWS, quantile, strict=True)),
            np.asarray(fitted.cdf(ROWS, quantile)),
        )
        assert (below - 1e-4 <= level).all()
        assert (level <= up_to + 1e-4).all()
        assert_mean(draws <= quantile, up_to, slack=3 / len(draws))
        atom = up_to - below > 1e-3
        np.testing.assert_allclose(
            np.exp(fitted.log_prob(ROWS, quantile))[atom], (up_to - below)[atom], atol=1e-5
        )


@pytest.mark.parametrize("name", ["positive", "real", "unit"])
def test_density_is_the_slope_of_the_cdf(name, x64):
    fitted = fit(RESPONSES[name])
    for at in np.asarray(fitted.quantile(ROWS, [0.01, 0.4, 0.99])):
        slope = (fitted.cdf(ROWS, at + 1e-7) - fitted.cdf(ROWS, at - 1e-7)) / 2e-7
        np.testing.assert_allclose(np.exp(fitted.log_prob(ROWS, at)), slope, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "support", "lower", "upper"),
    [
        ("positive", None, 0, np.inf),
        ("real", None, -np.inf, np.inf),
        ("unit", None, 0, 1),
        ("positive", (0.05, 20), 0.05, 20),
    ],
)
def test_tails_pass_the_data_and_stay_in_the_support(name, support, lower, upper):
    fitted = fit(RESPONSES[name], support=support)
    draws = many_draws(fitted)
    assert lower < draws.min() < RESPONSES[name].min()
    assert RESPONSES[name].max() < draws.max() < upper
    np.testing.assert_array_equal(
        [fitted.cdf(ROWS, lower - 1), fitted.cdf(ROWS, upper + 1)], [[0] * 3, [1] * 3]
    )
    assert (fitted.log_prob(ROWS, lower - 1) == -np.inf).all()


def test_atoms_at_the_ends_are_bounds_and_levels_stay_whole():
    draws = many_draws(fit(np.clip(np.round(2 * np.log(y)), -1, 1)))
    assert set(np.unique(draws)) == {-1, 0, 1}


def test_the_paper_stays_in_the_range_unless_given_a_support():
    assert many_draws(fit(y, method="paper")).max() == np.float32(y.max())
    assert many_draws(fit(y, method="paper", support=(0, np.inf))).max() > y.max()


@given(st.integers(0, 999), st.sampled_from([1, 3, 12]))
def test_g_rises_its_inverse_undoes_it_and_quantiles_never_cross(seed, digits):
    response = np.round(np.log(regression(seed)[1]), digits)
    fitted, t = (
        fit(response, support=(-np.inf, np.inf)),
        np.linspace(response.min() - 1, response.max() + 1, 200),
    )
    g = np.asarray(fitted.g(t))
    assert (np.diff(g, axis=1) >= 0).all()
    rising = np.minimum(fitted.g(t + 1e-3) - g, g - fitted.g(t - 1e-3)) > 1e-4
    np.testing.assert_allclose(
        np.asarray(fitted.g_inv(g))[rising], np.broadcast_to(t, g.shape)[rising], atol=0.01
    )
    assert (np.diff(fitted.g_inv(np.linspace(-9, 9, 200)), axis=1) >= 0).all()
    assert (np.diff(fitted.quantile(ROWS, [0.9, 0.500002, 0.500001, 0.5, 0.1]), axis=0) <= 0).all()


def test_g_theta_and_the_noise_make_up_the_cdf():
    fitted = sj.sblm(0, X + 5, y, num_draws=200)
    expected = norm.cdf(fitted.g([1.3]) - fitted.theta @ (ROWS + 5).T).mean(axis=0)
    np.testing.assert_allclose(fitted.cdf(ROWS + 5, 1.3), expected, atol=1e-5)


def test_rows_are_streamed_in_blocks_without_change():
    fitted, rows = fit(y), np.tile(ROWS, (6000, 1))
    np.testing.assert_allclose(fitted.cdf(rows, 1.0)[-3:], fitted.cdf(ROWS, 1.0), atol=1e-6)
    assert fitted.predict(0, ROWS[:0]).shape == (200, 0)


@pytest.mark.parametrize("name", ["positive", "half zeros"])
def test_many_rows_get_the_answers_of_few(name, x64):
    """Many rows take another way, in float32 and with the hard rows set aside."""
    fitted, levels = fit(RESPONSES[name]), [0.05, 0.5, 0.99]
    rows = np.r_[np.random.default_rng(0).normal(size=(5400, 3)), 10 * ROWS]
    some = np.r_[:200, -3:0]
    exact = np.asarray(fitted.quantile(rows[some], levels))
    found = np.asarray(fitted.quantile(rows, levels))[:, some]
    # That is a thousandth of the noise sd, or a twentieth of the Monte Carlo error.
    assert abs((fitted.g(found.ravel()) - fitted.g(exact.ravel())).mean(axis=0)).max() < 1e-3
    np.testing.assert_allclose(
        fitted.mean(rows)[some], fitted.mean(rows[some]), rtol=1e-4, atol=1e-6
    )


def test_a_level_that_cannot_be_solved_spoils_no_other():
    fit = sj.sblm(0, X, y, num_draws=50)
    for q in ([1e-50, 0.5], 1e-37):
        with pytest.raises(ValueError, match="too close to 0"):
            fit.quantile(ROWS, q)
    with pytest.raises(ValueError, match="q is empty"):
        fit.quantile(ROWS, [])
    traced = jax.jit(lambda q: fit.quantile(ROWS, q))(np.array([0, 0.5]))
    assert np.isnan(traced[0]).all()
    np.testing.assert_allclose(traced[1], fit.quantile(ROWS, 0.5)[0], rtol=1e-3)


def test_strict_is_a_truth_value():
    fit = sj.sblm(0, X, RESPONSES["half zeros"], num_draws=50)
    np.testing.assert_array_equal(fit.cdf(ROWS, 0, strict=1), 0)
    with pytest.raises(ValueError, match="strict must be True or False"):
        fit.cdf(ROWS, 0, strict="no")


@pytest.mark.parametrize(("name", "least"), [("real", -np.inf), ("positive", 0), ("half zeros", 0)])
def test_the_inverse_of_g_at_infinity_is_the_support(name, least):
    ends = sj.sblm(0, X, RESPONSES[name], num_draws=50).g_inv([-np.inf, np.inf])
    np.testing.assert_array_equal(ends, np.tile([least, np.inf], (50, 1)))

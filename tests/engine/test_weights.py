"""Rows that count more or less than once, or not at all."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sebr_jax as sj
from sebr_jax.core.randomness import QuickKey, as_key
from sebr_jax.core.tracing import in_numpy
from sebr_jax.core.weighting import Weighting
from sebr_jax.transform.draws.weights import bootstrap_weights
from tests.support import regression, short_chains
from tests.test_every_model import SAMPLERS, case

pytestmark = short_chains


def with_garbage(X, y):
    """Twelve absent rows, at the start and among the others."""
    places = np.arange(0, 60, 5)
    rubbish = np.resize([np.nan, np.inf, -1e30, 0, 7, 7, 7], 12)
    return (
        np.insert(X, places, rubbish[:, None], axis=0),
        np.insert(y, places, rubbish[::-1]),
        np.insert(np.ones(len(y)), places, 0),
    )


def test_concrete_rows_of_weight_zero_change_no_bit():
    X, y = regression()
    *padded, weights = with_garbage(X, y)
    alone, masked = sj.sblm(0, X, y), sj.sblm(0, *padded, weights=weights)
    np.testing.assert_array_equal(masked.theta, alone.theta)
    np.testing.assert_array_equal(masked.predict(0, X), alone.predict(0, X))


def assert_same_law(first, second, effective):
    """Means and spreads agree to four standard errors, at that effective number of draws."""
    first, second = np.asarray(first, float), np.asarray(second, float)
    sd = np.maximum(first.std(axis=0), second.std(axis=0))
    assert (abs(first.mean(axis=0) - second.mean(axis=0)) <= 4 * sd * (2 / effective) ** 0.5).all()
    kurtosis = np.nan_to_num(stats.kurtosis(first, fisher=False), nan=3)
    allowed = 4 * sd * ((kurtosis - 1) / (2 * effective)) ** 0.5
    assert (abs(first.std(axis=0) - second.std(axis=0)) <= allowed).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLERS)
def test_traced_rows_of_weight_zero_are_absent(name):
    sampler, X, y = case(name)
    y = np.round(y, 1) + 0.1
    *padded, weights = with_garbage(X, y)

    def draws(X_fit, y_fit, weights):
        fit = sampler(0, X_fit, y_fit, weights=weights, num_draws=2000)
        return fit.ok, fit.theta, fit.g(np.quantile(y, [0.2, 0.8])), fit.predict(0, X[:3])

    ok, *masked = jax.jit(draws)(*padded, weights)
    assert ok
    # Chains keep at least a tenth of their draws. Vecchia's order of rows changes with their number.
    effective = 200 if "num_chains" in sampler.keywords or "gp" in name else 2000
    for found, expected in zip(masked, draws(X, y, None)[1:], strict=True):
        assert_same_law(found, expected, effective)


def table_of_counts(levels):
    rng = np.random.default_rng(0)
    X = np.c_[rng.integers(5, size=600), rng.integers(2, size=600)]
    z = X @ [0.4, -0.5] + rng.normal(size=600)
    y = np.digitize(z, np.quantile(z, np.linspace(0, 1, levels + 1)[1:-1])) + 1.0
    rows, counts = np.unique(np.c_[X, y], axis=0, return_counts=True)
    return X, y, rows, counts


COUNTED = [name for name in SAMPLERS if "gp" not in name and "paper" not in name]


@pytest.mark.parametrize(
    ("name", "levels"),
    [
        *((name, levels) for name in ("sblm", "sbqr", "sbsm", "blm") for levels in (2, 5)),
        *(
            pytest.param(name, 5, marks=pytest.mark.slow)
            for name in COUNTED
            if name not in ("sblm", "sbqr", "sbsm", "blm")
        ),
    ],
)
def test_a_table_of_counts_agrees_with_its_rows(name, levels):
    sampler, options = SAMPLERS[name]
    options = (
        options | {"num_draws": 8000} | ({"num_warmup": 200} if "num_warmup" in options else {})
    )
    X, y, rows, counts = table_of_counts(levels)
    width = 1 if "sm" in name else 2
    expanded = np.asarray(sampler(0, X[:, :width], y, **options).theta)
    counted = np.asarray(sampler(1, rows[:, :width], rows[:, 2], weights=counts, **options).theta)
    assert (abs(counted.mean(axis=0) - expanded.mean(axis=0)) < 0.15 * expanded.std(axis=0)).all()
    np.testing.assert_allclose(counted.std(axis=0), expanded.std(axis=0), rtol=0.1)


@pytest.mark.parametrize("key", [as_key(0), QuickKey(as_key(0))], ids=["paper", "refined"])
def test_bootstrap_weights_are_gamma(key):
    counts = np.array([0, 0.3, 1, 2.5, 400])
    draws = in_numpy(bootstrap_weights, key, np.arange(4000), Weighting(counts, binary=False))
    assert (draws[0] == 0).all()
    for count, row in zip(counts[1:], draws[1:], strict=True):
        assert stats.kstest(row, stats.gamma(count).cdf).pvalue > 1e-3


@pytest.mark.filterwarnings("ignore:weights are not whole numbers")
def test_a_weight_is_not_a_tie():
    X, y = regression()
    fit = sj.sblm(0, X, y, weights=np.where(y == y.max(), 5, 1.5))
    assert fit.predict(0, X).max() > y.max()
    np.testing.assert_array_equal(fit.cdf(X, y), fit.cdf(X, y, strict=True))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:weights are not whole numbers")
def test_traced_fractional_weights_give_the_concrete_fit():
    X, y = regression()
    y, weights = np.round(y, 1), np.random.default_rng(0).uniform(0.2, 3, (3, 60))
    weights[1, 4], weights[2] = -1, 0
    fits = jax.vmap(lambda weights: sj.sblm(0, X, y, weights=weights, num_draws=100))(weights)
    np.testing.assert_array_equal(fits.ok, [True, False, False])
    alone = sj.sblm(0, X, y, weights=weights[0], num_draws=100)
    np.testing.assert_allclose(fits.theta[0], alone.theta, atol=5e-3)


def informative_sample(rng):
    """Rows with a large error and a large x are the likeliest to be drawn."""
    X = rng.normal(size=(2000, 2))
    noise = rng.normal(size=2000)
    y = np.exp(X @ [1, -0.5] + noise)
    chance = np.where(y > 1, 0.24, 0.06)
    drawn = rng.random(2000) < chance
    return X[drawn], y[drawn], 1 / chance[drawn]


@pytest.mark.parametrize(
    "response", [lambda y: y, lambda y: np.maximum(y, 1)], ids=["smooth", "tied"]
)
@pytest.mark.slow
def test_sampling_weights_cover_the_slope_of_the_population(response):
    rng, covered, plain = np.random.default_rng(0), [], []
    for seed in range(400):
        X, y, weights = informative_sample(rng)
        theta = np.asarray(
            sj.sblm(seed, X, response(y), sampling_weights=weights, num_draws=200).theta
        )
        covered.append(np.quantile(theta[:, 0], 0.025) < 1 < np.quantile(theta[:, 0], 0.975))
        if seed < 60:
            plain.append(
                np.asarray(sj.sblm(seed, X, response(y), num_draws=20).cdf([[0, 0]], 1.0))[0]
            )
    assert 0.91 <= np.mean(covered) <= 0.98
    assert np.mean(plain) < 0.35  # the truth is a half


def test_the_scale_of_sampling_weights_does_not_matter():
    X, y, weights = informative_sample(np.random.default_rng(0))
    small, large = (sj.sblm(0, X, y, sampling_weights=weights * scale) for scale in (1e-6, 1e6))
    np.testing.assert_allclose(small.theta, large.theta, atol=1e-5)


def test_counts_that_look_like_survey_weights_warn():
    X, y, weights = informative_sample(np.random.default_rng(0))
    with pytest.warns(sj.FitWarning, match="sampling_weights"):
        sj.sblm(0, X, y, weights=np.round(100 * weights), num_draws=10)


ONES = np.ones(60)
CHANCE = np.random.default_rng(0).uniform(0.1, 1, 60)


@pytest.mark.parametrize("mean", [1, 3, 10])
@pytest.mark.parametrize("binary", [False, True])
def test_inverse_probability_weights_warn(mean, binary):
    X, y = regression()
    weights = mean / CHANCE / np.mean(1 / CHANCE)
    with pytest.warns(sj.FitWarning, match="not whole numbers.*sampling_weights"):
        sj.sblm(0, X, y > 1 if binary else y, weights=weights, num_draws=10)


@pytest.mark.parametrize(
    "options",
    [
        {"weights": np.rint(1 / CHANCE)},
        {"weights": np.float32(np.rint(1 / CHANCE) / 137) * np.float32(137) * (1 + 2e-7)},
        {"weights": CHANCE},
        {"weights": 1 + (CHANCE - 0.5) / 10},
        {"weights": 1 / CHANCE, "cluster": np.arange(60) // 2},
    ],
    ids=["counts", "counts with rounding", "shares of rows", "nearly one", "resampled clusters"],
)
def test_weights_that_do_not_overstate_the_data_are_taken_in_silence(options):
    assert sj.sblm(0, *regression(), **options, num_draws=10).ok


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": np.r_[ONES[:7], -1, ONES[8:]]}, "weights is -1 in row 7"),
        ({"sampling_weights": np.r_[np.nan, ONES[1:]]}, "sampling_weights is NaN in row 0"),
        ({"weights": pd.array([1, None] * 30, dtype="Int64")}, "weights is NaN in row 1"),
        ({"weights": 0 * ONES}, "0 in every row"),
        ({"weights": ONES / 60}, "sum to 1.*sampling_weights"),
        ({"weights": ONES[1:]}, "59 rows but y has 60"),
        ({"weights": np.arange(60) < 4}, "p = 3 columns for n = 4"),
        ({"weights": ONES, "sampling_weights": ONES}, "not both"),
    ],
)
def test_bad_weights_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        sj.sblm(0, *regression(), **options)


def test_what_cannot_take_weights_says_so():
    X, y = regression()
    with pytest.raises(ValueError, match="sbgp takes weights of 0 and 1 only"):
        sj.sbgp(0, X, y, weights=2 * ONES)
    with pytest.raises(ValueError, match="without weights"):
        sj.sir_adjust(0, sj.sblm(0, X, y, weights=2 * ONES))

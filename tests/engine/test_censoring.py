"""Fits to censored rows, against Kaplan–Meier, a log-normal fit by SciPy, and known truth."""

import jax
import numpy as np
import pytest
from scipy import stats

import sebr_jax as sj
from benchmarks import censoring
from benchmarks.censoring import DESIGNS, THETA
from sebr_jax.engine import registry
from tests.support import regression, short_chains

pytestmark = pytest.mark.filterwarnings("error::sebr_jax.FitWarning")
INF = np.inf


def data(design="50% right-censored", n=250, seed=0):
    return censoring.sample(DESIGNS[design][0], np.random.default_rng(seed), n)


def slopes(fit):
    theta = np.asarray(fit.theta, float)
    return theta.mean(axis=0), theta.std(axis=0)


def assert_alike(first, second, within=0.3):
    """With 400 draws each, two means differ by 0.07 sd, and two sds by 5%."""
    (mean, sd), (other_mean, other_sd) = slopes(first), slopes(second)
    np.testing.assert_array_less(np.abs(mean - other_mean), within * sd)
    np.testing.assert_allclose(sd, other_sd, rtol=0.2)


def test_equal_ends_give_the_uncensored_fit():
    X, y = regression()
    plain, same = sj.sblm(0, X, y, num_draws=50), sj.sblm(0, X, y, upper=y, num_draws=50)
    jax.tree.map(np.testing.assert_array_equal, plain, same)


@pytest.mark.parametrize("digits", [9, 0])
def test_one_censored_row_changes_little(digits):
    X, y = regression(n=200)
    y = y.round(digits)
    upper = np.where(np.arange(200) == y.argmax(), INF, y)
    assert_alike(sj.sblm(0, X, y, num_draws=400), sj.sblm(0, X, y, upper=upper, num_draws=400))


def test_brackets_give_the_slopes_of_their_numbers():
    X, y, upper = data("Six brackets")
    number = np.unique(y, return_inverse=True)[1]
    assert_alike(sj.sblm(0, X, number, num_draws=400), sj.sblm(1, X, y, upper=upper, num_draws=400))


@pytest.mark.parametrize("digits", [9, 1])
def test_with_a_covariate_of_noise_the_curve_and_band_are_kaplan_meiers(digits):
    distance, ratio = censoring.against_kaplan_meier(np.random.default_rng(1), digits)
    # The fit is smooth, and Kaplan–Meier's steps stray from a smooth curve by half their error.
    np.testing.assert_array_less(np.abs(distance), 1.5)
    np.testing.assert_allclose(ratio, 1, atol=0.15)


def test_log_normal_times_give_the_slopes_of_an_accelerated_failure_time_fit():
    np.testing.assert_array_less(
        np.abs(censoring.against_log_normal(np.random.default_rng(2))), 0.3
    )


def test_a_limit_below_zero_keeps_its_chance():
    y, upper = [-INF, 3, -INF, 7, -INF, 9], [-1, INF, 5, INF, 8, INF]
    x = [0.0, 1, 2, 0, 1, 0]
    assert np.isfinite(
        sj.sblm(0, x, y, upper=upper, num_draws=50).log_prob(x, y, upper=upper)
    ).all()


@pytest.mark.parametrize("design", list(DESIGNS)[2:])
def test_large_data_give_the_truth(design):
    X, y, upper = data(design, n=12_000)
    fit = sj.sblm(0, X, y, upper=upper, num_draws=200)
    mean, sd = slopes(fit)
    np.testing.assert_array_less(np.abs(mean - THETA), 3.5 * sd)
    z = np.array(DESIGNS[design][1])
    g = np.asarray(fit.g(censoring.to_y(z)))
    np.testing.assert_array_less(np.abs(g.mean(axis=0) - z), 3.5 * g.std(axis=0))


@pytest.mark.parametrize("design", ["80% right-censored", "Four visits at random times"])
def test_sufficient_statistics_have_the_spread_of_the_full_draws(design, monkeypatch):
    X, y, upper = data(design, n=8300)
    short = sj.sblm(0, X, y, upper=upper, num_draws=300)
    monkeypatch.setattr("sebr_jax.transform.response.thinning.LARGE", 10**6)
    full = sj.sblm(0, X, y, upper=upper, num_draws=300)
    assert_alike(short, full)
    t = censoring.to_y(np.array(DESIGNS[design][1]))
    np.testing.assert_allclose(np.std(short.g(t), axis=0), np.std(full.g(t), axis=0), rtol=0.2)


def test_two_labs_with_their_own_limits_have_no_effect():
    rng = np.random.default_rng(3)
    lab, level = np.arange(600) % 2, np.exp(rng.normal(size=600))
    limit = np.where(lab, 1, 0.2)
    upper = np.maximum(level, limit)
    mean, sd = slopes(sj.sblm(0, lab, np.where(level < limit, -INF, level), upper=upper))
    assert abs(mean) < 3 * sd < slopes(sj.sblm(0, lab, upper))[0]


def test_brackets_with_a_few_exact_rows_keep_their_edges():
    rng = np.random.default_rng(4)
    X = rng.normal(size=(2000, 1))
    z = X[:, 0] + rng.normal(size=2000)
    y, upper = censoring.brackets(rng, X, z)
    y[:12] = upper[:12] = z[:12]
    mean, sd = slopes(sj.sblm(0, X, y, upper=upper, num_draws=200))
    assert abs(mean - 1) < 3 * sd


def test_mirrored_rows_give_mirrored_slopes():
    X, y, upper = data()
    right = sj.sblm(0, X, y, upper=upper, num_draws=400)
    assert_alike(right, sj.sblm(1, -X, -upper, upper=-y, num_draws=400))


def test_slopes_depend_only_on_the_order_of_the_ends():
    X, y, upper = data("Four visits at random times")
    fits = [sj.sblm(0, X, f(y), upper=f(upper), num_draws=50) for f in (np.arcsinh, np.cbrt)]
    np.testing.assert_allclose(fits[0].theta, fits[1].theta, atol=1e-5)


def test_a_row_open_on_both_sides_says_nothing():
    X, y, upper = data()
    more = np.tile(X, (2, 1)), np.r_[y, np.full(250, -INF)]
    fit = sj.sblm(0, *more, upper=np.r_[upper, np.full(250, INF)], num_draws=400)
    assert_alike(fit, sj.sblm(1, X, y, upper=upper, num_draws=400))


@pytest.mark.parametrize("design", ["50% right-censored", "Four visits at random times"])
def test_weights_count_rows(design):
    X, y, upper = data(design)
    counts = np.arange(250) % 4
    y[counts == 0] = np.nan
    rows = np.repeat(np.arange(250), counts)
    weighted = sj.sblm(0, X, y, upper=upper, weights=counts, num_draws=400)
    assert_alike(weighted, sj.sblm(1, X[rows], y[rows], upper=upper[rows], num_draws=400))


def test_equal_sampling_weights_change_little():
    X, y, upper = data(n=600)
    survey = sj.sblm(0, X, y, upper=upper, sampling_weights=np.full(600, 7), num_draws=400)
    assert_alike(survey, sj.sblm(1, X, y, upper=upper, num_draws=400))


@pytest.mark.parametrize("design", ["50% right-censored", "Four visits at random times"])
def test_the_additive_model_without_its_terms_is_the_linear_one(design):
    X, y, upper = data(design)
    assert_alike(*(fit(0, X, y, upper=upper, num_draws=400) for fit in (sj.sblm, sj.sbam)))


def test_the_additive_model_finds_groups_and_a_spread():
    rng = np.random.default_rng(7)
    x, group = rng.normal(size=900), np.arange(900) % 60
    z = x + rng.normal(size=60)[group] + np.exp(0.4 * x) * rng.normal(size=900)
    limit = rng.normal(size=900) - 0.3 * x
    y, upper = np.exp(np.minimum(z, limit)), np.where(z <= limit, np.exp(z), INF)
    fit = sj.sbam(0, np.c_[x, group], y, upper=upper, groups=[1], spread=[0], num_draws=200)
    draws = np.c_[fit.theta, fit.delta, fit.group_sd[0]]
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - [1, 0.4, 1]), 3 * draws.std(axis=0))


def test_a_group_with_no_events_is_named():
    X, y, upper = data()
    with pytest.warns(sj.FitWarning, match="Column 1 separates"):
        fit = sj.sblm(0, X, y, upper=np.where(X[:, 1] > 0, INF, upper), num_draws=200)
    assert np.quantile(fit.theta[:, 1], 0.025) > 0


@short_chains
def test_the_spline_finds_a_curve_under_censoring():
    rng = np.random.default_rng(5)
    x = rng.uniform(-2, 2, 500)
    z, limit = 1.5 * np.sin(2 * x) + rng.normal(size=500), 0.3 * x + rng.normal(size=500)
    y, upper = np.exp(np.minimum(z, limit)), np.where(z <= limit, np.exp(z), INF)
    fit = sj.sbsm(0, x, y, upper=upper, num_draws=200, num_warmup=20)
    grid = np.linspace(-1.8, 1.8, 10)
    # With 250 events and some eight degrees of freedom, a chance has a standard error near 0.05.
    np.testing.assert_allclose(fit.cdf(grid, 1), stats.norm.cdf(-1.5 * np.sin(2 * grid)), atol=0.15)


@short_chains
@pytest.mark.parametrize(
    "sampler",
    [
        sj.sblm_modelsel,
        *(pytest.param(f, marks=pytest.mark.slow) for f in (sj.sblm_hs, sj.sblm_ssvs)),
    ],
)
def test_the_sparse_models_find_the_slopes(sampler):
    X, y, upper = data(n=400)
    X = np.column_stack([X, np.random.default_rng(6).normal(size=(400, 3))])
    mean, sd = slopes(sampler(0, X, y, upper=upper, num_draws=200))
    np.testing.assert_array_less(np.abs(mean - np.r_[THETA, 0, 0, 0]), 3 * sd + 1e-6)


@pytest.mark.slow
def test_a_stack_under_jit_agrees_with_single_fits_and_flags_bad_data():
    sets = [data(design, n=120) for design in DESIGNS]
    X, y, upper = sets[0]
    good = [*sets, (X, y, y), (X, np.ceil(y), np.ceil(upper))]
    bad = [(X, y + 1, y), (X, y, np.full(120, INF))]
    weights = np.arange(120) % 10 > 0

    def one(X, y, upper, weights):
        return sj.sblm(0, X, y, upper=upper, weights=weights, num_draws=400)

    stack = map(np.stack, zip(*good, *bad, strict=True))
    fits = jax.jit(jax.vmap(one, (0, 0, 0, None)))(*stack, weights)
    assert fits.ok.tolist() == [True] * len(good) + [False] * len(bad)
    for number, each in enumerate(good):
        fit, single = jax.tree.map(lambda leaf, at=number: leaf[at], fits), one(*each, weights)
        assert_alike(fit, single)
        np.testing.assert_allclose(fit.cdf(X[:5], 0.3), single.cdf(X[:5], 0.3), atol=0.03)


@pytest.mark.slow
@short_chains
@pytest.mark.parametrize("name", ["sbam", "sbsm"])
def test_curves_under_jit_agree_with_the_concrete_fit(name):
    X, y, upper = data(n=120)
    terms = {"smooth": [1], "spread": [0], "groups": [sj.Group(len(X.T), num_levels=8)]}
    X, options = (np.c_[X, np.arange(120) % 8], terms) if name == "sbam" else (X[:, :1], {})

    def one(X, y, upper):
        return getattr(sj, name)(0, X, y, upper=upper, num_draws=400, **options)

    fit, single = jax.jit(one)(X, y, upper), one(X, y, upper)
    assert fit.ok
    assert_alike(fit, single)
    found, expected = (each.cdf(X[:5], np.median(y), per_draw=True) for each in (fit, single))
    error = expected.std(axis=0) * (2 / 400) ** 0.5
    np.testing.assert_array_less(np.abs(found.mean(axis=0) - expected.mean(axis=0)), 4 * error)


@pytest.mark.parametrize(
    ("y", "upper", "message"),
    [
        ([1, 2, 5, 4], [1, 2, 3, 4], "y is 5 in row 2. That is above `upper`"),
        ([1, 2, 3, 4], [INF] * 4, "Every row is open above"),
        ([-INF] * 4, [1, 2, 3, 4], "Every row is open below"),
        ([1, 2, 3, 4], [1, np.nan, 3, 4], "upper is NaN in row 1"),
        ([1, 2, INF, 4], [1, 2, INF, 4], "y is inf in row 2"),
        ([1, 2, 3, 4], [1, 2, 3], "upper has 3 rows"),
        ([1, 1, -INF, -INF], [INF, INF, 1, 1], "on which side"),
        ([1, 2, 3, 4], [5, 6, 7, 8], "overlap so much"),
    ],
)
def test_bad_ends_are_named(y, upper, message):
    with pytest.raises(ValueError, match=message):
        sj.sblm(0, [0.0, 1, 3, 2], y, upper=upper)


@pytest.mark.parametrize("option", [{"method": "paper"}, {"approx": "prior"}])
def test_options_that_cannot_take_censored_rows_say_so(option):
    X, y, upper = data()
    with pytest.raises(ValueError, match=f"{next(iter(option))}=.* takes no censored rows"):
        sj.sblm(0, X, y, upper=upper, **option)


@pytest.mark.parametrize("name", registry.names_of(lambda each: not each.takes("upper")))
def test_other_models_refuse_by_name(name):
    X, y, upper = data()
    with pytest.raises(ValueError, match=f"{name} takes no censored rows.*sblm.*sbsm"):
        registry.lookup(name).function(0, X, y, upper=upper)

"""Every method of a fit, in forward and in reverse mode, against finite differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sebr_jax as sj
from tests.derivatives import assert_derivatives
from tests.support import differences, regression, short_chains
from tools.public_api import members as public_members

pytestmark = [short_chains, pytest.mark.filterwarnings("ignore:.*assumed tail")]
X, y = regression(theta=(1.0, -0.5))
CHAINS = {"num_warmup": 30, "num_chains": 2}
TERMS = {"smooth": [0], "groups": [sj.Group(2, [1])], "spread": [sj.Smooth(1)]}
ZEROS, COUNTS = np.maximum(y - 0.7, 0), np.floor(3 * y)
FITS = {
    "sblm": (sj.sblm, X, y, {}),
    "zeros": (sj.sblm, X, ZEROS, {}),
    "counts": (sj.sblm, X, COUNTS, {}),
    "levels": (sj.sblm, X, 1.5 * np.digitize(y, [0.7, 1.0, 1.5]), {}),
    "censored": (sj.sblm, X, np.minimum(y, 2), {"upper": np.where(y > 2, np.inf, y)}),
    "logistic": (sj.sblm, X, y / (1 + y), {"noise": "logistic"}),
    "gumbel": (sj.sblm, X, np.log(y), {"noise": "gumbel_min"}),
    "paper": (sj.sblm, X, ZEROS, {"method": "paper", "support": (0, np.inf)}),
    "sbqr": (sj.sbqr, X, y, CHAINS | {"tau": 0.3}),
    "sbqr counts": (sj.sbqr, X, COUNTS, CHAINS | {"tau": 0.3}),
    "sbsm": (sj.sbsm, X[:, :1], y, CHAINS),
    "sbam": (sj.sbam, np.c_[X, np.arange(len(y)) % 6], y, TERMS),
    "sbgp": (sj.sbgp, X, y, {}),
    "blm_box_cox": (sj.baselines.blm_box_cox, X, y, CHAINS),
}
METHODS = {
    "g": lambda fit, X, at: fit.g(at["t"]),
    "g_inv": lambda fit, X, at: fit.g_inv(at["z"]),
    "predict": lambda fit, X, at: fit.predict(1, X),
    "quantile": lambda fit, X, at: fit.quantile(X, at["q"], per_draw=True),
    "interval": lambda fit, X, at: fit.interval(X, at["level"]),
    "mean": lambda fit, X, at: fit.mean(X, per_draw=True),
    "cdf": lambda fit, X, at: fit.cdf(X, at["t"]),
    "log_prob": lambda fit, X, at: fit.log_prob(X, at["t"]),
    "pooled mean": lambda fit, X, at: fit.mean(X),
    "brackets": lambda fit, X, at: fit.log_prob(X, at["lower"], upper=at["upper"], per_draw=True),
    "pit": lambda fit, X, at: sj.scores.pit(1, fit, X, at["t"]),
    "effect": lambda fit, X, at: fit.effect(X, None, 0, at["z"][2:4], robust=False).draws,
    "tau_quantile": lambda fit, X, at: fit.tau_quantile(X),
    "curve": lambda fit, X, at: fit.curve(0, at["z"]),
}
COMMON = ("g", "g_inv", "predict", "quantile", "interval", "mean", "cdf", "log_prob", "brackets")
# The methods are written once. So each kind of g takes them all, and a model or a law of the
# noise takes those in which its own code runs.
TRIED = {
    **dict.fromkeys(["sblm", "zeros", "counts", "levels", "censored"], COMMON),
    "paper": ("g", "g_inv", "cdf", "log_prob"),  # `test_gradients.py` has its interval
    "blm_box_cox": (*COMMON, "pooled mean", "pit"),
    "logistic": ("quantile", "brackets", "effect"),
    "gumbel": ("quantile", "brackets"),
    "sbqr": ("tau_quantile", "quantile", "brackets"),
    "sbsm": ("cdf",),
    "sbam": ("curve", "pooled mean", "brackets"),
    "sbgp": ("cdf",),
}
# The fourth row is so far out that no table of means serves it, and the second is of a new group.
ROWS = np.array([[0.3, 0.1], [-1.1, 0.7], [2.5, -1], [9, -3], [0, 0.4], [-3, 2]])
CODES = np.array([[1.0], [99], [2], [3], [4], [5]])


@functools.cache
def fitted(name, dtype="float64"):
    sampler, columns, response, options = FITS[name]
    return sampler(0, columns.astype(dtype), response.astype(dtype), num_draws=16, **options)


def point(name):
    """Values of y among the data, in both tails and beyond a bound, and brackets with open ends."""
    _, columns, response, _ = FITS[name]
    t = np.array([0.61, 0.87, response.max() + 0.01, 0.53, response.min() - 0.01, -0.3])
    return {
        "X": ROWS[:, : columns.shape[1]],
        "t": t,
        "lower": np.r_[t[:3], -np.inf, t[4:]],
        "upper": np.array([0.68, np.inf, np.inf, 0.53, 0.7, 0.9]),
        "z": np.array([-7.0, -1.3, 0.1, 0.9, 2.2, 8.0]),
        "q": np.array([0.2, 0.5, 0.97]),
        "level": np.array(0.8),
    }


@functools.cache
def calling(methods):
    def results(fit, at):
        new = jnp.c_[at["X"], CODES] if fit.model == "sbam" else at["X"]
        return {name: METHODS[name](fit, new, at) for name in methods}

    return results


def test_no_method_is_left_out():
    classes = sj.Posterior, *sj.Posterior.__subclasses__()
    public = {each.__name__ for cls in classes for each in public_members(cls)}
    no_float_input = {"diagnostics", "num_draws", "group_effects", "group_codes", "stratum"}
    assert public - no_float_input <= {each for names in TRIED.values() for each in names}


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", TRIED)
def test_both_modes_agree_with_differences(name):
    slopes = assert_derivatives(calling(TRIED[name]), point(name), fitted(name))
    flat = {method for method, each in slopes.items() if not each.any()}
    steps = {"g", "g_inv", "predict", "quantile", "interval", "log_prob"}
    assert flat == (steps if name in ("counts", "levels") else set())


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", ["sblm", "paper"])
def test_the_slope_of_the_cdf_is_the_density_at_the_knots_too(name):
    """The fitted values of y are where g changes from one cubic to the next."""
    fit, response = fitted(name), FITS[name][2]
    inner = (response > response.min()) & (response < response.max())
    rows, values = X[inner], response[inner]
    slopes = jax.grad(lambda t: fit.cdf(rows, t).sum())(values)
    np.testing.assert_allclose(slopes, np.exp(fit.log_prob(rows, values)), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_mean_of_a_count_has_the_slope_of_its_sum_of_tails():
    """E[Y] = Σ P(Y > k) is smooth in x, although the quadrature that finds it moves in steps."""
    fit, counts = fitted("sbqr counts"), np.arange(3000.0)

    def exact(x):
        return np.sum(1 - np.asarray(fit.cdf(np.tile(x, (len(counts), 1)), counts)))

    def mean(x):
        return fit.mean(x[None])[0]

    expected = differences(exact, ROWS[0])
    # Far in the tail, one stair of the library's rule spans many counts.
    np.testing.assert_allclose(jax.jacfwd(mean)(ROWS[0]), expected, rtol=0.005)
    np.testing.assert_allclose(jax.grad(mean)(ROWS[0]), expected, rtol=0.005)


def test_a_median_has_its_slope_in_the_level_in_float32():
    """The slope of a quantile is the reciprocal of the density there."""
    fit, row = fitted("sblm", "float32"), ROWS[:1]
    for level in (0.5, 0.50001, 0.9):
        first = jax.value_and_grad(lambda q: fit.quantile(row, q, per_draw=True)[0, 0, 0])
        quantile, slope = first(level)
        density = np.exp(fit.log_prob(row, quantile, per_draw=True)[0, 0])
        assert slope * density == pytest.approx(1, rel=1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_strata_and_entry_have_derivatives_in_the_rows():
    X, y = regression()
    fit = sj.sblm(0, X, y, strata=np.arange(len(y)) % 2, num_draws=20)

    def chance(x):
        return (
            fit.cdf((x[None], 1), 1.5, entry=0.6)[0] + fit.log_prob((x[None], 0), 1.2, entry=0.6)[0]
        )

    np.testing.assert_allclose(jax.grad(chance)(X[0]), differences(chance, X[0]), rtol=1e-5)

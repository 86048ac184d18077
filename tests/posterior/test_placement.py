"""Every member of every model, on a fit as an accelerator holds it and as `jit` sees or returns it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sebr_jax as sj
from sebr_jax.core.batching import size_class
from tests.support import regression, short_chains, slow_unless
from tests.test_every_model import CHAINS, SAMPLERS
from tools.public_api import members as public_members
from tools.public_api import top_level

pytestmark = [short_chains, pytest.mark.filterwarnings("ignore:.*assumed tail")]
DRAWS, ROWS = 32, 4
X, y = regression()
CODED = np.c_[X[:, :2], np.arange(len(y)) % 6]
TIMES, UPPER = np.minimum(y, 2), np.where(y > 2, np.inf, y)
TERMS = {"smooth": [0], "groups": [sj.Group(2, [1], num_levels=6)], "spread": [sj.Smooth(1)]}
CASES = {
    name: (sampler, options, X[:, :1] if "sm" in name else X)
    for name, (sampler, options) in SAMPLERS.items()
} | {
    "sblm paper": (sj.sblm, {"method": "paper"}, X),
    "sblm censored": (sj.sblm, {"upper": UPPER}, X),
    "sbsm censored": (sj.sbsm, CHAINS | {"upper": UPPER}, X[:, :1]),
    "sbgp plugin": (sj.sbgp, {"uncertainty": "plugin"}, X),
    "sbgp mean": (sj.sbgp, {"X": X[:, 1:]}, X[:, :1]),
    "sbam groups": (sj.sbam, TERMS, CODED),
    "sbam groups censored": (sj.sbam, TERMS | {"upper": UPPER}, CODED),
}
QUICK = ["sblm", "sblm paper", "sblm censored", "sbqr", "sbsm", "sbam groups", "blm"]


def arguments(name):
    sampler, options, columns = CASES[name]
    new = (X if "X" in options else columns)[:ROWS].copy()
    if "groups" in options:
        new[0, 2] = 99
    fitting = functools.partial(sampler, num_draws=DRAWS, **options)
    # Vecchia's order of rows depends on their number, so here a concrete fit must not be padded.
    rows = slice(size_class(len(y) // 2) if "num_neighbors" in options else None)
    return fitting, columns[rows], (TIMES if "upper" in options else y)[rows], new


@functools.cache
def concrete(name):
    fitting, columns, response, new = arguments(name)
    return fitting(0, columns, response), new


def members(fit, new):
    """What each member gives."""
    t = y[:ROWS]
    found = {
        "g": fit.g(t),
        "g_inv": fit.g_inv(np.log(t)),
        "predict": fit.predict(1, new),
        "quantile": fit.quantile(new, [0.3], per_draw=True),
        "interval": fit.interval(new),
        "mean": fit.mean(new),
        "mean of each draw": fit.mean(new, per_draw=True),
        "cdf": fit.cdf(new, t),
        "log_prob": fit.log_prob(new, t),
        "log_prob of intervals": fit.log_prob(new, t, upper=2 * t),
        "pit": sj.scores.pit(1, fit, new, t),
    }
    if fit.model == "sblm":
        found["effect"] = fit.effect(new, None, 0, (0, 1), of=("above", 1), robust=False).draws
    if hasattr(fit, "tau_quantile"):
        found["tau_quantile"] = fit.tau_quantile(new)
    if hasattr(fit, "curve") and len(fit.group_sd):
        found["curve"] = fit.curve(0, t)
        found["curve of the spread"] = fit.curve(0, t, spread=True)
        found["group_effects"], found["group_codes"] = fit.group_effects(), fit.group_codes()
    return found


def assert_same(found, expected):
    """The same draws in float32, which each route rounds in its own way."""
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        assert np.isfinite(values).all(), name
        np.testing.assert_allclose(found[name], values, rtol=2e-3, atol=2e-3, err_msg=name)


def on_device(fit):
    return jax.tree.map(jnp.asarray, fit)


def test_no_member_is_left_out():
    classes = [
        each for each in top_level() if each in (sj.Posterior, *sj.Posterior.__subclasses__())
    ]
    public = {each.__name__ for cls in classes for each in public_members(cls)}
    tried = {each for name in ("sblm", "sbqr", "sbam groups") for each in members(*concrete(name))}
    assert "tau_quantile" in public
    # A fit with strata takes other arguments, so it has a test of its own below.
    assert public <= tried | {"diagnostics", "num_draws", "stratum"}


@pytest.mark.parametrize("name", slow_unless(CASES, QUICK))
def test_a_fit_whose_leaves_are_all_jax_arrays(name, tmp_path):
    fit, new = concrete(name)
    expected, placed = members(fit, new), on_device(fit)
    assert_same(members(placed, new), expected)
    assert_same(members(placed, jnp.asarray(new)), expected)
    jax.tree.map(np.testing.assert_allclose, placed.diagnostics, fit.diagnostics)
    sj.save(placed, tmp_path / "fit")
    np.testing.assert_array_equal(sj.load(tmp_path / "fit").predict(1, new), expected["predict"])


def test_a_placed_fit_keeps_the_digits_of_new_rows():
    times, terms = 1.7e9 + 60 * CODED[:, :1], {"smooth": [sj.Smooth(0, by=1)]}
    rows = np.c_[times, CODED[:, 2] > 0]
    fit = sj.sbam(0, rows, y, num_draws=DRAWS, **terms)
    placed = on_device(fit)
    np.testing.assert_array_equal(placed.cdf(rows, 1.0), fit.cdf(rows, 1.0))
    np.testing.assert_array_equal(placed.curve(0, times), fit.curve(0, times))


@pytest.mark.parametrize("name", slow_unless(CASES, ["sblm censored", "sbam groups"]))
def test_members_trace_over_a_fit_that_is_closed_over(name):
    fit, new = concrete(name)
    expected = jax.tree.map(np.shape, members(fit, new))
    for each in (fit, on_device(fit)):
        given = jax.eval_shape(lambda new, fit=each: members(fit, new), new)
        fixed = jax.eval_shape(lambda fit=each: members(fit, new))
        assert jax.tree.map(np.shape, given) == jax.tree.map(np.shape, fixed) == expected


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_fit_that_jit_closes_over(name):
    fit, new = concrete(name)
    assert_same(jax.jit(functools.partial(members, on_device(fit)))(new), members(fit, new))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_fit_that_jit_returns(name):
    fitting, columns, response, new = arguments(name)
    fit = jax.jit(lambda key, X, y: fitting(key, X, y))(0, columns, response)
    assert fit.ok
    # Closed over before any concrete use, it must build its g without keeping a tracer.
    inside = jax.jit(functools.partial(members, fit))(new)
    outside = members(fit, new)
    assert_same(inside, outside)
    assert fit.diagnostics.keys() == concrete(name)[0].diagnostics.keys()
    # Chains amplify rounding, so it need only agree with the concrete fit in distribution.
    each = np.asarray(concrete(name)[0].cdf(new, y[:ROWS], per_draw=True))
    error = each.std(axis=0) * (2 / DRAWS) ** 0.5
    np.testing.assert_array_less(np.abs(outside["cdf"] - each.mean(axis=0)), 4 * error + 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sblm", "sblm paper"])
def test_a_fit_that_jit_returns_can_be_saved(name, tmp_path):
    fitting, columns, response, new = arguments(name)
    fit = jax.jit(lambda key, X, y: fitting(key, X, y))(0, columns, response)
    sj.save(fit, tmp_path / "fit")
    assert_same(members(sj.load(tmp_path / "fit"), new), members(fit, new))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The importance weights")
@pytest.mark.parametrize("name", ["sblm", "sblm paper", "sbsm"])
def test_importance_resampling_takes_a_placed_fit(name):
    fit, new = concrete(name)
    expected = sj.sir_adjust(1, fit).predict(1, new)

    def resampled():
        return sj.sir_adjust(1, on_device(fit)).predict(1, new)

    for found in (resampled(), jax.jit(resampled)()):
        np.testing.assert_allclose(found, expected, rtol=2e-3)


def test_traced_curves_and_group_effects_under_strict_promotion():
    fit = concrete("sbam groups")[0]

    def terms(fit, x):
        return fit.curve(0, x), fit.group_effects()

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = jax.jit(terms)(fit, y)
    for each, expected in zip(found, terms(fit, y), strict=True):
        np.testing.assert_allclose(each, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_a_fit_with_strata_gives_the_same_however_it_is_held():
    site = np.arange(len(y)) % 3
    fit = sj.sblm(0, X, y, strata=site, num_draws=DRAWS)

    def answers(fit, X, labels):
        return fit.cdf((X, labels), 1.0), fit.predict(0, (X, labels)), fit.stratum(1).g(y[:2])

    expected, rows = answers(fit, X[:ROWS], site[:ROWS]), (X[:ROWS], site[:ROWS])
    for found in (
        answers(jax.device_put(fit, jax.devices()[0]), *rows),
        jax.jit(answers)(fit, *rows),
    ):
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-4)

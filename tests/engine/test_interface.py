"""The rules of the interface, on the linear model; `test_every_model` repeats them for the others."""

import dataclasses
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import sebr_jax as sj
from tests.support import python, regression

X, y = regression()


def fit(key, X, y, **options):
    return sj.sblm(key, X, y, num_draws=100, **options)


def all_members(key, X, y):
    f = fit(key, X, y)
    new = X[:4]
    return (
        f.ok,
        f.theta,
        f.g(y[:3]),
        f.g_inv(y[:3]),
        f.predict(key, new),
        f.interval(new),
        f.mean(new),
        f.cdf(new, y[:4]),
        f.log_prob(new, 1.0),
    )


@pytest.mark.slow
def test_a_stack_matches_single_fits_and_bad_data_sets_harm_no_other():
    Xs, ys = np.stack([X] * 6).astype(np.float32), np.stack([y] * 6).astype(np.float32)
    Xs[1, 3, 0], ys[2, 5], ys[3], Xs[4, :, 1], ys[5] = np.nan, np.inf, 1.0, 2 * X[:, 0], np.round(y)
    keys = jax.random.split(jax.random.key(0), 6)
    ok, *members = jax.jit(jax.vmap(all_members))(keys, Xs, ys)
    np.testing.assert_array_equal(ok, [True, False, False, False, False, True])
    for member in members:
        assert np.isnan(member[1:5]).all()
    for index in (0, 5):
        for stacked, alone in zip(
            members, all_members(keys[index], Xs[index], ys[index])[1:], strict=True
        ):
            np.testing.assert_allclose(stacked[index], alone, atol=2e-3, rtol=2e-3)


@pytest.mark.slow
def test_traced_options_are_flagged():
    run = jax.vmap(lambda psi, lower: fit(0, X, y, psi=psi, support=(lower, np.inf)))
    fits = run(jnp.array([60.0, -1.0, 60.0]), jnp.array([0.0, 0.0, 1.0]))
    np.testing.assert_array_equal(fits.ok, [True, False, False])
    with pytest.raises(ValueError, match="stack of fits"):
        fits.mean(X)


def test_a_fit_is_immutable_and_pickles():
    fitted = fit(0, X, y)
    with pytest.raises(dataclasses.FrozenInstanceError):
        fitted.theta = None
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(fitted)).predict(0, X[:4]), fitted.predict(0, X[:4])
    )


def test_the_core_needs_no_extra_and_sets_no_option():
    script = """
import sys
extras = "pandas polars formulaic matplotlib arviz sklearn dask distributed statsmodels jaxtyping"
sys.modules.update(dict.fromkeys(extras.split()))
import jax, numpy as np
before = dict(jax.config.values)
import sebr_jax as sj
X = np.random.default_rng(0).normal(size=(60, 4))
fit = sj.sblm(0, X[:, :3], X[:, 3], num_draws=100)
assert fit.ok and fit.theta.dtype == np.float32
assert all(jax.config.values[name] == value for name, value in before.items())
for call in ("sj.fit('y ~ x', {})", "sj.plots.coefficients(fit)", "sj.sklearn"):
    try:
        exec(call)
    except ImportError as error:
        print(error)
"""
    assert re.findall(r'pip install "\.\[(\w+)\]"', python("-c", script)) == [
        "formula",
        "plot",
        "sklearn",
    ]


def test_precision_is_the_callers(x64):
    assert fit(0, X, y).predict(0, X[:4]).dtype == np.float64
    assert {
        each.dtype for each in all_members(0, X.astype(np.float32), y.astype(np.float32))[1:]
    } == {np.dtype(np.float32)}


@pytest.mark.filterwarnings("ignore:float32 cannot represent")
@given(
    st.sampled_from(
        [
            np.log,
            lambda t: t**30,
            lambda t: 1e9 + t / 1e3,
            lambda t: stats.beta.ppf(t / (0.1 + t), 0.1, 0.5),
        ]
    ),
    st.integers(0, 99),
)
def test_theta_is_unchanged_by_an_increasing_map_of_y(increasing, seed):
    np.testing.assert_array_equal(fit(seed, X, increasing(y)).theta, fit(seed, X, y).theta)


@given(
    st.sampled_from([0, -50, 1.7e9]),
    st.sampled_from([1e-2, 1, 1e12]),
    st.sampled_from(["refined", "paper"]),
)
def test_columns_may_be_shifted_and_scaled(shift, scale, method):
    moved = X * [scale, 1, 1] + [shift, 0, 0]
    original, other = fit(0, X, y, method=method), fit(0, moved, y, method=method)
    np.testing.assert_allclose(other.theta * np.array([scale, 1, 1]), original.theta, atol=1e-3)
    np.testing.assert_allclose(other.interval(moved[:4]), original.interval(X[:4]), rtol=1e-3)


def test_a_traced_fit_keeps_the_digits_of_host_rows():
    times = 50 * X + 1.7e9
    fitted = fit(0, times, y)
    np.testing.assert_allclose(
        jax.jit(lambda f: f.cdf(times, 1.0))(fitted), fitted.cdf(times, 1.0), atol=1e-5
    )


def test_a_spread_that_float32_cannot_hold_warns():
    with pytest.warns(sj.FitWarning, match="float32 cannot represent the spread of y"):
        fit(0, X, 1e9 + y)


@pytest.mark.parametrize("sampler", [sj.sblm, sj.baselines.blm])
def test_a_float64_fit_warns_if_it_must_predict_in_too_little_precision(sampler):
    with jax.enable_x64(True):
        near, far = (sampler(0, X, shift + y, num_draws=100) for shift in (0, 1e9))
        exact = np.asarray(near.cdf(X[:4], y[:4]))
    np.testing.assert_allclose(near.cdf(X[:4], y[:4]), exact, atol=1e-5)
    with pytest.warns(sj.FitWarning, match="float32 cannot represent the spread of y"):
        far.g(1e9 + y[:3])


def test_batch_size_changes_nothing():
    tied = np.round(y, 1)
    np.testing.assert_allclose(
        fit(0, X, tied, batch_size=7).theta, fit(0, X, tied).theta, atol=1e-4
    )


SEVERAL_DEVICES = """
import jax, numpy as np, sebr_jax as sj
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from tests.support import regression
X, y = map(np.stack, zip(*map(regression, range(4))))
"""


@pytest.mark.parametrize("axes", ["Auto", "Explicit"])
@pytest.mark.slow
def test_a_stack_is_sharded_over_either_kind_of_mesh(axes):
    script = f"""
mesh = jax.make_mesh((4,), ("sets",), axis_types=(AxisType.{axes},))
data = jax.device_put((np.arange(4), X, y), NamedSharding(mesh, PartitionSpec("sets")))
def summary(key, X, y):
    fit = sj.sblm(key, X, y, weights=y > 0, num_draws=100)
    return fit.theta[0, 0] + fit.interval(X[:2])[1, 0] + fit.mean(X[:2])[0] + fit.predict(key, X)[0, 0]
result = jax.jit(jax.vmap(summary))(*data)
print(len(result.sharding.device_set), np.asarray(result)[3], summary(3, X[3], y[3]))
"""
    devices, stacked, alone = python(
        "-c", SEVERAL_DEVICES + script, JAX_NUM_CPU_DEVICES="4"
    ).split()
    assert devices == "4"
    assert float(stacked) == pytest.approx(float(alone), rel=2e-3)


@pytest.mark.slow
def test_shard_map_takes_every_sampler_with_its_default_checks():
    script = """
mesh = jax.make_mesh((4,), ("sets",), axis_types=(AxisType.Auto,))
def mapped(function):
    sets = PartitionSpec("sets")
    return jax.jit(jax.shard_map(jax.vmap(function), mesh=mesh, in_specs=sets, out_specs=sets))
def summary(key, X, y):
    fit = sj.sblm(key, X, y, num_draws=100)
    return fit.theta[0, 0] + fit.interval(X[:2])[1, 0] + fit.mean(X[:2])[0] + fit.predict(key, X)[0, 0]
print(np.asarray(mapped(summary)(np.arange(4), X, y))[3], summary(3, X[3], y[3]))
others = sj.sbqr, sj.sblm_hs, sj.sblm_ssvs, sj.sblm_modelsel, sj.sbgp, sj.sbam, sj.baselines.blm_box_cox
for sampler in (*others, lambda key, X, y: sj.sbsm(key, X[:, 0], y, method="paper")):
    mapped(lambda *data: sampler(*data).theta).trace(np.arange(4), X, y)
"""
    stacked, alone = python("-c", SEVERAL_DEVICES + script, JAX_NUM_CPU_DEVICES="4").split()
    assert float(stacked) == pytest.approx(float(alone), rel=2e-3)


def test_work_stays_on_the_chosen_device():
    script = """
from sebr_jax.core import devices
_, second, third, _ = jax.devices()
for sampler in (sj.sblm, sj.baselines.blm_box_cox):
    fit = sampler(0, *jax.device_put((X[0], y[0]), second), num_draws=300)
    results = fit, fit.mean(X[0]), fit.predict(0, np.tile(X[0], (10, 1)))
    print({device.id for leaf in jax.tree.leaves(results) for device in leaf.devices()})
devices._capacity = lambda device: 1e5 if device == third else 1e12
with jax.default_device(third):
    print({device.id for device in sj.sblm(0, X[0], y[0], num_draws=2).theta.devices()})
    try:
        sj.sblm(0, X[0], y[0])
    except MemoryError:
        print("refused")
"""
    printed = python("-c", SEVERAL_DEVICES + script, JAX_NUM_CPU_DEVICES="4")
    assert printed.split() == ["{1}", "{1}", "{2}", "refused"]


@pytest.mark.slow
def test_a_stack_has_one_progress_bar(capfd):
    stacked = jax.vmap(lambda y: fit(0, X, y, progress=True, batch_size=50).ok)
    assert stacked(np.stack([y, y + 1, y + 2])).all()
    jax.effects_barrier()
    assert capfd.readouterr().err.count(" 0/2") == 1

"""Calls work under the settings of JAX that a user may have chosen."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sebr_jax as sj
from sebr_jax.core import devices, threads
from sebr_jax.engine import driver
from tests.support import python, regression, short_chains, slow_unless
from tests.test_every_model import SAMPLERS, case

pytestmark = short_chains


@contextlib.contextmanager
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def summaries(fit, X, y):
    draws = fit.predict(0, X)
    return (
        (fit.mean(X), fit.interval(X), fit.cdf(X, y), fit.log_prob(X, y, upper=y)),
        (fit.mean(X, per_draw=True), fit.quantile(X, 0.3, per_draw=True), fit.g_inv(fit.g(y))),
        (sj.scores.crps(draws, y), sj.scores.pit(0, fit, X, y), sj.scores.hpd_interval(draws)),
    )


@pytest.mark.parametrize("name", slow_unless(SAMPLERS, ["sblm", "sbam"]))
def test_a_stack_has_the_same_shapes_under_strict_promotion(name):
    sampler, X, y = case(name)

    def shapes():
        def one(X, y, weights):
            return summaries(sampler(0, X, y, weights=weights), X, y)

        stacked = (np.stack([each] * 2) for each in (X, y, np.ones(len(y), int)))
        return jax.eval_shape(jax.vmap(jax.jit(one)), *stacked)

    with strict():
        found = shapes()
    assert found == shapes()


@pytest.mark.parametrize("rows", [5, 30_000])
def test_strict_promotion_changes_no_value_at_any_number_of_rows(rows):
    X, y = regression()
    fit, new = sj.sblm(0, X, y, num_draws=50), np.resize(X, (rows, 3))
    with strict():
        found = fit.interval(new), fit.predict(0, new)
    for each, expected in zip(found, (fit.interval(new), fit.predict(0, new)), strict=True):
        np.testing.assert_array_equal(each, expected)


def functions(X, y):
    import numpyro.distributions as dist

    weights = sj.dirichlet_weights(0, 3, len(y))
    groups = sj.hierarchical_bootstrap(0, y, np.arange(len(y)) % 2, num_groups=2, num_draws=5)
    return (
        sj.mixture_quantile(sj.mixture_cdf(y, weights, y, y), weights, y, y),
        (sj.bayesian_bootstrap(0, y, num_draws=5).cdf(y), groups.cdf(y), sj.rank_slopes(X, y)),
        sj.sample_transformation(0, y, dist.Normal(X[:, 0]), 5).g(y),
        (sj.simulate(0, n=20, p=3).y, sj.sir_adjust(0, sj.sblm(0, X, y, num_draws=20)).theta),
        sj.sbam(0, X, y, smooth=[0], num_draws=5).mean(X),
    )


@pytest.mark.slow
def test_the_other_functions_trace_under_strict_promotion():
    with strict():
        found = jax.eval_shape(functions, *regression())
    assert found == jax.eval_shape(functions, *regression())


@pytest.mark.parametrize("first", [True, False])
def test_a_float64_fit_is_jitted_in_one_precision_and_then_the_other(first):
    X, y = regression()
    with jax.enable_x64(True):
        fit = sj.sblm(0, X, y, num_draws=20)
        expected = np.asarray(fit.cdf(X, y))
    programs = (
        jax.jit(lambda _, X, y: fit.cdf(X, y)),
        jax.jit(lambda fit, X, y: fit.cdf(X, y)),
    )
    for wide in (first, not first):
        for program in programs:
            with jax.enable_x64(wide):
                found = program(fit, X.copy(), y.copy())
            assert found.dtype == (np.float64 if wide else np.float32)
            np.testing.assert_allclose(found, expected, atol=1e-9 if wide else 1e-4)


def test_threads_have_the_callers_settings():
    def read(_):
        return jnp.zeros(1).dtype, jax.numpy_rank_promotion.value

    with jax.enable_x64(True), strict():
        assert threads.side_by_side(read, range(4)) == [(np.float64, "raise")] * 4


@pytest.mark.parametrize(
    ("sampler", "options"),
    [(sj.sblm, {}), pytest.param(sj.sbam, {"smooth": [0]}, marks=pytest.mark.slow)],
)
def test_data_committed_to_an_accelerator_are_drawn_there(sampler, options, monkeypatch):
    X, y = jax.device_put(regression(), jax.devices()[0])
    on_host, calls = sampler(0, X, y, num_draws=50, **options), []
    plan, draw = driver._COMPILED

    def counted(*args, **static):
        calls.append(devices.current())
        return draw(*args, **static)

    monkeypatch.setattr(driver, "_COMPILED", (plan, counted))
    sampler(0, X, y, num_draws=50, **options)
    assert not calls
    monkeypatch.setattr(devices, "is_accelerator", lambda device: device is not None)
    sampler(0, np.asarray(X), np.asarray(y), num_draws=50, **options)
    assert not calls
    there = sampler(0, X, y, num_draws=50, **options)
    assert calls == [jax.devices()[0]]
    np.testing.assert_allclose(there.theta, on_host.theta, atol=1e-3)


UNDER_A_MESH = """
import warnings
import jax, numpy as np, sebr_jax as sj
from jax.sharding import AxisType, PartitionSpec
from sebr_jax.study.replicates import Replicates
from tests.support import regression

warnings.simplefilter("error", sj.FitWarning)
X, y = regression()
expected = sj.sblm(0, X, y, num_draws=20).mean(X)
trial = lambda key: {"value": jax.random.normal(key)}
values = sj.run_study(trial, [{}], num_replicates=4, progress=False)["value"]
sizes, compute = [], Replicates.compute
Replicates.compute = lambda job, task: sizes.append(task.size) or compute(job, task)
for kind in AxisType.Explicit, AxisType.Auto:
    with jax.set_mesh(jax.make_mesh((2,), ("rows",), axis_types=(kind,))):
        sharded = jax.device_put((X, y), PartitionSpec("rows"))
        found = sj.sblm(jax.random.key(0), *sharded, num_draws=20).mean(sharded[0])
        np.testing.assert_allclose(found + 0, expected, rtol=1e-4)
        rows = sj.run_study(trial, [{}], num_replicates=4, progress=False)
        np.testing.assert_array_equal(rows["value"], values)
print(sizes)
"""


def test_a_fit_and_a_study_work_under_a_mesh():
    flags = "--xla_force_host_platform_device_count=2"
    assert python("-c", UNDER_A_MESH, XLA_FLAGS=flags).strip() == "[4, 4]"

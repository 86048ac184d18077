"""What is compiled, counted over runs of shapes."""

import jax
import numpy as np
import pytest

import sebr_jax as sj
from tests.support import regression, short_chains

pytestmark = short_chains
_COMPILED = "/jax/core/compile/backend_compile_duration"


@pytest.fixture
def compilations():
    seen = []

    def listen(event, duration, **_):
        if event == _COMPILED:
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def use_members(fit, X, y):
    fit.predict(0, X), fit.interval(X), fit.mean(X), fit.cdf(X, y), fit.log_prob(X, y), fit.g(y)


@pytest.mark.parametrize("sampler", [sj.sblm, sj.sbqr, sj.baselines.blm])
def test_small_fits_and_few_rows_compile_nothing(sampler, compilations):
    for n, p in [(30, 1), (101, 12), (750, 3)]:
        X, y = regression(n=n, theta=[0.5] * p)
        fit = sampler(0, X, np.round(y, 1))
        use_members(fit, X[:20], y[:20])
        sj.scores.crps(fit.predict(0, X[:20]), y[:20]), sj.scores.hpd_interval(fit.theta)
    assert compilations == []


def test_members_are_compiled_once_for_fits_and_rows_of_all_sizes(compilations):
    X, y = regression(n=1500)
    # Rows far out are hard for the quick quantile solver, so the full one is compiled too.
    use_members(sj.sblm(0, X[:100], y[:100]), 5 * X[:1100], y[:1100])
    assert compilations
    compilations.clear()
    for n, m in [(101, 1111), (40, 1500), (250, 1234)]:
        use_members(sj.sblm(0, X[:n], np.round(y[:n], 2)), X[:m], y[:m])
    assert compilations == []


@pytest.mark.parametrize(
    ("sampler", "options"),
    [
        (sj.sblm_hs, {"num_warmup": 10}),
        pytest.param(sj.sbgp, {"kernel": "matern32"}, marks=pytest.mark.slow),
        pytest.param(sj.sblm_ssvs, {"num_warmup": 10}, marks=pytest.mark.slow),
        pytest.param(sj.sblm_modelsel, {}, marks=pytest.mark.slow),
        pytest.param(sj.sbqr, {"method": "paper"}, marks=pytest.mark.slow),
        pytest.param(sj.baselines.blm_box_cox, {}, marks=pytest.mark.slow),
    ],
)
def test_a_compiled_sampler_is_compiled_once_for_a_class_of_sizes(sampler, options, compilations):
    X, y = regression(n=112)
    sampler(0, X[:100], y[:100], num_draws=40, **options).predict(0, X[:50])
    assert compilations
    compilations.clear()
    for n in (97, 101, 112):
        sampler(n, X[:n], np.round(y[:n], 1), num_draws=40, **options).predict(0, X[:n])
    assert compilations == []


def test_a_call_gives_the_same_bits_every_time():
    X, y = regression(n=1500)
    first, *later = (sj.sblm(0, X[:200], y[:200]).predict(0, X) for _ in range(3))
    for each in later:
        np.testing.assert_array_equal(each, first)

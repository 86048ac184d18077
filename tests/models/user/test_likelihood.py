"""The likelihood that `numpyro_model` adds is the chance of the ranks."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpyro.infer.util import log_density
from scipy import special, stats

import sebr_jax as sj
from tests.support import differences, slow_unless

X = np.array([-1.0, 0.5, -0.3, 1.0, 0.2])
INF = np.inf
NOISES = {
    "normal": (dist.Normal, lambda rng, size: rng.normal(size=size)),
    "student": (lambda *law: dist.StudentT(2, *law), lambda rng, size: rng.standard_t(2, size)),
}
# The two ends of y, the weights, and the event of z that they stand for.
CASES = {
    "distinct": ([1, 2, 3, 4, 5], None, None, lambda z: (np.diff(z) > 0).all(axis=1)),
    "tied": (
        [0, 0, 1, 2, 2],
        None,
        None,
        lambda z: (z[:, :2].max(axis=1) < z[:, 2]) & (z[:, 2] < z[:, 3:].min(axis=1)),
    ),
    "absent": (
        [1, 2, 9, 4, 5],
        None,
        [1, 1, 0, 1, 1],
        lambda z: (np.diff(z[:, [0, 1, 3, 4]]) > 0).all(axis=1),
    ),
    "censored": (
        [1, 1.5, 2, 3, 3.5],
        [1, INF, 2, 3, INF],
        None,
        lambda z: (z[:, 0] < z[:, 1]) & (np.diff(z[:, [0, 2, 3, 4]]) > 0).all(axis=1),
    ),
    "censored above the median": (
        [1, 2, 3, 3.5, 4],
        [1, 2, 3, INF, 4],
        None,
        lambda z: (z[:, 2] < z[:, 3]) & (np.diff(z[:, [0, 1, 2, 4]]) > 0).all(axis=1),
    ),
    "left-censored below it": (
        [1, -INF, 3, 4, 5],
        [1, 2, 3, 4, 5],
        None,
        lambda z: (z[:, 1] < z[:, 2]) & (np.diff(z[:, [0, 2, 3, 4]]) > 0).all(axis=1),
    ),
}


def joint_density(law, X, y, **others):
    def model(X):
        slope = numpyro.sample("slope", dist.Normal().mask(False))
        return law(slope * X, jax.numpy.exp(0.3 * slope * X))

    joint = sj.numpyro_model(model, X, np.array(y, float), **others)
    with numpyro.handlers.seed(rng_seed=0):
        size = len(numpyro.handlers.trace(joint).get_trace()["g_cells"]["value"])
    return lambda slope, free: log_density(joint, (), {}, {"slope": slope, "g_cells": free})[
        0
    ], size


@pytest.mark.parametrize("noise", slow_unless(NOISES, ["normal"]))
@pytest.mark.parametrize("name", CASES)
def test_integrating_out_the_cuts_leaves_the_chance_of_the_order(name, noise):
    (law, draw), (y, upper, weights, event) = NOISES[noise], CASES[name]
    density, size = joint_density(law, X, y, upper=upper, weights=weights)
    rng, draws = np.random.default_rng(0), 100_000
    proposal = stats.t(4, scale=np.where(np.arange(size) < 4, 1.6, 0.9))
    free = proposal.rvs((draws, size), random_state=rng)
    each = jax.jit(jax.vmap(density, (None, 0)))
    gaps, variance = [], 0
    for slope in (-0.5, 1.0):
        log_weights = np.asarray(each(slope, free), float) - proposal.logpdf(free).sum(axis=1)
        weight = np.exp(log_weights - log_weights.max())
        hits = event(slope * X + np.exp(0.3 * slope * X) * draw(rng, (10 * draws, 5)))
        gaps.append(special.logsumexp(log_weights) - np.log(hits.mean()))
        variance += weight.var() / weight.mean() ** 2 / draws + 1 / hits.sum()
    assert variance**0.5 < 0.04
    assert gaps[0] == pytest.approx(gaps[1], abs=4 * variance**0.5)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("noise", slow_unless(NOISES, ["normal"]))
def test_the_gradient_is_that_of_the_density(noise):
    y, upper, *_ = CASES["censored"]
    density, size = joint_density(NOISES[noise][0], X, y, upper=upper, weights=[1, 2, 1, 1, 1])
    at = jax.jit(lambda point: density(point[0], point[1:]))
    point = np.random.default_rng(0).normal(size=1 + size)
    np.testing.assert_allclose(jax.grad(at)(point), differences(at, point), atol=2e-4)


@pytest.mark.slow
@settings(max_examples=5, phases=[Phase.generate])
@given(st.lists(st.integers(1, 3), min_size=4, max_size=4), st.floats(0.2, 3))
def test_weights_count_as_copies_and_only_ranks_matter(weights, power):
    # Copies of the middle row would be a tie, which has a cut on each side.
    y, weights = np.array([1.0, 1, 2, 3, 3]), [*weights[:2], 1, *weights[2:]]
    counted, size = joint_density(dist.Normal, X, y**power, weights=weights)
    copied, _ = joint_density(dist.Normal, np.repeat(X, weights), np.repeat(y, weights))
    free = np.linspace(-1, 1, size)
    np.testing.assert_allclose(jax.jit(counted)(0.7, free), jax.jit(copied)(0.7, free), atol=1e-3)


@pytest.mark.slow
def test_the_work_of_a_gradient_is_linear_in_the_rows():
    def operations(n):
        x = np.random.default_rng(0).normal(size=n)
        density, size = joint_density(dist.Normal, x, np.arange(n))
        program = jax.jit(jax.grad(density, (0, 1))).lower(0.5, np.zeros(size))
        return program.cost_analysis()["flops"]

    assert operations(40_000) / operations(4000) == pytest.approx(10, rel=0.1)

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.interpolate import PchipInterpolator

from sebr_jax.transform import cubic, normal, sums
from sebr_jax.transform.ranks import MAX_KNOTS, rank
from sebr_jax.transform.search import find_cell
from sebr_jax.transform.transformation import KnotTransformation

responses = st.lists(st.integers(0, 9), min_size=12, max_size=12).filter(lambda y: len(set(y)) > 1)
log_odds = jax.jit(lambda ranks, weights: ranks.log_odds(weights))


def test_cubic_is_solved_for_all_slopes():
    h, a, b = np.meshgrid(
        np.r_[0, np.geomspace(1e-7, 1, 40), np.linspace(0, 1, 41)], *[np.linspace(0, 2, 11)] * 2
    )
    t = np.asarray(jax.jit(cubic.solve)(h, a, b), float)
    np.testing.assert_allclose(cubic.height(t, a, b), h, atol=2e-6)


def test_interpolation_is_scipys_on_even_knots(x64):
    y, z = np.arange(8.0), np.cumsum(np.random.default_rng(0).exponential(size=(3, 8)), axis=1)
    g = KnotTransformation(y, z, np.array([0.0, 7.0]), np.ones(2), np.ones((3, 2)))
    t = np.linspace(1, 6, 41)  # SciPy treats the end cells differently
    image, expected = jax.jit(KnotTransformation.forward)(g, t), PchipInterpolator(y, z, axis=1)
    np.testing.assert_allclose(image.value, expected(t), rtol=1e-5)
    np.testing.assert_allclose(np.exp(image.log_slope), expected(t, nu=1), atol=1e-5)
    np.testing.assert_allclose(
        jax.jit(KnotTransformation.inverse)(g, expected(t)), [t] * 3, atol=1e-4
    )


@pytest.mark.parametrize(
    ("a", "b"), [(-1, 2), (-np.inf, -8), (7, np.inf), (0.5, 0.501), (-np.inf, 6), (30, np.inf)]
)
def test_truncated_normal_agrees_with_scipy(a, b):
    law, u, edges = stats.truncnorm(a, b), np.array([0.01, 0.5, 0.99]), jnp.array([a, b], float)
    mean, variance = jax.jit(normal.truncated_moments)(*edges)
    # Past ten sd the law is moved in, which widens it by at most a tenth.
    slack = 0.35 if a == 30 else 1e-3
    np.testing.assert_allclose(
        jax.jit(normal.truncated_quantile)(u, *edges), law.ppf(u), atol=slack
    )
    np.testing.assert_allclose([mean, variance], law.stats(), atol=slack)


@given(responses)
def test_knots_hold_the_midpoint_or_the_edges_of_each_value(y):
    y, weights = np.array(y), np.random.default_rng(1).dirichlet(np.ones(12))
    ranks = rank(y, np.float32, refined=True)
    level = jax.nn.sigmoid(log_odds(ranks, weights[:, None]))[:, 0]
    for row, value in enumerate(y):
        below, up_to, knot = weights[y < value].sum(), weights[y <= value].sum(), ranks.left[row]
        assert ranks.tied[row] == ((y == value).sum() > 1)
        if not ranks.tied[row]:
            assert level[knot] == pytest.approx((below + up_to) / 2, abs=1e-5)
            continue
        assert value == y.min() or level[knot] == pytest.approx(below, abs=1e-5)
        assert value == y.max() or level[knot + 1] == pytest.approx(up_to, abs=1e-5)


@given(responses)
def test_the_papers_knots_hold_the_scaled_cdf(y):
    y = np.array(y)
    ranks = rank(y, np.float32, refined=False)
    expected = stats.rankdata(y, "max") / 13
    for found in (ranks.equal_log_odds, log_odds(ranks, np.ones((12, 1)))):
        np.testing.assert_allclose(jax.nn.sigmoid(found[ranks.left, 0]), expected, rtol=1e-5)


def test_many_rows_share_a_bounded_set_of_knots_that_keeps_atoms():
    y = np.maximum(np.random.default_rng(0).normal(size=50_000), 0)
    ranks = rank(y, np.float32, refined=True)
    assert len(ranks.knot_row) == MAX_KNOTS
    np.testing.assert_array_equal(ranks.tied, y == 0)
    np.testing.assert_array_equal(np.unique(y[ranks.knot_row])[-10:], np.sort(y)[-10:])
    z = ranks.rows(
        jnp.asarray(stats.norm.ppf(stats.logistic.cdf(ranks.equal_log_odds[:, 0].astype(float))))
    )
    scores = stats.norm.ppf((stats.rankdata(y) - 0.5) / len(y))
    np.testing.assert_allclose(z[y > 0], scores[y > 0], atol=1e-4)


@pytest.mark.parametrize("branch", ["cpu", "default"])
def test_sums_agree_with_numpy_on_both_code_paths(branch, monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, **paths: paths[branch](*args))
    values, factors = np.random.default_rng(0).random((2, 40, 3), np.float32)
    steps = np.maximum(np.diff(values, axis=0, prepend=values[:1]), 0) * factors
    found = jax.jit(lambda *args: sums.rescale_increments(*args))(values, factors)
    np.testing.assert_allclose(found, values[0] + steps.cumsum(axis=0), rtol=1e-5)
    assert (np.diff(found, axis=0)[steps[1:] == 0] == 0).all()
    np.testing.assert_allclose(
        jax.jit(lambda x: sums.running_sum(x))(values), values.cumsum(axis=0), rtol=1e-5
    )


@pytest.mark.parametrize("size", [2, 3, 6, 34, 257, 258, 1024])
def test_cells_are_numpys(size):
    rng = np.random.default_rng(size)
    tables = np.sort(rng.integers(size, size=(3, size)), axis=1).astype(np.float32)
    values = rng.integers(-2, 2 * size + 2, size=(3, 4000)).astype(np.float32) / 2
    found = [np.searchsorted(*each, side="right") for each in zip(tables, values, strict=True)]
    expected, find = np.clip(np.array(found) - 1, 0, size - 2), jax.jit(find_cell, static_argnums=2)
    np.testing.assert_array_equal(find(tables, values, 1), expected)
    np.testing.assert_array_equal(find(tables.T, values.T, 0), expected.T)
    np.testing.assert_array_equal(find(tables[0], values[0], 0), expected[0])

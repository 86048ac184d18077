import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from sebr_jax.core.tracing import in_numpy
from sebr_jax.transform.numerics import cubic, normal
from sebr_jax.transform.numerics.search import find_cell


def test_cubic_is_solved_for_all_slopes():
    h, a, b = np.meshgrid(
        np.r_[0, np.geomspace(1e-7, 1, 40), np.linspace(0, 1, 41)], *[np.linspace(0, 2, 11)] * 2
    )
    t = np.asarray(jax.jit(cubic.solve)(h, a, b), float)
    np.testing.assert_allclose(cubic.height(t, a, b), h, atol=2e-6)


@pytest.mark.parametrize(
    ("a", "b"), [(-1, 2), (-np.inf, -8), (7, np.inf), (0.5, 0.501), (-np.inf, 6), (30, np.inf)]
)
def test_truncated_normal_agrees_with_scipy(a, b):
    law, u, edges = stats.truncnorm(a, b), np.array([0.01, 0.5, 0.99]), jnp.array([a, b], float)
    mean, variance = jax.jit(normal.truncated_moments)(*edges)
    # Past ten sd the law is moved in and rescaled, which is right to 2% of its own spread.
    slack = 0.02 * law.std() if a == 30 else 1e-3
    found = jax.jit(normal.truncated_quantile)(u, *edges)
    np.testing.assert_allclose(found, law.ppf(u), atol=10 * slack if a == 30 else slack)
    np.testing.assert_allclose(mean, law.mean(), atol=slack)
    np.testing.assert_allclose(variance, law.var(), rtol=0.06)


@pytest.mark.parametrize("on_host", [True, False])
@pytest.mark.parametrize("size", [2, 3, 6, 34, 257, 258, 1024])
def test_cells_are_numpys(size, on_host):
    rng = np.random.default_rng(size)
    tables = np.sort(rng.integers(size, size=(3, size)), axis=1).astype(np.float32)
    values = rng.integers(-2, 2 * size + 2, size=(3, 4000)).astype(np.float32) / 2
    found = [np.searchsorted(*each, side="right") for each in zip(tables, values, strict=True)]
    expected = np.clip(np.array(found) - 1, 0, size - 2)

    def find(table, values, axis):
        search = functools.partial(find_cell, axis=axis)
        return in_numpy(search, table, values) if on_host else jax.jit(search)(table, values)

    np.testing.assert_array_equal(find(tables, values, 1), expected)
    np.testing.assert_array_equal(find(tables.T, values.T, 0), expected.T)
    np.testing.assert_array_equal(find(tables[0], values[0], 0), expected[0])

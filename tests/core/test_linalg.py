import jax
import numpy as np
import pytest

from sebr_jax.core import linalg
from tests.support import both_ways

pytestmark = pytest.mark.usefixtures("x64")


def tall(p):
    """Columns whose sizes differ a millionfold."""
    return np.random.default_rng(p).normal(size=(2 * p + 3, p)) * np.geomspace(1e-3, 1e3, p)


@both_ways
@pytest.mark.parametrize("p", [1, 5, linalg._SMALL, linalg._SMALL + 1])
def test_both_inverse_triangles_are_that_of_choleskys_factor(p, run):
    X = tall(p)
    root = np.linalg.cholesky(X.T @ X).T
    for R in run(lambda X: (linalg.inverse_root(X.T @ X), linalg.inverse_triangle(X)), X):
        np.testing.assert_allclose(root @ R, np.eye(p), atol=1e-10)


@both_ways
def test_a_positive_system_is_solved(run):
    X, right = tall(5), np.arange(10.0).reshape(5, 2)
    found = run(linalg.solve_positive, X.T @ X, right)
    np.testing.assert_allclose(found, np.linalg.solve(X.T @ X, right), rtol=1e-9)


@both_ways
def test_an_indefinite_matrix_gives_nan(run):
    assert np.isnan(run(linalg.inverse_root, np.array([[1.0, 2.0], [2.0, 1.0]]))).any()


@pytest.mark.parametrize("p", [5, linalg._SMALL + 1])
def test_a_bad_matrix_spoils_no_other_in_its_stack(p):
    good = tall(p).T @ tall(p)
    bad, found = jax.jit(jax.vmap(linalg.inverse_root))(np.stack([-good, good]))
    assert np.isnan(bad).any()
    np.testing.assert_allclose(found.T @ good @ found, np.eye(p), atol=1e-10)

"""Gradients of predictive quantiles, against finite differences of the concrete members."""

import jax
import numpy as np
import pytest

import sebr_jax as sj
from tests.support import differences, regression

X, y = regression(n=80, theta=(1.0, -0.5))
FITS = {
    "refined": lambda: sj.sblm(0, X, y, num_draws=50),
    "zeros": lambda: sj.sblm(0, X, np.maximum(y - 0.7, 0), num_draws=50),
    "paper": lambda: sj.sblm(0, X, y, num_draws=50, method="paper"),
    "Laplace noise": lambda: sj.sbqr(0, X, y, num_draws=50, tau=0.3),
}


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "name",
    [name if name == "refined" else pytest.param(name, marks=pytest.mark.slow) for name in FITS],
)
def test_an_interval_has_the_implicit_derivative_in_x_and_in_its_level(name):
    fit = FITS[name]()

    def total(point):
        return (fit.interval(point[:4].reshape(2, 2), point[4]) * np.array([[1.0], [2.0]])).sum()

    # The second row is so far out that its upper end lies in the tail beyond the data.
    point = np.array([0.3, 0.1, 2.5, -1.0, 0.8])
    # The solver stops within 1e-7, and a step of 1e-4 magnifies that to 1e-3.
    expected = differences(lambda at: np.asarray(total(at)), point, step=1e-4)
    np.testing.assert_allclose(jax.jit(jax.grad(total))(point), expected, rtol=1e-3, atol=1e-3)

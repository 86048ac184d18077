import jax
import numpy as np
from scipy.interpolate import PchipInterpolator

from sebr_jax.transform.curve.knots import KnotTransformation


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

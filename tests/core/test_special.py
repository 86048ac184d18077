"""The float32 approximations, against SciPy in float64."""

import numpy as np
import scipy.special

from sebr_jax.core import special
from sebr_jax.transform.numerics import normal
from tests.support import both_ways


@both_ways
def test_the_normal_quantile_is_right_to_rounding_in_both_tails(run):
    small = np.geomspace(1e-36, 0.5, 2000, dtype=np.float32)
    u = np.concatenate([small, 1 - small[small > 1e-7]])
    np.testing.assert_allclose(
        run(special.ndtri, u), scipy.special.ndtri(u.astype(float)), rtol=1e-6
    )


@both_ways
def test_mills_ratio_is_right_to_rounding_however_far_out(run):
    x = np.append(np.float32(0), np.geomspace(1e-4, 1e9, 2000, dtype=np.float32))
    expected = scipy.special.erfcx(x.astype(float) / 2**0.5) * (np.pi / 2) ** 0.5
    np.testing.assert_allclose(run(normal.mills_ratio, x), expected, rtol=1e-6)

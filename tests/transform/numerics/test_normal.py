"""A normal on an interval, against SciPy and differences of it."""

import numpy as np
import pytest
from scipy import special, stats

from sebr_jax.transform.numerics import normal
from tests.support import both_ways, differences

INF, FAR = np.inf, normal.FAR
WIDE = [(-1, 2), (0.3, 0.6), (-INF, -8), (7, INF), (-INF, 6), (-INF, INF), (-9, -8), (40, INF)]
NARROW = [(0.5, 0.51), (-3.02, -3), (-0.09, 0.09)]


def log_mass_and_mean(ends):
    a, b = ends if ends[0] < 0 else -ends[::-1]
    log_mass = special.log_ndtr(b) + np.log1p(-np.exp(special.log_ndtr(a) - special.log_ndtr(b)))
    return np.array([log_mass, stats.truncnorm.mean(*ends)])


@both_ways
@pytest.mark.parametrize(("intervals", "slack"), [(WIDE, 1e-5), (NARROW, 1e-4)])
def test_an_interval_has_the_slopes_of_its_mass_and_mean(intervals, slack, run, x64):
    """On a narrow interval the series gives both ends one slope, which is off by middle·width / 6."""
    ends = np.array(intervals, float)
    z = run(normal.Interval.of, *ends.T)
    assert (z.narrow == (intervals is NARROW)).all()
    values = np.array([log_mass_and_mean(each) for each in ends])
    of_mass, of_mean = np.stack([differences(log_mass_and_mean, each) for each in ends], axis=1)
    np.testing.assert_allclose(np.c_[z.log_mass, z.mean], values, atol=1e-6)
    np.testing.assert_allclose(np.c_[-z.at_a, z.at_b], of_mass, rtol=1e-5, atol=1e-9)
    tilt = np.where(z.narrow, np.abs(z.mean * (z.b - z.a)) / 6, 0)
    np.testing.assert_array_less(np.abs(np.c_[z.by_a, z.by_b] - of_mean).max(axis=1), tilt + slack)
    np.testing.assert_allclose(z.variance, stats.truncnorm.var(*ends.T), atol=1e-5)


@both_ways
def test_the_log_mass_keeps_its_digits_far_out_in_float32(run):
    ends = np.float32([(-FAR, -11.9), (-FAR, -12.1), (12.1, 13), (300, FAR), (5, 5.5)])
    expected = [log_mass_and_mean(each.astype(float))[0] for each in ends]
    np.testing.assert_allclose(run(normal.log_mass, *ends.T), expected, rtol=2e-6)

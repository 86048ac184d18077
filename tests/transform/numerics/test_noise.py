"""Each law of the noise, against SciPy and against differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sebr_jax.core.tracing import in_numpy
from sebr_jax.transform.numerics.other_noises import NOISES
from tests.support import both_ways

LAWS = {
    "normal": stats.norm,
    "logistic": stats.logistic,
    "gumbel_min": stats.gumbel_l,
    "gumbel_max": stats.gumbel_r,
}
each_law = pytest.mark.parametrize("name", LAWS)
LOWER = np.array([-np.inf, -np.inf, -3, -3, -0.5, 0.2, 2.5, 1, -2])
UPPER = np.array([-2, 1, -2.99, 2, -0.1, 0.21, 3, np.inf, np.inf])


@each_law
def test_a_law_is_scipys(name):
    noise, law, x = NOISES[name], LAWS[name], np.linspace(-6, 6, 25)
    assert (noise.mean, noise.sd, noise.peak) == pytest.approx((law.mean(), law.std(), law.pdf(0)))
    assert max(law.cdf(-noise.reach), law.sf(noise.reach)) < 3e-9
    for method, arguments, expected in [
        ("log_pdf", (x,), law.logpdf(x)),
        ("log_tail", (x, True), law.logsf(x)),
        ("tail", (x, False), law.cdf(x)),
        ("from_uniform", (stats.norm.cdf(x / 2),), law.ppf(stats.norm.cdf(x / 2))),
        ("from_normal", (x / 2,), law.ppf(stats.norm.cdf(x / 2))),
        ("truncated_cdf", (x, np.full(25, -1.0), np.full(25, 2.0)), _truncated(law, x, -1, 2)),
    ]:
        found = in_numpy(getattr(noise, method), *arguments)
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-14, err_msg=method)


def _truncated(law, x, a, b):
    return (law.cdf(np.clip(x, a, b)) - law.cdf(a)) / (law.cdf(b) - law.cdf(a))


@both_ways
@pytest.mark.parametrize("name", list(LAWS)[1:])
def test_an_interval_has_the_slopes_of_its_log_mass(name, run):
    law, h = LAWS[name], 1e-5

    def log_mass(a, b):
        return np.log(np.where(a > 0, law.sf(a) - law.sf(b), law.cdf(b) - law.cdf(a)))

    def score(a, b):
        at_a, at_b = (np.nan_to_num(law.pdf(each)) for each in (a, b))
        return (at_a - at_b) / np.exp(log_mass(a, b))

    z = run(NOISES[name].interval, LOWER, UPPER)
    with np.errstate(invalid="ignore"):
        for found, expected in [
            (z.log_mass, log_mass(LOWER, UPPER)),
            (z.at_a, (log_mass(LOWER - h, UPPER) - log_mass(LOWER + h, UPPER)) / (2 * h)),
            (z.at_b, (log_mass(LOWER, UPPER + h) - log_mass(LOWER, UPPER - h)) / (2 * h)),
            (z.mean, score(LOWER, UPPER)),
            (z.by_a, (score(LOWER + h, UPPER) - score(LOWER - h, UPPER)) / (2 * h)),
            (z.by_b, (score(LOWER, UPPER + h) - score(LOWER, UPPER - h)) / (2 * h)),
        ]:
            np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3)


@each_law
@given(start=st.floats(-1e4, 1e4), width=st.floats(0.01, 1e4))
def test_a_far_interval_has_a_finite_and_concave_log_mass_in_float32(name, start, width):
    ends = np.float32([[start, -np.inf, start], [start + width, start, np.inf]])
    z = in_numpy(NOISES[name].interval, *ends)
    assert np.isfinite([z.log_mass, z.at_a * z.at_b, z.mean, z.by_a, z.by_b]).all()
    assert z.log_mass.max() <= 1e-6 and min(z.by_a.min(), z.by_b.min()) >= 0

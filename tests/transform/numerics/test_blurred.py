import numpy as np
import pytest
from scipy import stats

from sebr_jax.core.tracing import in_numpy
from sebr_jax.transform.numerics.blurred import BlurredNoise, blurred_interval
from sebr_jax.transform.numerics.other_noises import NOISES

LAWS = {"logistic": stats.logistic, "gumbel_min": stats.gumbel_l, "gumbel_max": stats.gumbel_r}
U = np.linspace(-10, 10, 4001)[:, None]
A, B = np.array([[-50, 0], [-50, -2], [1.5, 50], [0, 0.05], [-2.1, -2], [-1, 0.5]]).T


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("share", [0.05, 0.4, 0.8, 0.97])
@pytest.mark.parametrize("noise", LAWS)
def test_an_interval_has_the_mass_and_the_derivatives_of_a_fine_sum(noise, share):
    law, step = LAWS[noise], 1e-3

    def masses(a, b):
        low, high = ((each - share**0.5 * U) * law.std() / (1 - share) ** 0.5 for each in (a, b))
        return (law.cdf(high) - law.cdf(low)) * stats.norm.pdf(U) * (U[1] - U[0])

    z = in_numpy(blurred_interval, NOISES[noise], A, B, np.full(len(A), share))
    shifted = np.log([masses(A - each, B - each).sum(axis=0) for each in (-step, 0, step)])
    np.testing.assert_allclose(z.log_mass, shifted[1], atol=1e-3)
    np.testing.assert_allclose(z.mean, (shifted[2] - shifted[0]) / 2 / step, atol=3e-3)
    np.testing.assert_allclose(
        z.by_a + z.by_b, -np.diff(shifted, 2, axis=0)[0] / step**2, atol=0.02
    )


@pytest.mark.parametrize("noise", LAWS)
def test_a_component_has_the_cdf_and_the_density_of_a_fine_sum(noise):
    x, law, chances = np.linspace(-4, 4, 9), LAWS[noise], stats.norm.pdf(U) * (U[1] - U[0])
    blurred = BlurredNoise(NOISES[noise], np.full(len(x), 0.7))
    cdf, log_pdf = in_numpy(lambda: (blurred.cdf(x), blurred.log_pdf(x)))
    np.testing.assert_allclose(cdf, (chances * law.cdf(x - 0.7 * U)).sum(axis=0), atol=1e-3)
    np.testing.assert_allclose(
        np.exp(log_pdf), (chances * law.pdf(x - 0.7 * U)).sum(axis=0), atol=3e-3
    )

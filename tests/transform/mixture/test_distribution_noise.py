"""A NumPyro law as loc + scale · ε, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from sebr_jax.transform.mixture.distribution_noise import location_scale as split
from sebr_jax.transform.mixture.link import Link
from tests.support import slow_unless


class TwoModes:
    def __init__(self, gap):
        self.parts = stats.norm(), stats.norm(gap, 0.5)

    def cdf(self, z):
        return 0.7 * self.parts[0].cdf(z) + 0.3 * self.parts[1].cdf(z)

    def sf(self, z):
        return 0.7 * self.parts[0].sf(z) + 0.3 * self.parts[1].sf(z)


def two_modes(gap):
    parts = dist.Normal(jnp.stack([0 * gap, gap], axis=-1), jnp.array([1, 0.5]))
    return dist.MixtureSameFamily(dist.Categorical(jnp.array([0.7, 0.3])), parts)


# Each law of one parameter of its shape, in NumPyro and in SciPy, and that parameter in three rows.
LAWS = {
    "student": (lambda s: dist.StudentT(s, 1.0, 2.0), lambda s: stats.t(s, 1, 2), [0.8, 4, 60]),
    "cauchy": (lambda s: dist.Cauchy(1.0, s), lambda s: stats.cauchy(1, s), [0.5, 1, 9]),
    "kinked": (
        lambda s: dist.AsymmetricLaplace(0.0, 1.0, s),
        stats.laplace_asymmetric,
        [0.5, 1.1, 2],
    ),
    "gamma": (lambda s: dist.Gamma(s, 1.0), stats.gamma, [0.7, 2, 30]),
    "beta": (lambda s: dist.Beta(s, 3.0), lambda s: stats.beta(s, 3), [0.7, 2, 8]),
    "truncated": (
        lambda s: dist.TruncatedNormal(s, 1.0, low=-2.0),
        lambda s: stats.truncnorm(-2 - s, np.inf, s),
        [-1, 0, 1],
    ),
    "mirrored gumbel": (
        lambda s: dist.TransformedDistribution(
            dist.Gumbel(0.0, s), dist.transforms.AffineTransform(1.0, -1.0)
        ),
        lambda s: stats.gumbel_l(1, s),
        [0.5, 1, 2],
    ),
    "two modes": (two_modes, TwoModes, [1, 2, 3]),
}
POINTS = np.array([-4, -1.3, 0, 0.02, 0.7, 3])[:, None]


def location_scale(law, dtype):
    return split(law, Link.of(law), dtype)


@pytest.mark.parametrize("name", slow_unless(LAWS, ["student", "gamma"]))
def test_tails_and_quantiles_are_scipys(name):
    ours, theirs, shape = LAWS[name]
    shape, levels = np.float32(shape), np.float32([1e-6, 0.01, 0.5, 0.8, 0.9999])[:, None]

    @jax.jit
    def found(shape):
        law = location_scale(ours(shape), np.dtype("float32"))
        x, onto = law.noise.from_uniform(jnp.asarray(levels)), Link.of(ours(shape)).onto
        return onto(law.loc + law.scale * x), law.noise.tail(x, levels > 0.5)

    z, tails = found(shape)
    exact = theirs(shape.astype(float))
    smaller = np.broadcast_to(np.minimum(levels, 1 - levels), z.shape)
    # The rule is right to 1e-4, and a float32 quantile loses a digit more in a light tail.
    error = np.abs(np.where(levels > 0.5, exact.sf(z), exact.cdf(z)) - smaller)
    # Beside a bound, one step of a float32 z holds more than that.
    step = np.abs(exact.cdf(np.nextafter(z, np.float32(np.inf))) - exact.cdf(z))
    np.testing.assert_array_less(error, 2e-3 * smaller + step)
    np.testing.assert_allclose(np.broadcast_to(tails, z.shape), smaller, rtol=1e-3)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", slow_unless(LAWS, ["student"]))
def test_the_chance_of_a_cell_has_scipys_derivative_in_the_shape_and_the_ends(name):
    ours, theirs, shape = LAWS[name]
    shape = np.array(shape, float)
    centre = location_scale(ours(shape), np.dtype(float))
    onto = Link.of(ours(shape)).onto
    edges = np.r_[[[-np.inf] * 3], centre.loc + centre.scale * POINTS, [[np.inf] * 3]]

    def log_mass(shape, shift):
        law = location_scale(ours(shape), np.dtype(float))
        x = jnp.where(
            np.isinf(edges), edges, law.standardize(np.where(np.isinf(edges), 0, edges) + shift)
        )
        return law.noise.log_mass(x[:-1], x[1:])

    def exact(shape, shift):
        z, law = np.asarray(onto(edges + shift)), theirs(shape)
        upper = np.arange(len(z) - 1)[:, None] > 3
        return np.log(np.where(upper, -np.diff(law.sf(z), axis=0), np.diff(law.cdf(z), axis=0)))

    value, (by_shape, by_shift) = jax.jit(
        lambda *at: (log_mass(*at), jax.jacrev(log_mass, (0, 1))(*at))
    )(shape, 0.0)
    step = 1e-6
    np.testing.assert_allclose(value, exact(shape, 0), atol=1e-3)
    expected = (exact(shape, step) - exact(shape, -step)) / (2 * step)
    np.testing.assert_allclose(by_shift, expected, atol=2e-3, rtol=2e-3)
    # The rule passes over a kink, or a second mode, without seeing just where it is.
    rough = {"kinked": 0.1, "two modes": 0.03}.get(name, 2e-3)
    expected = (exact(shape + step, 0) - exact(shape - step, 0)) / (2 * step)
    np.testing.assert_allclose(by_shape.sum(axis=-1), expected, atol=rough, rtol=rough)

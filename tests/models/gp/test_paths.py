"""Each draw of f is one function, with the law that kriging gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import sebr_jax as sj
from benchmarks import gp_bands
from sebr_jax.models.gp.fourier import spectrum
from sebr_jax.models.gp.kernels import Kernel
from tests.models.gp.test_solvers import scipy_matern
from tests.support import assert_mean

rng = np.random.default_rng(0)
x = np.r_[rng.uniform(0, 1, 40), rng.uniform(2, 3, 40)]
z = np.sin(6 * x) + 0.1 * rng.normal(size=80)
SOLVERS = pytest.mark.parametrize(
    "num_neighbors", [None, pytest.param(10, marks=pytest.mark.slow)], ids=["dense", "vecchia"]
)


def correlation(a, b, nu):
    r = cdist(a, b)
    if np.isinf(nu):
        return np.exp(-(r**2) / 2)
    return np.where(r > 0, scipy_matern(np.maximum((2 * nu) ** 0.5 * r, 1e-9), nu), 1)


def medians(fit, new):
    return np.asarray(fit.quantile(new, 0.5, per_draw=True)[:, 0])


@pytest.mark.parametrize("dims", [1, 2, 3])
@pytest.mark.parametrize("nu", [0.3, 1.5, np.inf])
def test_the_features_leave_the_kriging_variance_under_each_kernel_of_a_stack(nu, dims):
    rng = np.random.default_rng(1)
    locs, new = rng.random((150, dims)), rng.uniform(-0.3, 1.3, (50, dims))
    ranges, nugget = np.array([[0.3, 0.5, 1.0], [0.6, 0.6, 0.6]])[:, :dims], 1e-3
    name = "squared_exponential" if np.isinf(nu) else "matern"
    kernels = Kernel(jnp.asarray(ranges), jnp.full(2, nu), jnp.full(2, nugget), name)
    frequencies, sds = map(np.asarray, jax.jit(spectrum, static_argnums=1)(kernels, dims))

    def features(points):
        return np.c_[np.cos(points @ frequencies.T), np.sin(points @ frequencies.T)]

    for length, sd in zip(ranges, sds, strict=True):
        cross = correlation(locs / length, new / length, nu)
        among = correlation(locs / length, locs / length, nu) + nugget * np.eye(150)
        weights = np.linalg.solve(among, cross)
        found = (features(new) - weights.T @ features(locs)) ** 2 @ sd**2
        found += nugget * (weights**2).sum(axis=0)
        # A 95% band whose sd is 16% short still covers 0.90.
        np.testing.assert_allclose(found**0.5, (1 - (weights * cross).sum(axis=0)) ** 0.5, 0.16)


@pytest.mark.parametrize(
    "num_neighbors", [None, pytest.param(79, marks=pytest.mark.slow)], ids=["dense", "vecchia"]
)
def test_draws_of_f_have_the_mean_and_covariance_of_universal_kriging(num_neighbors):
    fit = sj.baselines.bgp(0, x, z, kernel="matern32", num_neighbors=num_neighbors, num_draws=4000)
    new = np.array([x[0], 0.5, 1.3, 1.5, 1.7, 3.5, 9.0])
    both = np.r_[x, new][:, None] / float(fit.hyperparameters["range"][0, 0])
    prior = correlation(both, both, 1.5)
    precision = np.linalg.inv(
        prior[:80, :80] + np.eye(80) / float(fit.hyperparameters["variance"][0])
    )
    weights, level = prior[80:, :80] @ precision, precision.sum(axis=0) @ z / precision.sum()
    left = 1 - weights.sum(axis=1)
    covariance = (
        prior[80:, 80:] - weights @ prior[:80, 80:] + np.outer(left, left) / precision.sum()
    )
    # The variance has an inverse gamma law on 79 degrees of freedom, whose mean is RSS / 77.
    covariance *= (z - level) @ precision @ (z - level) / 77
    sd = np.diag(covariance) ** 0.5

    errors = (medians(fit, new) - level - weights @ (z - level)) / sd
    assert_mean(errors, 0)
    assert_mean(errors[:, :, None] * errors[:, None], covariance / np.outer(sd, sd))


@SOLVERS
def test_a_draw_has_one_value_at_a_place_whatever_else_is_asked(num_neighbors, tmp_path):
    fit = sj.sbgp(0, x, np.exp(z), uncertainty="function", num_neighbors=num_neighbors)
    grid = np.linspace(-1, 4, 601)
    whole, some = medians(fit, grid), [590, 300, 300, 7]
    np.testing.assert_allclose(medians(fit, grid[some]), whole[:, some], rtol=1e-4)
    sj.save(fit, tmp_path / "fit")
    np.testing.assert_array_equal(medians(sj.load(tmp_path / "fit"), grid), whole)
    # Mid-gap the sd of f is about that of the wave, which is seven times that of the noise.
    assert np.corrcoef(np.log(fit.predict(1, [1.5, 1.5])).T)[0, 1] > 0.9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sebr_jax.FitWarning")
@SOLVERS
def test_bands_cover_a_wave_in_a_gap_and_beyond_the_data(num_neighbors):
    options = {"uncertainty": "function", "num_neighbors": num_neighbors}
    trials = [gp_bands.trial(gp_bands.DESIGNS["A wave"], seed, **options) for seed in range(30)]
    for region in gp_bands.REGIONS:
        assert np.mean([each[region] for each in trials]) > 0.9, region

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from scipy.spatial.distance import cdist

from sebr_jax.models.gp import neighbors
from sebr_jax.models.gp.dense import DenseSolver
from sebr_jax.models.gp.kernels import FIXED_SMOOTHNESS, Kernel
from sebr_jax.models.gp.matern import matern
from sebr_jax.models.gp.optimize import maximize, starting_at
from sebr_jax.models.gp.vecchia import VecchiaSolver
from tests.support import differences, python

rng = np.random.default_rng(0)
LOCS, Z, FREE = rng.normal(size=(20, 2)), rng.normal(size=20), np.array([-0.5, 0.3, 0.2, -0.4])
LOCS[5] = LOCS[4]
MEAN = np.c_[np.ones(20), rng.normal(size=20)]


def scipy_matern(x, nu):
    return 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)


def scipy_covariance(free):
    kernel = jax.tree.map(np.asarray, Kernel.from_free("matern", jnp.asarray(free)))
    x = (2 * kernel.smoothness) ** 0.5 * cdist(LOCS / kernel.range, LOCS / kernel.range)
    return np.where(
        x > 0, scipy_matern(np.maximum(x, 1e-9), kernel.smoothness), 1
    ) + kernel.nugget * np.eye(20)


def scipy_log_likelihood(free, z=Z, mean=MEAN):
    covariance = scipy_covariance(free)
    precision = np.linalg.inv(covariance)
    residual = z - mean @ np.linalg.solve(mean.T @ precision @ mean, mean.T @ precision @ z)
    return stats.multivariate_normal(
        cov=covariance * (residual @ precision @ residual) / 20
    ).logpdf(residual)


@pytest.mark.parametrize("nu", [0.2, 0.5, 1.0, 2.7, 8.0])
def test_matern_and_its_gradient_agree_with_scipy(nu, dtype):
    x = np.geomspace(1e-6, 40, 200)
    value, gradient = jax.jit(
        lambda nu: jax.jvp(lambda nu: matern(jnp.asarray(x**2), nu), (nu,), (1.0,))
    )(nu)
    np.testing.assert_allclose(
        value, scipy_matern(x, nu), atol={"float32": 3e-6, "float64": 1e-7}[dtype]
    )
    np.testing.assert_allclose(
        gradient, (scipy_matern(x, nu + 1e-5) - scipy_matern(x, nu - 1e-5)) / 2e-5, atol=1e-4
    )


@pytest.mark.parametrize("name", FIXED_SMOOTHNESS)
def test_closed_form_kernels(name):
    r, nu = np.linspace(0.01, 4, 9), FIXED_SMOOTHNESS[name]
    found = jax.jit(lambda free: Kernel.from_free(name, free)(np.zeros((1, 1)), r[:, None]))(
        np.zeros(2)
    )
    expected = np.exp(-(r**2) / 2) if np.isinf(nu) else scipy_matern((2 * nu) ** 0.5 * r, nu)
    np.testing.assert_allclose(found[0], expected, atol=1e-6)


@pytest.mark.parametrize(
    "build", [DenseSolver, lambda locs: VecchiaSolver.build(locs, 19)], ids=["dense", "vecchia"]
)
def test_solvers_are_exact_with_all_neighbours(build, x64):
    @jax.jit
    def run(solver, free):
        kernel = Kernel.from_free("matern", free)
        likelihood = jax.value_and_grad(
            lambda free: solver.log_likelihood(Kernel.from_free("matern", free), Z, MEAN)
        )
        kriged = solver.krige(kernel, jnp.asarray(Z), LOCS[:3], solver.neighbors(LOCS[:3]))
        return (
            *likelihood(free),
            solver.leave_one_out(kernel, jnp.asarray(Z)),
            kriged,
            kernel.nugget,
        )

    value, gradient, held_out, kriged, nugget = run(build(LOCS), FREE)
    assert value == pytest.approx(scipy_log_likelihood(FREE), abs=1e-5)
    expected = [
        (scipy_log_likelihood(FREE + h) - scipy_log_likelihood(FREE - h)) / 2e-5
        for h in 1e-5 * np.eye(4)
    ]
    np.testing.assert_allclose(gradient, expected, atol=1e-3)
    covariance = scipy_covariance(FREE)
    precision, cross = np.linalg.inv(covariance), (covariance - nugget * np.eye(20))[:3]
    np.testing.assert_allclose(
        held_out, [Z - precision @ Z / np.diag(precision), 1 / np.diag(precision)], atol=1e-5
    )
    np.testing.assert_allclose(
        kriged, [cross @ precision @ Z, 1 - np.diag(cross @ precision @ cross.T)], atol=1e-5
    )


def test_the_closed_form_gradient_holds_in_z_and_in_the_mean(x64):
    def likelihood(data):
        kernel = Kernel.from_free("matern", jnp.asarray(FREE))
        return DenseSolver(LOCS).log_likelihood(kernel, data[:20], jnp.c_[np.ones(20), data[20:]])

    data = np.r_[Z, MEAN[:, 1]]
    expected = differences(
        lambda data: scipy_log_likelihood(FREE, data[:20], np.c_[np.ones(20), data[20:]]), data
    )
    np.testing.assert_allclose(jax.jit(jax.grad(likelihood))(data), expected, atol=1e-5)


def test_numpyro_is_not_imported_until_it_is_needed():
    assert python("-c", "import sys, sebr_jax; print('numpyro' in sys.modules)").strip() == "False"


def test_both_searches_find_the_nearest_earlier_points():
    locs = rng.random((400, 2)).astype(np.float32)
    on_host, traced = (
        neighbors.nearest_earlier(locs, 4),
        jax.jit(neighbors.nearest_earlier, static_argnums=1)(locs, 4),
    )
    np.testing.assert_array_equal(np.sort(on_host), np.sort(traced))
    np.testing.assert_array_equal(np.sort((on_host >= 0).sum(axis=1))[:6], [0, 1, 2, 3, 4, 4])


def test_the_optimizer_finds_a_maximum_or_says_that_it_did_not():
    def peak_at(center, start):
        return maximize(lambda x: -jnp.sum(jnp.cosh(x - center)), start, 1e-5)

    found = jax.jit(peak_at)(jnp.array([3.0, -2.0]), starting_at(jnp.zeros(2)))
    assert found.converged
    np.testing.assert_allclose(found.point, [3, -2], atol=0.02)
    assert not jax.jit(lambda: maximize(jnp.sum, starting_at(jnp.zeros(2)), 1e-5))().converged


def test_a_resumed_search_keeps_its_curvature_and_finds_the_new_maximum():
    @jax.jit
    def peak_at(center, start):
        return maximize(lambda x: -jnp.array([100.0, 1.0]) @ (x - center) ** 2, start, 1e-6)

    first, center = peak_at(jnp.ones(2), starting_at(jnp.zeros(2))), jnp.array([1.2, 0.5])
    resumed, fresh = peak_at(center, first), peak_at(center, starting_at(first.point))
    np.testing.assert_allclose(resumed.point, center, atol=2e-3)
    assert resumed.memory.count - first.memory.count + 1 < fresh.memory.count


def test_a_stalled_search_forgets_its_curvature():
    found = jax.jit(lambda: maximize(lambda x: -abs(x - 1).sum(), starting_at(jnp.zeros(2)), 0))()
    np.testing.assert_allclose(found.point, 1, atol=0.05)
    assert found.memory.count == 0

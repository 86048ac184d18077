"""Each public function has the derivative that finite differences give, or refuses to have one."""

import inspect

import jax
import numpy as np
import numpyro
import numpyro.distributions as distributions
import pytest
from scipy import stats

import sebr_jax as sj
from sebr_jax.baselines import box_cox, box_cox_inverse
from tests.derivatives import assert_derivatives
from tests.support import regression, slow_unless
from tests.test_every_model import SAMPLERS, case

pytestmark = pytest.mark.usefixtures("x64")
rng = np.random.default_rng(0)
X, y = regression(n=12)
DRAWS, WIDE, GROUPS = rng.normal(size=(20, 3)), rng.normal(size=(12, 15)), np.arange(12) % 2
MIXTURE = rng.normal(size=(2, 5)), 2 * rng.normal(size=5), rng.uniform(0.5, 2, 5)


def of_logits(function):
    return lambda points, logits, *others: function(points, jax.nn.softmax(logits), *others)


def grouped(**options):
    return sj.hierarchical_bootstrap(0, y, GROUPS, num_draws=3, **options).weights


def linear_model(X):
    slopes = numpyro.sample("slopes", distributions.Normal().expand([X.shape[1]]))
    return distributions.Normal(X @ slopes)


def simulated(power, t):
    data = sj.simulate(0, 8, 2, "box-cox", 2, power=power)
    return data.y.sum() + data.g(t) + data.g_inv(t)


SMOOTH = {
    "mixture_cdf": (of_logits(sj.mixture_cdf), [-np.inf, -1, 0.5, np.inf], *MIXTURE),
    "mixture_cdf, by draw": (of_logits(sj.mixture_cdf), [[0.1, np.inf], [2, -1]], *MIXTURE),
    "mixture_quantile": (of_logits(sj.mixture_quantile), [0.001, 0.3, 0.5, 0.99], *MIXTURE),
    "mixture_quantile, at the ends": (
        lambda *mixture: of_logits(sj.mixture_quantile)([0, 0.3, 1], *mixture),
        *MIXTURE,
    ),
    "sample_ridge": (lambda *given: sj.sample_ridge(0, *given, num_draws=3), X, y, [1, 2, 0.5]),
    "sample_ridge, p > n": (lambda *given: sj.sample_ridge(0, *given, num_draws=3), WIDE, y, [2]),
    "bayesian_bootstrap": (
        lambda y: (b := sj.bayesian_bootstrap(0, y, num_draws=3)).weights @ b.y,
        y,
    ),
    "hierarchical_bootstrap": (lambda alpha: grouped(concentration=alpha), [5, 3]),
    "hierarchical_bootstrap, prior": (lambda *prior: grouped(concentration_prior=prior), 5, 3),
    "simulate": (simulated, 0.5, [0.4, 2]),
    "box_cox": (box_cox, [-2, 0.3, 1, 1.01, 7], 0.4),
    "box_cox_inverse": (box_cox_inverse, [-4, -0.3, 0, 0.01, 3], 0.4),
    "crps": (sj.scores.crps, DRAWS, y[:3]),
    "crps, censored": (
        lambda draws, y, upper: sj.scores.crps(draws, y, upper=upper),
        *(DRAWS, [-np.inf, 0, 0.2], [0.3, np.inf, 0.9]),
    ),
    "check_loss": (sj.scores.check_loss, DRAWS[0], y[:3], 0.3),
    "interval_width": (sj.scores.interval_width, DRAWS[:2]),
    "hpd_interval": (sj.scores.hpd_interval, DRAWS),
}
STEPS = {
    "coverage": (sj.scores.coverage, [[0, 0, 0], [1, 1, 1]], y[:3]),
    "selection_rates": (lambda draws: sum(sj.scores.selection_rates(draws, [1, 0, 0])), DRAWS),
    "a bootstrap's cdf": (lambda y, t: sj.bayesian_bootstrap(0, y, num_draws=3).cdf(t), y, [1.0]),
}
FITS = {
    "sblm, in y": (lambda y: sj.sblm(0, X, y, num_draws=3).mean(X[:2]), y),
    "sblm, in psi": (lambda psi: sj.sblm(0, X, y, psi=psi, num_draws=3).theta, 5.0),
    "blm, in y and psi": (
        lambda y, psi: sj.baselines.blm(0, X, y, psi=psi, num_draws=3).theta,
        y,
        5.0,
    ),
    "screen": (lambda X: sj.screen(X, y, test=0).estimate, X),
    "rank_slopes": (lambda X: sj.rank_slopes(X, y), X),
    "sample_transformation": (
        lambda loc: sj.sample_transformation(0, y, distributions.Normal(loc), 3).z,
        X[:, 0],
    ),
    "from_numpyro": (
        lambda X: sj.from_numpyro(0, linear_model, X, y, num_draws=4, num_warmup=0).theta,
        X,
    ),
}
NO_DERIVATIVE_TO_TAKE = {
    *("compare", "dirichlet_weights", "fit", "load", "load_study", "run_study", "save"),
    *("numpyro_model", "screen_frame", "sir_adjust", "stack", "summarize_study"),
}
QUICK = [name for name in SMOOTH if name.startswith(("mixture", "box_cox", "crps"))]


def test_no_function_is_left_out():
    modules = sj, sj.scores, sj.baselines
    public = {n for each in modules for n in each.__all__ if inspect.isfunction(getattr(each, n))}
    # `pit` takes a fit, and is tested with its methods.
    assert public - NO_DERIVATIVE_TO_TAKE <= {*SMOOTH, *STEPS, *FITS, *SAMPLERS, "pit"}


@pytest.mark.parametrize("name", slow_unless(SMOOTH | STEPS, QUICK))
def test_both_modes_agree_with_differences(name):
    function, *arguments = (SMOOTH | STEPS)[name]
    point = [np.asarray(each) for each in arguments]
    slopes = assert_derivatives(lambda at: {name: function(*at)}, point)
    assert slopes[name].any() == (name in SMOOTH)


def test_a_mixture_quantile_has_a_second_derivative():
    """For one normal component, q′ = σ / φ(z) and q″ = σ·z / φ(z)²."""
    curvature = jax.hessian(lambda u: sj.mixture_quantile(u[None], [[1.0]], [1.0], [2.0])[0, 0])
    z = stats.norm.ppf(0.8)
    assert curvature(np.array(0.8)) == pytest.approx(2 * z / stats.norm.pdf(z) ** 2)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_box_cox_has_its_slopes_at_the_logarithm_and_at_zero(mode):
    def slopes(function, *at):
        return jax.jit(mode(function, (0, 1)))(*at)

    np.testing.assert_allclose(slopes(box_cox, 3.0, 0.0), [1 / 3, np.log(3) ** 2 / 2])
    np.testing.assert_allclose(slopes(box_cox_inverse, 3.0, 0.0), np.exp(3) * np.array([1, -4.5]))
    np.testing.assert_allclose(slopes(box_cox, 0.0, 1.0), [1, 1])
    np.testing.assert_allclose(slopes(box_cox_inverse, -1.0, 1.0), [1, -1])


@pytest.mark.slow
@pytest.mark.parametrize("name", [*FITS, *SAMPLERS])
def test_a_fit_has_the_right_derivative_or_plainly_none(name):
    if name in FITS:
        function, *point = FITS[name]
    else:
        sampler, *point, response = case(name)
        function = lambda X: sampler(0, X, response, num_draws=4).theta  # noqa: E731
    point = [np.asarray(each, float) for each in point]
    direction = [np.random.default_rng(1).normal(size=each.shape) for each in point]
    try:
        slope = jax.jit(lambda *at: jax.jvp(function, at, tuple(direction))[1])(*point)
    except (NotImplementedError, ValueError, TypeError):
        assert "sblm, in" not in name and "blm, in" not in name
        return
    at = jax.jit(lambda t: function(*(a + t * b for a, b in zip(point, direction, strict=True))))
    expected = (at(1e-6) - at(-1e-6)) / 2e-6
    np.testing.assert_allclose(np.where(np.isnan(slope), expected, slope), expected, 1e-3, 1e-3)

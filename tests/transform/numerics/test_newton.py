import numpy as np
import pytest

from sebr_jax.core.tracing import xp
from sebr_jax.transform.numerics import newton
from tests.support import both_ways

pytestmark = [pytest.mark.usefixtures("x64"), both_ways]
PEAK = np.array([0.5, 2.0])


def parabola(x):
    step = PEAK - x
    return newton.Expansion(-step @ step, step, xp.abs(step).max() < 1e-6, x)


def hyperbola(x):
    """Whole steps diverge from more than 1 away."""
    d = x - PEAK
    step = -d * (1 + d * d)
    return newton.Expansion(-xp.sqrt(1 + d * d).sum(), step, xp.abs(step).max() < 1e-6, x)


def log_gamma_density(x):
    """Whole steps leave its domain from beyond twice the peak."""
    step = x - x * x / PEAK
    return newton.Expansion((PEAK * xp.log(x) - x).sum(), step, xp.abs(step).max() < 1e-6, x)


def maximum(run, objective, start, most=60):
    return run(lambda x: newton.maximize(objective, x, most, 0 * x), np.array(start))


def test_a_parabola_takes_one_step_and_one_check(run):
    found = maximum(run, parabola, [30.0, -4.0])
    np.testing.assert_allclose(found.point, PEAK)
    assert found.converged and found.evaluations == 2


@pytest.mark.parametrize("objective", [hyperbola, log_gamma_density])
def test_steps_are_halved_until_they_gain(objective, run):
    found = maximum(run, objective, [9.0, 7.0])
    assert found.converged
    # The last step is taken, and squares the error; what is kept comes from before it.
    np.testing.assert_allclose(found.point, PEAK, atol=1e-11)
    np.testing.assert_allclose(found.kept, PEAK, atol=2e-6)


def test_a_search_that_is_cut_short_keeps_its_best_point(run):
    found = maximum(run, hyperbola, [9.0, 7.0], most=3)
    assert not found.converged and found.evaluations == 3
    np.testing.assert_array_equal(found.point, [9, 7])


def test_an_invalid_start_ends_the_search_at_once(run):
    found = maximum(run, log_gamma_density, [-1.0, 1.0])
    assert not found.converged and found.evaluations == 1

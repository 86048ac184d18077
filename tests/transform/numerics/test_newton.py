import numpy as np
import pytest

from sebr_jax.core import special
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


def corner(x):
    """A parabola that peaks at 100, cut off near 1 by a logistic row whose x is a million."""
    t = 1e6 * (x - 1)
    value, passed = -((x - 100) ** 2).sum() / 2 - xp.logaddexp(0, t).sum(), special.expit(t)
    gradient = 100 - x - 1e6 * passed
    step = gradient / (1 + 1e12 * passed * (1 - passed))
    return newton.Expansion(value, step, (gradient @ step) < 1e-8, x, gradient)


def test_a_failed_step_goes_back_to_a_sharp_corner(run):
    # Halving takes over 50 evaluations to get there.
    found = maximum(run, corner, [0.0], most=20)
    assert found.converged
    assert special.expit(1e6 * (found.point[0] - 1)) == pytest.approx(99 / 1e6, rel=1e-3)


@pytest.mark.parametrize(
    ("start", "evaluations"), [(PEAK, 1), ([-1.0, 1.0], 2), ([50.0, 50.0], 2)], ids=str
)
def test_only_a_start_below_the_floor_gives_way_to_the_fallback(run, start, evaluations):
    # The fallback is the peak, so a search that leaves from it ends there at once.
    fallback = newton.Fallback(PEAK, floor=np.float64(-10))
    found = run(lambda x: newton.maximize(log_gamma_density, x, 60, x, fallback), np.array(start))
    assert found.converged and found.evaluations == evaluations

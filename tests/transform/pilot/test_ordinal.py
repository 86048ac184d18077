"""The ordinal likelihood's derivatives, and the search that uses them, against differences."""

import functools

import numpy as np
import pytest
from scipy import stats

from sebr_jax.core.tracing import in_numpy
from sebr_jax.transform.pilot import ordinal
from sebr_jax.transform.pilot.mode import Prior, find_mode
from tests.support import differences, traced
from tests.transform import cases

pytestmark = pytest.mark.usefixtures("x64")
PRIOR = Prior(np.array([1.0, 0.5]), np.float64(3), np.array([[2.0, 0.5], [0.5, 1.0]]))


def log_likelihood(rows, point):
    edges, loc = np.r_[-1e9, point[:-2], 1e9], rows.base.loc + rows.X @ point[-2:]
    lower, upper = (
        np.interp(
            each.cell + (0 if each.fraction is None else each.fraction), range(len(edges)), edges
        )
        for each in rows.limits
    )
    law = stats.norm(loc, rows.base.scale)
    return rows.weight @ np.log(law.cdf(upper) - law.cdf(lower))


@pytest.mark.parametrize("name", cases.RESPONSES)
@pytest.mark.parametrize(
    ("run", "by_products"),
    [(in_numpy, False), (in_numpy, True), (traced, False), (traced, True)],
    ids=["host, by cut", "host, by products", "traced, by cut", "traced, by products"],
)
def test_the_likelihood_has_its_gradient_and_information(name, run, by_products, monkeypatch):
    monkeypatch.setattr(ordinal, "FEW_ROWS", 10_000 * by_products)
    cells, rows, point = in_numpy(lambda: cases.ordinal_problem(name))
    rows = rows._replace(weight=rows.weight * (np.arange(cases.N) != 3))
    found = run(ordinal.log_likelihood, cells._replace(pseudo_rows=None), rows, point)

    value = functools.partial(log_likelihood, rows)
    gradient = functools.partial(differences, value, step=1e-4)
    assert found.value == pytest.approx(value(point), rel=1e-10)
    # On a narrow cell the series for the mean is right to a part in a thousand.
    np.testing.assert_allclose(found.gradient, gradient(point), atol=1e-3)
    hessian = differences(gradient, point, 1e-4)
    np.testing.assert_allclose(found.information, -hessian, rtol=1e-3, atol=0.02)


def test_the_censored_case_has_limits_between_cuts():
    rows = in_numpy(lambda: cases.ordinal_problem("censored"))[1]
    assert all(((each.fraction > 0) & (each.fraction < 1)).any() for each in rows.limits)


def test_the_barrier_has_its_gradient_and_the_information_of_its_concave_part():
    cuts, used = np.array([-1.0, -0.2, 0.1, 0.9, 1.3, 0.0]), np.arange(6) < 5
    pseudo_rows = np.array([0.25, 0, 0.25, 0.5, 0])

    def barrier(cuts):
        return in_numpy(ordinal.barrier, cuts, used, pseudo_rows)

    def of_widths(cuts):
        return pseudo_rows[:4] @ np.log(np.diff(cuts[:5]))

    found = barrier(cuts)
    assert found.value == pytest.approx(of_widths(cuts / (5**0.5 * cuts[:5].std())))
    slopes = differences(lambda cuts: barrier(cuts).value, cuts)
    np.testing.assert_allclose(found.gradient, slopes, atol=1e-8)
    hessian = differences(lambda cuts: differences(of_widths, cuts, 1e-4), cuts, 1e-4)
    np.testing.assert_allclose(found.information, -hessian, atol=1e-5)


@pytest.mark.parametrize("name", cases.RESPONSES)
def test_the_search_takes_newtons_step_on_the_log_posterior(name):
    cells, rows, point = in_numpy(lambda: cases.ordinal_problem(name))
    cells = cells._replace(pseudo_rows=None)

    def log_posterior(point):
        theta = point[-2:]
        heavy = PRIOR.power * np.log1p(PRIOR.variances @ theta**2)
        return log_likelihood(rows, point) - (heavy + theta @ PRIOR.precision @ theta) / 2

    expand = cases.objective_of(lambda: in_numpy(find_mode, cells, rows, PRIOR, point))
    here, there = in_numpy(expand, point), in_numpy(expand, 1.1 * point)
    rise = log_posterior(1.1 * point) - log_posterior(point)
    assert there.value - here.value == pytest.approx(rise)
    # Without the prior's term of rank one, the step would be off by 0.003.
    np.testing.assert_allclose(here.step, cases.newton_step(log_posterior, point), atol=1e-4)
    mode = in_numpy(cases.exact_mode, cells, rows, PRIOR, point)
    assert mode.converged
    np.testing.assert_allclose(differences(log_posterior, mode.point), 0, atol=1e-3)

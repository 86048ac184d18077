"""The slopes of the additive model's marginal likelihood, against differences."""

import numpy as np
import pytest
from scipy import stats

from sebr_jax.core.tracing import in_numpy
from sebr_jax.models.additive.layout import Layout
from sebr_jax.models.additive.precision import Gram, Precision
from sebr_jax.models.additive.rows import Factor, Rows
from sebr_jax.models.additive.sites import Cavity, Observed, match
from sebr_jax.models.additive.variances import CURVE_PRIOR, GROUP_PRIOR
from tests.support import differences
from tests.transform import cases
from tests.transform.cases import SCALE, THETA, WEIGHT, N, X

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("name", cases.RESPONSES)
def test_sites_match_the_slopes_of_each_rows_log_chance(name):
    cells, rows, point = in_numpy(lambda: cases.ordinal_problem(name))
    cavity, shape, size = (
        Cavity(X @ THETA, SCALE / 2),
        np.r_[point[:-2], 0.2, -0.1],
        len(cells.used),
    )

    def log_chances(shape, shift=0.0):
        lower, upper = in_numpy(lambda: rows.limits.read(cells.edges(shape[:size])))
        law = stats.norm(
            cavity.mean + shift, np.sqrt(np.exp(2 * X @ shape[size:]) + cavity.variance)
        )
        return np.log(law.cdf(upper) - law.cdf(lower))

    def scores(shape, shift=0.0):
        return (log_chances(shape, shift + 1e-4) - log_chances(shape, shift - 1e-4)) / 2e-4

    def total_gradient(shape):
        return WEIGHT @ differences(log_chances, shape, 1e-4)

    observed = Observed(rows.limits, WEIGHT, X)
    sites, gradient, information = in_numpy(match, cells, shape, observed, cavity)
    np.testing.assert_allclose(gradient, total_gradient(shape), atol=1e-3)
    np.testing.assert_allclose(sites.score, scores(shape), atol=1e-4)
    # The cavity times the factor must have the variance of the cavity times the likelihood.
    curvature = (scores(shape, -1e-4) - scores(shape, 1e-4)) / 2e-4
    left = 1 - cavity.variance * curvature
    np.testing.assert_allclose(sites.precision, curvature / left, atol=1e-4)

    # In δ the cross term and the information are Gauss and Newton's, so only the cuts are exact.
    cross = differences(scores, shape, 1e-4)[:, :size]
    np.testing.assert_allclose(sites.cross[:, :size], cross / left[:, None], atol=0.02)
    hessian = differences(total_gradient, shape, 1e-4)[:size, :size]
    at_fixed_means = (cross.T * WEIGHT * cavity.variance / left) @ cross - hessian
    np.testing.assert_allclose(information[:size, :size], at_fixed_means, rtol=1e-3, atol=0.02)


def log_prior(block, parameters):
    """The stated densities: τ^power / (1 + τ²/scale²)^((power + 1)/2), and cosh⁻⁴."""
    (power, scale), own = block.prior, parameters[block.parameters]
    sd = np.exp(own[: block.q])
    of_sds = power * np.log(sd) - (power + 1) / 2 * np.log1p((sd / scale) ** 2)
    return of_sds.sum() - 4 * np.log(np.cosh(own[block.q :])).sum()


def test_the_variances_have_the_slopes_of_a_normal_mixed_model():
    rng = np.random.default_rng(0)
    factors = tuple(
        Factor(rng.integers(m, size=N), rng.normal(size=(N, q)), m) for m, q in [(4, 2), (6, 3)]
    )
    layout = Layout(Rows(rng.normal(size=(N, 6)), factors), X[:, :0], 1, (4,), (CURVE_PRIOR,), ())
    z, at, one = 2 * rng.normal(size=N), 0.5 * rng.normal(size=layout.num_parameters), np.ones(())
    assert [each.prior for each in layout.blocks] == [CURVE_PRIOR, GROUP_PRIOR, GROUP_PRIOR]

    def design(parameters):
        return in_numpy(lambda: layout.whitened(parameters, one).times(np.eye(layout.rows.size)))

    def covariance(parameters):
        # A variance of 1e4 stands for the intercept's flat prior.
        prior = np.r_[1e4, np.ones(layout.rows.size - 1)]
        return np.diag(1 / WEIGHT) + design(parameters) * prior @ design(parameters).T

    def log_posterior(parameters):
        of_z = stats.multivariate_normal.logpdf(z, cov=covariance(parameters))
        return of_z + sum(log_prior(block, parameters) for block in layout.blocks)

    def fitted(parameters):
        return z - np.linalg.solve(covariance(parameters), z) / WEIGHT

    def by_hand():
        rows = layout.whitened(at, one)
        precision = Precision.of(Gram.of(rows, WEIGHT))
        mean = precision.solve(rows.sums((WEIGHT * z)[:, None]))[:, 0]
        slopes = [block.slopes(at, mean, precision.covariance()) for block in layout.blocks]
        by_parameters = rows.times(precision.solve(np.hstack([each.cross for each in slopes])))
        return np.concatenate([each.gradient for each in slopes]), by_parameters

    gradient, by_parameters = in_numpy(by_hand)
    np.testing.assert_allclose(gradient, differences(log_posterior, at, 1e-4), atol=1e-4)
    np.testing.assert_allclose(by_parameters, differences(fitted, at, 1e-4), atol=1e-4)

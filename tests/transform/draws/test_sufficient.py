"""The law of the sufficient statistics of z, against quadrature over each row's z."""

import numpy as np
import pytest

from sebr_jax.core.tracing import in_numpy
from sebr_jax.transform.draws.sufficient import DrawsOfStatistics
from sebr_jax.transform.draws.z import RowLimits
from sebr_jax.transform.mixture.estimate import Estimate
from sebr_jax.transform.mixture.latent import UnitScale
from sebr_jax.transform.pilot.kinds import RegressionPilot
from sebr_jax.transform.pilot.uncertainty import LeastSquares, LinearJacobian
from sebr_jax.transform.response.nodes import refined_nodes
from tests.support import differences
from tests.transform.cases import RESPONSES, THETA, WEIGHT, N, X, response_of

ROOT = np.sqrt(WEIGHT)[:, None]
COLUMNS = np.linalg.qr(ROOT * np.c_[np.ones(N), X])[0] / ROOT
COLUMNS *= np.sign(COLUMNS[0, 0])
LOC = X @ THETA
POINTS, MASSES = np.polynomial.legendre.leggauss(80)


def parts(name):
    response, law = response_of(name), UnitScale(LOC, np.ones(N))
    estimate = Estimate.of(response, law, refined_nodes(response))
    regression = LeastSquares(COLUMNS[:, 1:], response.weighting)
    pilot = RegressionPilot(law, None, jacobian=LinearJacobian(X), regression=regression)
    rows = RowLimits.of(estimate, pilot)
    return rows, DrawsOfStatistics.of(rows, estimate.nodes, regression)


def law_of_z(rows, moves):
    """Points and their chances for each row, given g at the nodes and then a deviation."""
    lower, upper = (each.T.clip(-12, 12) for each in in_numpy(rows.limits, moves[:-2, None]))
    z = (lower + upper) / 2 + (upper - lower) / 2 * POINTS
    chances = MASSES * np.exp(-((z - (LOC + X @ moves[-2:])[:, None]) ** 2) / 2)
    return z, chances / chances.sum(axis=1, keepdims=True)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", RESPONSES)
def test_the_statistics_have_the_mean_slopes_and_covariance_of_z(name):
    rows, draws = in_numpy(lambda: parts(name))

    def statistics(moves):
        z, chances = law_of_z(rows, moves)
        sums = (WEIGHT * (z * chances).sum(axis=1)) @ COLUMNS
        return np.r_[sums, WEIGHT @ (z * z * chances).sum(axis=1) - sums @ sums]

    still = np.r_[draws.nodes, 0, 0]
    np.testing.assert_allclose(draws.center, statistics(still), atol=1e-4)
    slopes, root = np.split(draws.slopes, [len(still)])
    # On a narrow interval, a series gives both ends the same slope.
    np.testing.assert_allclose(slopes, differences(statistics, still).T, rtol=1e-3, atol=1e-3)

    z, chances = law_of_z(rows, still)
    fitted = COLUMNS @ draws.center[:-1]
    terms = np.stack([*(z * each[:, None] for each in COLUMNS.T), (z - fitted[:, None]) ** 2])
    terms = terms - (terms * chances).sum(axis=2, keepdims=True)
    covariance = np.einsum("aik,bik,ik,i->ab", terms, terms, chances, WEIGHT)
    np.testing.assert_allclose(root.T @ root, covariance, rtol=1e-3, atol=1e-4)

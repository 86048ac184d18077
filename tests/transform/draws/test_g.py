"""The linearized g against F_Z⁻¹ ∘ F_Y, solved exactly under slightly other weights and pilots."""

import dataclasses

import numpy as np
import pytest
from scipy import optimize, special, stats

from sebr_jax.core.tracing import in_numpy
from sebr_jax.transform.draws.g import LinearizedG, exact_shares, smoothed
from sebr_jax.transform.mixture.estimate import Estimate
from sebr_jax.transform.mixture.latent import LocationScale
from sebr_jax.transform.pilot.kinds import PosteriorPilot
from sebr_jax.transform.pilot.uncertainty import LinearJacobian
from sebr_jax.transform.response.nodes import refined_nodes
from sebr_jax.transform.response.thinning import every_row
from tests.support import assert_mean, differences
from tests.transform.cases import SCALE, THETA, WEIGHT, X, response_of

pytestmark = pytest.mark.usefixtures("x64")
LAW = LocationScale(X @ THETA, SCALE)


def quantiles(levels, weight, loc):
    def excess(t):
        return special.ndtr((t[:, None] - loc) / SCALE) @ weight / weight.sum() - levels

    return optimize.newton(excess, stats.norm.ppf(levels), tol=1e-12)


def linearized(name, fixed_x):
    response = response_of(name)
    estimate = Estimate.of(response, LAW, refined_nodes(response))
    exact = quantiles(special.expit(response.marginal.log_odds), WEIGHT, LAW.loc)
    estimate = dataclasses.replace(estimate, g=exact)
    rows, pilot = (
        every_row(response),
        PosteriorPilot(LAW, None, jacobian=LinearJacobian(X), smooth_change=False),
    )
    shares = exact_shares(estimate, rows)
    return shares.below, LinearizedG.of(estimate, rows, pilot, shares, fixed_x)


@pytest.mark.parametrize("fixed_x", [False, True])
@pytest.mark.parametrize("name", ["exact", "tied"])
def test_the_linearized_g_has_the_value_and_slopes_of_the_exact_one(name, fixed_x):
    below, linear = in_numpy(lambda: linearized(name, fixed_x))

    def exact(weight, deviation):
        levels = below @ weight / weight.sum()
        return quantiles(levels, WEIGHT if fixed_x else weight, LAW.loc + X @ deviation)

    def drawn(weight, deviation):
        normals = np.zeros((len(below), 1))
        return in_numpy(linear, weight[:, None], deviation[:, None], normals)[:, 0]

    still = np.zeros(2)
    g = exact(WEIGHT, still)
    # The mean over the bootstrap is ĝ. In a tail of one row, that holds to a tenth of an sd.
    weights = np.random.default_rng(0).gamma(WEIGHT, size=(4000, len(WEIGHT))).T
    draws = in_numpy(linear, weights, np.zeros((2, 1)), np.zeros((len(g), 1))).T
    assert_mean(draws, g, slack=0.1 * draws.std(axis=0))
    by_deviation = (differences(lambda d, f=f: f(WEIGHT, d), still) for f in (drawn, exact))
    np.testing.assert_allclose(*by_deviation, atol=1e-6)

    found, expected = (differences(lambda w, f=f: f(w, still), WEIGHT) for f in (drawn, exact))
    # Where the density is less than that of one row, the slopes are shortened on purpose.
    dense = stats.norm.pdf(g[:, None], LAW.loc, SCALE) @ WEIGHT > stats.norm.pdf(0) / SCALE.min()
    assert dense.mean() > 0.7
    np.testing.assert_allclose(found[dense], expected[dense], atol=1e-6)
    assert (np.abs(found) <= np.abs(expected) + 1e-6).all()


def test_smoothing_keeps_a_shift_and_damps_a_zigzag():
    nodes, rows_below = np.linspace(-2, 2, 21), np.linspace(1, 99, 21)
    change = np.c_[np.ones(21), (-1.0) ** np.arange(21)]
    shift, zigzag = in_numpy(smoothed, change, nodes, rows_below).T
    np.testing.assert_allclose(shift, 1)
    # Σ (Δ − change)² + Δ′² divides a zigzag of step 0.2 by 1 + 4 / 0.2².
    np.testing.assert_allclose(np.abs(np.diff(zigzag[8:13])) / 2, 1 / 101, rtol=0.05)

"""How censored rows' shares move, against fitting the cuts again under other weights and pilots."""

from typing import NamedTuple

import numpy as np
import pytest

from sebr_jax.core.tracing import in_numpy
from sebr_jax.transform.draws.redistribution import Redistribution
from sebr_jax.transform.mixture.estimate import Estimate
from sebr_jax.transform.mixture.latent import LocationScale
from sebr_jax.transform.pilot.kinds import Pilot
from sebr_jax.transform.pilot.mode import Prior
from sebr_jax.transform.pilot.ordinal import OrdinalRows
from sebr_jax.transform.response.nodes import refined_nodes
from sebr_jax.transform.response.thinning import every_row
from tests.support import differences
from tests.transform.cases import SCALE, THETA, WEIGHT, N, X, exact_mode, response_of


class MeansAndScales(NamedTuple):
    """A deviation holds two slopes of the means, and two of the log scales."""

    def law(self, deviation):
        return LocationScale(X @ (THETA + deviation[:2]), SCALE * np.exp(X @ deviation[2:]))

    def chain(self, by_means, by_log_scales):
        return np.c_[by_means @ X, by_log_scales() @ X]


def shares_and_differences():
    response, pilot, still = response_of("censored"), MeansAndScales(), np.zeros(4)
    first = Redistribution.of(response, Pilot(pilot.law(still), None))
    estimate = Estimate.of(first.settled(response), first.law, refined_nodes(response))
    assert not first.cells.pseudo_rows.any()
    no_prior = Prior(np.zeros(0), np.ones(()), np.zeros((0, 0)))

    def shares(weight, deviation):
        law = pilot.law(deviation)
        rows = OrdinalRows(np.zeros((N, 0)), first.limits, weight, law)
        mode = exact_mode(first.cells, rows, no_prior, first.mode.cuts)
        return first._replace(law=law, mode=mode).shares(estimate, every_row(response), pilot)

    return (
        shares(WEIGHT, still),
        differences(lambda weight: shares(weight, still).below @ WEIGHT, WEIGHT),
        differences(lambda deviation: shares(WEIGHT, deviation).below @ WEIGHT, still),
        estimate.log_odds,
    )


@pytest.mark.usefixtures("x64")
def test_the_shares_have_the_slopes_of_a_new_fit():
    shares, by_weights, by_deviation, log_odds = in_numpy(shares_and_differences)
    # On a narrow cell the series for the mean is right to a part in a thousand.
    for found, expected in ((shares.by_weights, by_weights), (shares.by_deviation, by_deviation)):
        np.testing.assert_allclose(found, expected, atol=2e-3 * np.abs(expected).max())
    level = shares.below @ WEIGHT / WEIGHT.sum()
    np.testing.assert_allclose(level, 1 / (1 + np.exp(-log_odds)), atol=1e-3)

import numpy as np
import pytest
from scipy import special, stats

from sebr_jax.transform.mixture.latent import UnitScale
from sebr_jax.transform.mixture.lattice import unit_mixture
from tests.support import both_ways

rng = np.random.default_rng(0)
MEANS = {
    "normal": 2 * rng.normal(size=3000),
    "two values": np.resize([0.0, 1.37], 3000),
    "log-normal": np.exp(2 * rng.normal(size=3000)),
    "one far row": np.r_[rng.normal(size=2999), -9999],
}
WEIGHT = rng.integers(3, size=3000) + (np.arange(3000) == 2999) * 1.0
LEVELS = np.r_[np.arange(5), np.linspace(10, 2900, 30), WEIGHT.sum() - np.arange(5, 0, -1)] + 0.5


def quantiles(loc, weight, log_odds):
    return unit_mixture(UnitScale(loc, 1 + 0 * loc), weight).quantiles(log_odds)


@pytest.mark.parametrize("name", MEANS)
@both_ways
def test_quantiles_invert_the_exact_mixture(name, run):
    t = run(quantiles, MEANS[name], WEIGHT, special.logit(LEVELS / WEIGHT.sum()))
    distance = np.asarray(t, float)[:, None] - MEANS[name]
    error = (stats.norm.cdf(distance) @ WEIGHT - LEVELS) / (stats.norm.pdf(distance) @ WEIGHT)
    # In noise sd. The bootstrap's own spread is at least ten times this.
    assert np.abs(error).max() < 3e-3

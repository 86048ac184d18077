"""Knots, ties, nodes and bounds: all that a fit makes of y."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import sebr_jax as sj
from sebr_jax.transform.response.observations import Inputs, read_data
from sebr_jax.transform.response.ranks import rank_as_published, rank_with_ties
from sebr_jax.transform.response.response import prepare_response
from tests.support import assert_mean, regression

responses = st.lists(st.integers(0, 9), min_size=12, max_size=12).filter(lambda y: len(set(y)) > 1)


def response_of(y, weights=None, rank=rank_with_ties):
    return prepare_response(read_data(Inputs({}, y, weights)), rank)


@pytest.mark.filterwarnings("ignore:weights are not whole numbers")
@given(responses)
def test_knots_hold_the_midpoint_or_the_edges_of_each_value(y):
    y, weights = np.array(y), np.random.default_rng(1).uniform(0.5, 3, 12)
    response = response_of(y, weights)
    level, bounds = special.expit(response.marginal.log_odds) * weights.sum(), response.bounds
    for row, value in enumerate(y):
        below, up_to = weights[y < value].sum(), weights[y <= value].sum()
        lower, upper = level[bounds.lower[row]], level[bounds.upper[row]]
        assert bounds.is_interval[row] == ((y == value).sum() > 1)
        if not bounds.is_interval[row]:
            assert lower == pytest.approx((below + up_to) / 2)
            continue
        assert bounds.open_below[row] if value == y.min() else lower == pytest.approx(below)
        assert bounds.open_above[row] if value == y.max() else upper == pytest.approx(up_to)


@given(responses)
def test_the_papers_knots_hold_the_scaled_cdf(y):
    response = response_of(np.array(y), rank=rank_as_published)
    found = special.expit(response.marginal.log_odds[response.bounds.lower])
    np.testing.assert_allclose(found, stats.rankdata(y, "max") / 13)


@given(responses)
def test_traced_ranks_with_a_mask_are_those_of_the_rows_present(y):
    y = np.array(y, np.float32)
    masked = traced_response(np.r_[np.nan, y, 1e9], np.r_[0, np.ones(12), 0])
    alone = response_of(y)
    for edge in ("lower", "upper"):
        found = masked.marginal.log_odds[getattr(masked.bounds, edge)[1:-1]]
        np.testing.assert_allclose(
            found, alone.marginal.log_odds[getattr(alone.bounds, edge)], atol=1e-5
        )


traced_response = jax.jit(response_of)


def sites():
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=(200, 2)), np.arange(200) % 2]
    return X, np.maximum(X[:, :2] @ [1, -0.5] + rng.normal(size=200), 0)


@pytest.mark.parametrize(
    "damage",
    [
        lambda y: (y + 0.1 + 0.2) - 0.3,
        lambda y: (y + 0.3) - 0.1 - 0.2,
        lambda y: ((y + 0.1 + 0.2) - 0.3) * 2.54 / 2.54,
        lambda y: y * 0.1 * 10,
    ],
)
@pytest.mark.parametrize("digits", [12, 1])
def test_ties_split_by_rounding_are_ties(damage, digits, x64):
    X, y = sites()
    y = np.round(y, digits)
    damaged = np.where(X[:, 2] == 1, damage(y), y)
    assert (damaged != y).any()
    clean, found = (sj.sblm(0, X, each, num_draws=50) for each in (y, damaged))
    np.testing.assert_allclose(found.theta, clean.theta, atol=1e-9)
    zeros = y == 0
    # The damage may move an anchor of the curve; a split atom would cost whole nats.
    scores = found.log_prob(X, damaged)[zeros], clean.log_prob(X, y)[zeros]
    np.testing.assert_allclose(*scores, atol=0.01)


def test_ties_split_in_float32_are_joined_under_a_trace():
    y = np.maximum(np.arange(14, dtype=np.float32) - 5, 0)
    damaged = y + np.float32(3e-8) * np.isin(np.arange(14), [1, 3])
    assert traced_response(damaged, np.ones(14)).bounds.is_interval.sum() == 6


@pytest.mark.filterwarnings("ignore:float32 cannot represent")
@pytest.mark.parametrize(
    "increasing",
    [
        lambda y: y**40,
        lambda y: np.where(y > 0, stats.norm.sf(12 - 3 * y), 0),
        lambda y: np.where(y > 0.5, y, y * 1.2345e-17),
    ],
)
def test_truly_tiny_values_keep_their_order(increasing):
    X, y = sites()
    np.testing.assert_array_equal(
        sj.sblm(0, X, increasing(y), num_draws=20).theta, sj.sblm(0, X, y, num_draws=20).theta
    )


def test_an_end_that_rounding_explains_is_no_bound():
    """A trend, rounded to 5, ends near 70 and is forecast where it would be 90."""
    t, ties, intervals = np.linspace(0, 1, 200), [], []
    for seed in range(12):
        y = 5 * np.round((10 + 58 * t + 2 * np.random.default_rng(seed).normal(size=200)) / 5)
        ties.append((y == y.max()).sum())
        intervals.append(sj.sblm(0, t, y, num_draws=100).interval([80 / 58])[:, 0])
    lower, upper = np.transpose(intervals)
    assert min(ties) >= 3
    assert ((lower > 75) & (lower <= 90) & (upper >= 90)).sum() >= stats.binom.ppf(0.01, 12, 0.9)
    # The forecast lies ten noise sd beyond the data, where the slope of g is known to a quarter.
    assert np.median(upper - lower) <= 20


@pytest.mark.parametrize("ties", [3, 20])
def test_a_point_mass_on_continuous_data_is_a_bound(ties):
    X, y = regression(n=200)
    top = np.sort(y)[-ties]
    assert sj.sblm(0, X, np.minimum(y, top)).quantile([[6, 0, 0]], 0.99) == np.float32(top)


def test_a_point_mass_on_rounded_data_is_a_bound():
    X, y = regression(n=200)
    coded = np.minimum(np.round(4 * np.log(y)), 2)
    assert sj.sblm(0, X, coded).quantile([[6, 0, 0]], 0.99) == 2


def test_a_tie_keeps_its_atom_however_small_its_share():
    X, y = regression(n=30_000)
    y[:4] = np.median(y)
    fit = sj.sblm(0, X, y, num_draws=32)
    rows = X[:3000]
    mass = np.asarray(fit.cdf(rows, y[0])) - np.asarray(fit.cdf(rows, y[0], strict=True))
    # Every distinct value gives one of its rows to the continuous part.
    assert_mean(mass, 3 / len(y), slack=0.1 * 3 / len(y))

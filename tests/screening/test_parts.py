"""The parts of a screen, each beside an independent answer."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sebr_jax.core.tracing import in_numpy
from sebr_jax.screening import cells, clusters, likelihood, multiplicity, table
from sebr_jax.screening.design import Design
from sebr_jax.transform.numerics.noise import NORMAL
from tests.support import both_ways

ROWS = st.lists(
    st.tuples(
        st.sampled_from([np.nan, -np.inf, 0.0, 0.0, 1.0]) | st.integers(-30, 30).map(float),
        st.integers(0, 3),
        st.integers(0, 2),
    ),
    min_size=4,
    max_size=60,
)


def ranked(y, weight, x):
    design = Design(np.ones((1, len(y))), np.eye(1), weight, None, NORMAL, np.True_, None, 1)
    found = in_numpy(cells.ranked, y[:, None], design, x[:, None])
    return cells.Ranked(*(each[0] for each in found))


@given(ROWS)
def test_cells_follow_the_order_of_y_and_keep_ties_together(rows):
    y, weight, x = np.array(rows).T
    found, seen = ranked(y, weight, x), ~np.isnan(y) & (weight > 0)
    np.testing.assert_array_equal(found.weight, weight * seen)
    repeated = ranked(*(np.repeat(each, 3) for each in (y, weight / 3, x)))
    assert repeated.cell.max() <= found.cell.max() + 1 < cells.MOST_CELLS + 1
    y, x, cell = y[seen], x[seen], found.cell[seen]
    assert (cell[:, None] <= cell)[y[:, None] <= y].all()
    assert set(cell) == set(range(len(set(cell))))
    assert (len(set(cell)) > 1) == (len(set(y)) > 1)
    steps = (x[:, None] - x)[y[:, None] > y]
    assert found.separated == ((steps >= 0).all() or (steps <= 0).all())


def test_the_chain_of_cuts_is_solved_as_a_dense_system_is():
    rng = np.random.default_rng(0)
    own, link, right = (
        rng.exponential(size=9),
        1e3 * rng.exponential(size=9),
        rng.normal(size=(9, 2)),
    )
    link[[4, -1]] = 0
    steps = np.diff(np.eye(9), axis=0)
    expected = np.linalg.solve(np.diag(own) + (steps.T * link[:-1]) @ steps, right)
    np.testing.assert_allclose(in_numpy(likelihood._solve_chain, own, link, right), expected)


@pytest.mark.parametrize("q", [1, 2, 3, 6, 13])
def test_the_tail_of_chi_square(q):
    x = np.array([0, 1e-6, 0.5, 4, 30, 900])
    found = in_numpy(lambda x: table.log_chi_square_tail(x, q), x)
    np.testing.assert_allclose(found, stats.chi2.logsf(x, q), rtol=1e-9, atol=1e-12)


def test_the_quantile_of_t():
    freedom, z = np.array([1, 2, 5, 10, 100, np.inf]), stats.norm.ppf(0.975)
    ratio = in_numpy(table._t_quantile, z, freedom) / stats.t.ppf(0.975, freedom)
    assert (ratio > 1 - 1e-12).all()
    assert (100 * (ratio[2:] - 1)).round().tolist() == [1, 0, 0, 0]


@pytest.mark.parametrize("chance", [0.05, 0.005, 0.0005])
def test_random_signs_have_the_tail_that_counting_them_gives(chance):
    sizes = np.abs(np.random.default_rng(0).normal(size=16))
    sizes /= np.linalg.norm(sizes)
    sums = np.array(list(itertools.product([-1, 1], repeat=16))) @ sizes
    square = in_numpy(clusters._deviance_of_signs, np.quantile(sums, 1 - chance / 2), sizes)
    # The rarest tail holds 16 of the sums, whose count is uncertain by a quarter.
    assert stats.chi2.sf(square, 1) == pytest.approx(chance, rel=0.25)


@both_ways
def test_false_discovery_rates_are_those_of_scipy(run):
    p = np.random.default_rng(0).random(400).round(2) ** 3
    p[::7] = np.nan
    found, known = run(multiplicity.false_discovery_rates, p), ~np.isnan(p)
    np.testing.assert_allclose(found[known], stats.false_discovery_control(p[known]), rtol=1e-5)
    assert np.isnan(found[~known]).all()


@both_ways
def test_shrinkage_nears_the_posterior_under_the_true_prior(run):
    rng, m = np.random.default_rng(0), 50_000
    sd, real = 1e-3 * rng.uniform(0.5, 2, m), rng.random(m) < 0.1
    estimate = 4e-3 * real * rng.normal(size=m) + sd * rng.normal(size=m)
    estimate[::100] = np.nan
    shrunk, false_sign = run(multiplicity.shrunken, estimate, sd)

    odds = stats.norm.pdf(estimate, 0, np.hypot(sd, 4e-3)) / stats.norm.pdf(estimate, 0, sd) / 9
    chance, kept = odds / (1 + odds), 1 / (1 + (sd / 4e-3) ** 2)
    # The true sd lies between two of the grid, and the wider shrinks the largest slopes by 2% less.
    np.testing.assert_allclose(shrunk / sd, chance * kept * estimate / sd, rtol=0.02, atol=0.15)
    right_sign = chance * stats.norm.cdf(np.abs(estimate) / sd * kept**0.5)
    # Where a slope is near zero, a narrow component and zero itself cannot be told apart.
    clear = ~(right_sign < 0.9)
    np.testing.assert_allclose(false_sign[clear], 1 - right_sign[clear], atol=0.03)


def test_a_few_strong_responses_among_a_million_are_not_shrunk_away():
    estimate = np.random.default_rng(0).normal(size=10**6)
    estimate[123_456:123_466] += 12
    shrunk, false_sign = in_numpy(multiplicity.shrunken, estimate, np.ones(10**6))
    assert np.flatnonzero(false_sign < 0.05).tolist() == list(range(123_456, 123_466))
    np.testing.assert_allclose(shrunk[123_456:123_466], estimate[123_456:123_466], rtol=0.03)

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import sebr_jax as sj
from tests.support import assert_mean, real_data, regression

N, DRAWS = 200, 200


def hard_design(name, rng):
    X = rng.normal(size=(2 * N, 3))
    if name == "binary":
        X[:, 0] = rng.random(2 * N) < 0.3
    if name == "skewed":
        X[:, 0] = rng.exponential(size=2 * N) ** 1.5
    slope = {"binary": 5, "skewed": 2, "zeros": 1}[name]
    z = slope * X[:, 0] + 0.5 * X[:, 1] + rng.normal(size=2 * N)
    return X, np.maximum(z, 0) if name == "zeros" else np.exp(z / z.std()), slope


@pytest.mark.filterwarnings("ignore:The pilot had not")  # the two groups may not overlap
@pytest.mark.parametrize("name", ["binary", "skewed", "zeros"])
def test_refined_slopes_are_right_where_the_papers_are_not(name):
    rng, ratios, covered, inside = np.random.default_rng(0), [], [], []
    for seed in range(60):
        X, y, slope = hard_design(name, rng)
        fit = sj.sblm(seed, X[:N], y[:N], num_draws=DRAWS)
        draws, pit = np.asarray(fit.theta)[:, 0], np.asarray(sj.scores.pit(seed, fit, X[N:], y[N:]))
        ratios.append(draws.mean() / slope)
        covered.append(np.quantile(draws, 0.025) < slope < np.quantile(draws, 0.975))
        inside.append(np.mean(abs(pit - 0.5) < 0.45))
    assert abs(np.mean(ratios) - 1) < 0.1
    assert sum(covered) >= stats.binom.ppf(1e-3, 60, 0.92)
    assert_mean(inside, 0.9)
    assert (
        sj.sblm(0, X[:N], y[:N], num_draws=DRAWS, method="paper").theta[:, 0].mean() < 0.85 * slope
    )


def test_the_chance_of_a_zero_is_calibrated():
    rng, errors = np.random.default_rng(1), []
    for seed in range(30):
        X, y, _ = hard_design("zeros", rng)
        fit = sj.sblm(seed, X[:N], y[:N], num_draws=DRAWS)
        truth, found = stats.norm.cdf(-X[N:] @ [1, 0.5, 0]), np.asarray(fit.cdf(X[N:], 0))
        errors.append(
            [
                np.mean((found - truth)[part])
                for part in (truth < 0.3, abs(truth - 0.5) < 0.2, truth > 0.7)
            ]
        )
    assert_mean(errors, 0, slack=0.005)
    assert fit.predict(0, X[N:]).min() == 0


def test_a_binary_response_is_probit_regression():
    X, y = regression(n=N)
    probit = sm.Probit(y > 1, sm.add_constant(X)).fit(disp=False)
    theta = np.asarray(sj.sblm(0, X, y > 1, num_draws=DRAWS).theta)
    assert (abs(theta.mean(axis=0) - probit.params[1:]) < 0.5 * probit.bse[1:]).all()
    np.testing.assert_allclose(theta.std(axis=0), probit.bse[1:], rtol=0.25)


@pytest.mark.parametrize("approx", ["prior", "rank"])
def test_other_pilots_recover_the_slopes_with_ties(approx):
    X, y = regression(n=N)
    theta = np.asarray(sj.sblm(0, X, np.maximum(y, 1), num_draws=DRAWS, approx=approx).theta)
    assert (abs(theta.mean(axis=0) - [1, -0.5, 0]) < 3 * theta.std(axis=0)).all()


def test_rank_slopes_are_the_pairwise_probit():
    X, y = regression(n=N)
    i, j = np.triu_indices(N, 1)
    expected = sm.Probit(y[i] > y[j], (X[i] - X[j]) / 2**0.5).fit(disp=False).params
    # The g-prior shrinks them by a few parts in n.
    np.testing.assert_allclose(sj.rank_slopes(X, y), expected, atol=6 / N)


def test_more_rows_than_knots():
    X, y = regression(n=4000)
    fit = sj.sblm(0, X, np.maximum(y, 0.7), num_draws=64)
    assert (abs(fit.theta.mean(axis=0) - np.array([1, -0.5, 0])) < 4 * fit.theta.std(axis=0)).all()
    assert_mean(np.asarray(fit.predict(0, X) == 0.7).mean(axis=1), np.mean(y <= 0.7), slack=0.002)


def test_a_perfect_ordering_is_reported():
    X, _ = regression(n=N)
    with pytest.warns(sj.FitWarning, match="pilot had not converged"):
        fit = sj.sblm(0, X, X[:, 0] > 0, num_draws=DRAWS)
    assert not fit.diagnostics["pilot_converged"]


@pytest.mark.parametrize("method", ["paper", "refined"])
def test_intervals_cover_wages(method):
    frame = pd.get_dummies(
        real_data("trade_union"), columns=["race", "occupation", "sector"], drop_first=True
    )
    y, X, covered = frame["wage"], frame.drop(columns=["wage", "age"]), []
    for test in np.random.default_rng(0).permutation(len(y))[:530].reshape(5, -1):
        fit = sj.sblm(0, X.drop(index=test), y.drop(index=test), method=method, num_draws=400)
        covered.append(sj.scores.coverage(fit.interval(X.loc[test]), y[test]))
    assert 0.86 <= np.mean(covered) <= 0.94

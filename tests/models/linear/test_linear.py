import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import sebr_jax as sj
from benchmarks import calibration, designs
from sebr_jax.engine import refined
from sebr_jax.transform.pilot import mode
from tests.support import assert_mean, real_data, regression, slow_unless

N, DRAWS = 200, 200


def hard_design(rng):
    X = rng.normal(size=(2 * N, 3))
    return X, np.maximum(X @ [1, 0.5, 0] + rng.normal(size=2 * N), 0)


HARD = [
    "Binary x, strong",
    "Skewed x",
    "Half zeros",
    "One x = 9999",
    "Log-normal x, binary y",
    "90% zeros",
    "First slope 10",
]


@pytest.mark.parametrize("name", slow_unless(HARD, HARD[2:5]))
def test_slopes_and_predictions_are_calibrated(name):
    """A bias of 5%, or a coverage of 0.87, would fail."""
    design, rng = designs.FIXED[name], np.random.default_rng(0)
    trials = pd.DataFrame([calibration.trial(design, rng, num_draws=120) for _ in range(150)])
    assert_mean(
        trials.estimate, design.theta[0], slack=min(0.02 * design.theta[0], trials.sd.mean() / 3)
    )
    assert trials.covered.sum() >= stats.binom.ppf(1e-3, 150, 0.95)
    assert_mean(trials.predicted, 0.9, slack=0.005)


@pytest.mark.parametrize("name", HARD[:3])
def test_the_papers_slopes_are_short_on_those_designs(name):
    design = designs.FIXED[name]
    trial = calibration.trial(design, np.random.default_rng(0), method="paper", num_draws=DRAWS)
    assert trial["estimate"] < 0.85 * design.theta[0]


@pytest.mark.parametrize("far", [9999, -1e7])
@pytest.mark.parametrize("binary", [False, True])
def test_one_far_row_changes_little(far, binary):
    X, y = regression(n=N)
    z = 2 * np.log(y)
    far_X, far_z = np.r_[X, [[far, 0, 0]]], np.r_[z, far]
    fits = [
        sj.sblm(0, rows, each > 0 if binary else each) for rows, each in ((X, z), (far_X, far_z))
    ]
    without, with_it = (np.asarray(fit.theta) for fit in fits)
    assert fits[1].diagnostics["pilot_converged"]
    assert (abs(with_it.mean(axis=0) - without.mean(axis=0)) < 0.3 * without.std(axis=0)).all()
    np.testing.assert_allclose(with_it.std(axis=0), without.std(axis=0), rtol=0.15)


def test_rare_events_agree_with_probit_and_do_not_warn():
    X, y, _, _ = designs.FIXED["33 non-zeros in 20,000"].sample(np.random.default_rng(0))
    probit = sm.Probit(y > 0, sm.add_constant(X)).fit(disp=False)
    theta = np.asarray(sj.sblm(0, X, y > 0).theta)
    assert (abs(theta.mean(axis=0) - probit.params[1:]) < 0.4 * probit.bse[1:]).all()
    np.testing.assert_allclose(theta.std(axis=0), probit.bse[1:], rtol=0.15)


def test_a_group_of_zeros_is_named_and_bounded_on_one_side():
    X, y = designs.group_of_zeros(np.random.default_rng(0))
    with pytest.warns(sj.FitWarning, match="Column 'rare' separates"):
        fit = sj.sblm(0, pd.DataFrame(X, columns=["a", "b", "rare"]), y, num_draws=4000)
    # The other slopes are well known, so this one's posterior is a probit of five rows.
    grid, loc = np.linspace(-30, 5, 2000), X[:5, :2] @ [1, -0.5]
    # Its prior is the normal that (1 + Var xᵀθ)^(−(1 + p/2)/2) resembles at the other slopes.
    precision = 2.5 / (1 + np.var(X[:, :2] @ [1, -0.5])) * X[:, 2].var()
    log_density = stats.norm.logcdf(-loc - grid[:, None]).sum(axis=1) - precision * grid**2 / 2
    level = np.cumsum(np.exp(log_density)) / np.exp(log_density).sum()
    lower, upper = np.quantile(fit.theta[:, 2], [0.025, 0.975])
    assert lower == pytest.approx(np.interp(0.025, level, grid), rel=0.15)
    assert upper == pytest.approx(np.interp(0.975, level, grid), abs=0.5)
    assert fit.diagnostics["separated"].tolist() == [False, False, True]


def test_a_pilot_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(mode, "MAX_EVALUATIONS", 2)
    with pytest.warns(sj.FitWarning, match="had not converged"):
        fit = sj.sblm(0, *regression(theta=(5, 0, 0)))
    assert not fit.diagnostics["pilot_converged"]


def test_the_chance_of_a_zero_is_calibrated():
    rng, errors = np.random.default_rng(1), []
    for seed in range(30):
        X, y = hard_design(rng)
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


@pytest.mark.parametrize("cuts", [[1.0], [0.6, 1.0, 1.3, 2.5]], ids=["binary", "ordinal"])
def test_levels_agree_with_ordered_probit(cuts):
    X, y = regression(n=2000)
    levels = np.searchsorted(cuts, y)
    if len(cuts) == 1:
        probit = sm.Probit(levels, np.c_[X, np.ones(2000)]).fit(disp=False)
    else:
        probit = OrderedModel(levels, X, distr="probit").fit(method="bfgs", disp=False)
    theta = np.asarray(sj.sblm(0, X, levels).theta)
    assert (abs(theta.mean(axis=0) - probit.params[:3]) < 0.3 * probit.bse[:3]).all()
    np.testing.assert_allclose(theta.std(axis=0), probit.bse[:3], rtol=0.15)


def test_the_prior_pilot_recovers_the_slopes_with_ties():
    X, y = regression(n=N)
    theta = np.asarray(sj.sblm(0, X, np.maximum(y, 1), num_draws=DRAWS, approx="prior").theta)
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


@pytest.mark.parametrize(
    "to_y",
    [
        np.exp,
        lambda z: np.maximum(z, -0.4),
        pytest.param(lambda z: np.round(z * 16), marks=pytest.mark.slow),
        pytest.param(lambda z: z > 1, marks=pytest.mark.slow),
    ],
    ids=["smooth", "zeros", "rounded", "binary"],
)
def test_sufficient_statistics_agree_with_the_direct_draws(to_y, monkeypatch):
    X, y = regression(n=20_000)
    X[:, 0] = np.exp(X[:, 0]) - 1.6
    y = to_y(X @ [1, -0.5, 0] + np.random.default_rng(1).normal(size=len(X)))

    def draws(num_draws):
        fit = sj.sblm(0, X, y, num_draws=num_draws)
        return np.c_[fit.theta, fit.g(np.quantile(1.0 * y, [0.5, 0.7], method="lower"))]

    quick = draws(20_000)
    monkeypatch.setattr(refined, "thins_rows", lambda *_: False)
    direct = draws(3000)
    assert (abs(quick.mean(axis=0) - direct.mean(axis=0)) < 0.1 * direct.std(axis=0)).all()
    np.testing.assert_allclose(quick.std(axis=0), direct.std(axis=0), rtol=0.05)


def test_a_perfect_ordering_is_reported():
    X, _ = regression(n=N)
    with pytest.warns(sj.FitWarning, match="Column 0 separates"):
        sj.sblm(0, X, X[:, 0] > 0, num_draws=DRAWS)
    with pytest.warns(sj.FitWarning, match="Columns 0, 1 separate"):
        sj.sblm(0, X, X[:, 0] > X[:, 1], num_draws=DRAWS)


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

"""`prior=` gives the posterior of the stated model, in `sblm` and in `sbam`."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import sebr_jax as sj
from tests.support import slow_unless

N, DRAWS = 60, 8000
rng = np.random.default_rng(0)
X = np.c_[3 + 10 * rng.normal(size=N), np.arange(N) % 2]
Z = X @ [0.05, 1] + rng.logistic(size=N)
y, EVENT = np.exp(Z / 2), 1.0 * (Z > 1)
LAWS = {"normal": stats.norm, "logistic": stats.logistic, "gumbel_min": stats.gumbel_l}
SAMPLERS = {"sblm": sj.sblm, "sbam": sj.sbam}
MONTE_CARLO = 4 / DRAWS**0.5
"""Four errors of a mean, in sd. That of an sd is smaller."""


def exact_binary(event, law, log_prior):
    """The mean and sd of the arm's slope, by a grid over it and the cut."""
    slope, cut = np.meshgrid(np.linspace(-30, 30, 1201), np.linspace(-4, 4, 201))
    log_density = log_prior(slope)
    for arm in (0, 1):
        own, t = (
            event[X[:, 1] == arm],
            np.clip(cut - arm * slope, -30, 3 if law is stats.gumbel_l else 30),
        )
        log_density = log_density + own.sum() * law.logsf(t) + (1 - own).sum() * law.logcdf(t)
    chances = special.softmax(log_density)
    mean = (chances * slope).sum()
    return mean, np.sqrt((chances * (slope - mean) ** 2).sum())


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("noise", LAWS)
@pytest.mark.parametrize(
    ("event", "prior", "same"),
    [
        (EVENT, dist.Normal(0.2, 0.35), stats.norm(0.2, 0.35)),
        (EVENT, dist.StudentT(3, 0, 0.2), stats.t(3, 0, 0.2)),
        (EVENT, dist.Cauchy(0, 0.1), stats.cauchy(0, 0.1)),
        (EVENT * (1 - X[:, 1]), dist.Normal(0, 1.5), stats.norm(0, 1.5)),
    ],
    ids=["normal", "t", "Cauchy", "separated"],
)
@pytest.mark.filterwarnings("ignore:Column 0 conflicts")
def test_the_posterior_is_that_of_a_grid(sampler, noise, event, prior, same):
    theta = SAMPLERS[sampler](0, X[:, 1], event, noise=noise, prior=prior, num_draws=DRAWS).theta
    mean, sd = exact_binary(event, LAWS[noise], same.logpdf)
    assert abs(theta.mean() - mean) < 0.2 * sd
    assert float(theta.std()) == pytest.approx(sd, rel=0.12)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_narrow_joint_prior_is_the_posterior(sampler):
    mean, covariance = np.array([0.04, 0.9]), 1e-6 * np.array([[1, 9], [9, 100]])
    prior = dist.MultivariateNormal(mean, covariance)
    theta = np.asarray(
        SAMPLERS[sampler](0, X, y, noise="logistic", prior=prior, num_draws=DRAWS).theta
    )
    sd = np.sqrt(covariance.diagonal())
    # The data have under a hundredth of the prior's information, and are within three sd of it.
    np.testing.assert_allclose((theta.mean(axis=0) - mean) / sd, 0, atol=MONTE_CARLO + 0.15)
    np.testing.assert_allclose(np.cov(theta.T), covariance, rtol=2 * MONTE_CARLO)


@given(st.floats(0.01, 100), st.floats(-50, 50), st.sampled_from(list(SAMPLERS)))
def test_the_prior_follows_the_units_and_the_place_of_its_column(scale, shift, sampler):
    def slopes(X, prior):
        with jax.enable_x64(True):
            return np.asarray(SAMPLERS[sampler](0, X, y, prior=prior, num_draws=2000).theta)

    usual = slopes(X, {1: dist.Normal(0.3, 0.2)})
    moved = slopes(X[:, ::-1] * [scale, 1] + shift, {0: dist.Normal(0.3 / scale, 0.2 / scale)})
    gap = (moved * [scale, 1]).mean(axis=0)[::-1] - usual.mean(axis=0)
    np.testing.assert_allclose(gap / usual.std(axis=0), 0, atol=4 * (2 / 2000) ** 0.5)


@pytest.mark.parametrize("prior", [dist.Normal(0, 0.4), dist.StudentT(3, 0, 0.1)])
def test_clusters_weigh_against_the_prior_as_one_row_each(prior):
    """Each cluster is four copies of one row. Counting them all would halve the prior's pull."""
    options = {"noise": "logistic", "prior": {1: prior}, "num_draws": DRAWS}
    rows = np.repeat(np.arange(N), 4)
    once, clustered = (
        sj.sblm(0, X, EVENT, **options),
        sj.sblm(0, X[rows], EVENT[rows], cluster=rows, **options),
    )
    mean, sd = once.theta[:, 1].mean(), once.theta[:, 1].std()
    assert abs(clustered.theta[:, 1].mean() - mean) < 0.3 * sd
    assert float(clustered.theta[:, 1].std()) == pytest.approx(float(sd), rel=0.12)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_weights_count_as_copies_and_predictions_follow_the_prior(sampler):
    options = {"noise": "logistic", "prior": {1: dist.Normal(1.1, 0.02)}, "num_draws": DRAWS}
    weights = np.resize([1, 2, 0], N)
    rows = np.repeat(np.arange(N), weights)
    fit = SAMPLERS[sampler](0, X, EVENT, weights=weights, **options)
    copies = SAMPLERS[sampler](0, X[rows], EVENT[rows], **options).theta
    np.testing.assert_allclose((fit.theta - copies).mean(axis=0) / copies.std(axis=0), 0, atol=0.1)
    log_odds = special.logit(fit.cdf([[0, 0], [0, 1]], 0, per_draw=True))
    np.testing.assert_allclose(log_odds[:, 0] - log_odds[:, 1], fit.theta[:, 1], atol=1e-3)
    assert float(fit.theta[:, 1].mean()) == pytest.approx(1.1, abs=0.01)
    assert not fit.effect(X, EVENT, 1).corrected


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize(
    "prior", [dist.Normal(-2, 0.3), dist.Normal(-2, 0.02), dist.StudentT(4, -2, 0.01)]
)
def test_a_conflict_is_named(sampler, prior):
    with pytest.warns(sj.FitWarning, match="Column 1 conflicts with the prior"):
        fit = SAMPLERS[sampler](0, X, y, noise="logistic", prior={1: prior})
    # A t gives way to the data, however narrow it is.
    assert (fit.theta[:, 1].mean() > 0) == isinstance(prior, dist.StudentT)


def test_the_scale_of_a_group_sds_prior_is_in_the_slopes_units():
    """Four levels that differ in nothing leave a small sd to its prior."""
    rows = np.c_[np.tile(X, (4, 1)), np.repeat(np.arange(4), N)]
    fit = sj.sbam(
        0, rows, np.tile(y, 4), groups=[2], noise="logistic", prior={2: dist.HalfCauchy(0.002)}
    )
    assert np.median(fit.group_sd[0]) == pytest.approx(0.002, rel=0.2)


@pytest.mark.parametrize("name", slow_unless(["sblm", "clusters", "sbam"], []))
def test_traced_parameters_give_the_concrete_fit_and_bad_ones_are_flagged(name, x64):
    rows, upper = np.c_[X, np.arange(N) // 3], np.where(y > 3, np.inf, y)

    def fit(scale):
        prior = {1: dist.StudentT(4, 0.1, scale, validate_args=False)}
        options = {"noise": "gumbel_min", "upper": upper, "num_draws": 2000}
        if name == "sbam":
            prior[2] = dist.HalfCauchy(0.5 + 0 * scale)
            return sj.sbam(0, rows, y, groups=[sj.Group(2, num_levels=20)], prior=prior, **options)
        cluster = rows[:, 2] if name == "clusters" else None
        return sj.sblm(0, X, y, cluster=cluster, prior=prior, **options)

    fits, expected = jax.jit(jax.vmap(fit))(np.array([0.4, -1])), fit(0.4).theta
    assert fits.ok.tolist() == [True, False]
    gap = (fits.theta[0] - expected).mean(axis=0) / expected.std(axis=0)
    np.testing.assert_allclose(gap, 0, atol=4 * (2 / 2000) ** 0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": {2: dist.Normal()}}, "no column of X"),
        ({"prior": {0: dist.Laplace()}}, "not a Laplace"),
        ({"prior": {0: (0, 1)}}, "not a tuple"),
        ({"prior": {0: dist.HalfCauchy(1)}}, "defines no groups"),
        ({"prior": dist.Normal(np.zeros(3))}, "is for 2 slopes"),
        ({"prior": {0: dist.Normal(), (0, 1): dist.Normal()}}, "two laws"),
        ({"prior": dist.Normal(0, 0, validate_args=False)}, "positive"),
        ({"prior": dist.Normal(), "method": "paper"}, "method='paper' needs the default prior"),
        ({"prior": dist.Normal(), "psi": 3}, "psi needs the default prior"),
    ],
)
def test_a_bad_prior_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sj.sblm(0, X, y, **options)


@pytest.mark.parametrize("sampler", [sj.sbqr, sj.sblm_hs, sj.sbsm, sj.sbgp, sj.baselines.blm])
def test_other_models_refuse_it_by_name(sampler):
    with pytest.raises(
        ValueError, match=r"no stated prior \(prior=\). These models do: sb.m, sb.m"
    ):
        sampler(0, X[:, 0], y, prior=dist.Normal())

"""`cluster=`, against cluster-robust standard errors and against known invariances."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import sebr_jax as sj
from benchmarks import clusters

X, z, CLUSTER = clusters.sample(np.random.default_rng(0), 150, "normal")
y = np.exp(z)
SMALL = CLUSTER < 25
DRAWS = 2000
SD_ERROR = (2 * DRAWS) ** -0.5
"""Of the log of an sd, from normal draws."""


def sd(fit):
    return np.asarray(fit.theta).std(axis=0)


def test_a_binary_y_has_the_sd_of_a_probit_with_cluster_robust_errors():
    passed = 1.0 * (z > 0.3)
    fit = sj.sblm(0, X, passed, cluster=CLUSTER, num_draws=DRAWS)
    np.testing.assert_allclose(sd(fit), clusters.probit_errors(X, passed, CLUSTER), rtol=0.15)
    assert fit.diagnostics["num_clusters"] == 150


def test_the_slope_between_clusters_widens_as_that_of_least_squares_does():
    fit = sm.OLS(z, sm.add_constant(X)).fit
    expected = fit(cov_type="cluster", cov_kwds={"groups": CLUSTER}).bse[2] / fit().bse[2]
    assert expected > 2
    ratio = sd(sj.sblm(0, X, y, cluster=CLUSTER))[1] / sd(sj.sblm(0, X, y))[1]
    assert ratio == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize("sampler", [sj.sblm, sj.sbqr])
@pytest.mark.parametrize("censored", [False, True])
def test_copies_of_a_row_in_one_cluster_add_no_information(sampler, censored):
    rows = np.arange(0, len(y), 4)
    if censored and sampler is sj.sbqr:
        with pytest.raises(ValueError, match="censored"):
            sampler(0, X, y, upper=y + 1, cluster=CLUSTER)
        return

    def fit(rows):
        more = {"upper": np.where(rows % 3, y[rows], np.inf)} if censored else {}
        return sampler(0, X[rows], y[rows], cluster=rows, num_draws=DRAWS, **more)

    # Without clusters, four copies would halve the sd.
    np.testing.assert_allclose(sd(fit(np.repeat(rows, 4))), sd(fit(rows)), rtol=0.15)


def test_a_count_is_so_many_rows_of_its_cluster():
    count = np.arange(len(y)) % 3
    rows, rounded = np.repeat(np.arange(len(y)), count), np.round(y)
    counted = sj.sblm(0, X, rounded, weights=count, cluster=CLUSTER, num_draws=DRAWS)
    repeated = sj.sblm(0, X[rows], rounded[rows], cluster=CLUSTER[rows], num_draws=DRAWS)
    np.testing.assert_allclose(sd(counted), sd(repeated), rtol=4 * SD_ERROR)


def test_equal_sampling_weights_change_nothing():
    weighted = sj.sblm(0, X, y, sampling_weights=np.full(len(y), 7.0), cluster=CLUSTER)
    np.testing.assert_allclose(weighted.theta, sj.sblm(0, X, y, cluster=CLUSTER).theta, atol=1e-4)


def test_labels_of_any_type_give_the_same_draws_and_the_fit_is_saved(tmp_path):
    expected = sj.sblm(0, X, y, cluster=CLUSTER, num_draws=20)
    text = [f"site {each:03}" for each in CLUSTER]
    for labels in (text, pd.Series(text, dtype="category"), 0.5 * CLUSTER - 9, CLUSTER + 2**60):
        np.testing.assert_array_equal(
            sj.sblm(0, X, y, cluster=labels, num_draws=20).theta, expected.theta
        )
    sj.save(expected, tmp_path / "fit.sebr")
    assert sj.load(tmp_path / "fit.sebr").diagnostics["num_clusters"] == 150


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [sj.sblm, sj.sbqr])
def test_a_stack_with_traced_labels_gives_each_fit_and_flags_one_cluster(sampler):
    def fit(labels):
        result = sampler(0, X[SMALL], y[SMALL], cluster=labels, num_draws=50)
        return result.theta, result.ok

    labels = np.stack([7 * CLUSTER[SMALL], 0 * CLUSTER[SMALL]])
    theta, ok = jax.jit(jax.vmap(fit))(labels)
    assert ok.tolist() == [True, False]
    np.testing.assert_allclose(theta[0], fit(labels[0])[0], atol=0.02)


def test_few_clusters_warn_and_get_the_tails_of_a_t():
    with pytest.warns(sj.FitWarning, match="only 6 clusters"):
        few = sj.sblm(0, X, y, cluster=CLUSTER % 6)
    errors = (
        sm.OLS(z, sm.add_constant(X)).fit(cov_type="cluster", cov_kwds={"groups": CLUSTER % 6}).bse
    )
    # A t with five degrees of freedom has an sd of 1.29.
    assert (sd(few) > 1.1 * errors[1:]).all()


@pytest.mark.parametrize(
    ("sampler", "options", "message"),
    [
        (sj.sblm, {"cluster": np.ones(len(y))}, "one label in every row"),
        (sj.sblm, {"cluster": CLUSTER[1:]}, "cluster has .* rows but y has"),
        (sj.sblm, {"cluster": np.where(CLUSTER == 0, np.nan, CLUSTER)}, "missing in row 0"),
        (sj.sblm, {"cluster": [None, *map(str, CLUSTER[1:])]}, "missing in row 0"),
        (sj.sblm, {"cluster": [1, *map(str, CLUSTER[1:])]}, "several types"),
        (sj.sblm, {"cluster": CLUSTER, "method": "paper"}, "method='paper' takes no clusters"),
        (sj.sbqr, {"cluster": CLUSTER, "method": "paper"}, "method='paper' takes no clusters"),
        (sj.sblm, {"cluster": CLUSTER, "fixed_g": True}, "takes none of"),
        (
            sj.sbam,
            {"cluster": CLUSTER},
            r"sbam takes no clusters \(cluster=\). These models do: sblm, sbqr",
        ),
        (sj.baselines.blm, {"cluster": CLUSTER}, "blm takes no clusters"),
    ],
)
def test_what_cannot_be_clustered_is_refused_by_name(sampler, options, message):
    with pytest.raises(ValueError, match=message):
        sampler(0, X, y, **options)

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import sebr_jax as sj
from tests.support import assert_mean

rng = np.random.default_rng(0)
LOC, y = rng.normal(size=30), rng.exponential(size=30)


@pytest.mark.parametrize(
    ("latent", "law"),
    [
        (dist.Cauchy(LOC, 2.0), stats.cauchy(LOC, 2)),
        (dist.Normal(1e3 * LOC, 300.0), stats.norm(1e3 * LOC, 300)),
        (dist.LogNormal(LOC / 3, 1.0), stats.lognorm(1, scale=np.exp(LOC / 3))),
    ],
    ids=["heavy tails", "large units", "positive"],
)
def test_fixed_g_solves_its_defining_equation(latent, law):
    z = np.asarray(sj.sample_transformation(0, y, latent, 2, fixed_g=True).z[0], float)
    np.testing.assert_allclose(
        law.cdf(z[:, None]).mean(axis=1), (stats.rankdata(y) - 0.5) / 30, atol=1e-3
    )


def test_the_papers_draws_follow_the_bootstrap():
    draws = sj.sample_transformation(0, y, dist.Normal(0 * LOC, 1.0), 2000, method="paper")
    level = stats.norm.cdf(draws.g(np.sort(y)[9])[:, 0]) * 31 / 30
    assert stats.kstest(level, stats.beta(10, 20).cdf).pvalue > 1e-3
    # A weight can be too small for float32 to tell its knot from the last.
    assert np.mean(abs(draws.g_inv(draws.z) - y) > 1e-3) < 1e-3


def test_tied_rows_are_truncated_draws():
    tied = np.maximum(y, np.median(y))
    draws = jax.jit(
        lambda y, loc: sj.sample_transformation(0, y, dist.Normal(loc, 1.0), 2000, fixed_g=True)
    )(tied, LOC)
    rows, edge = tied == tied.min(), float(draws.g(tied.min())[0, 0])
    assert_mean(draws.z[:, rows], stats.truncnorm(-np.inf, edge - LOC[rows], LOC[rows]).mean())


def test_it_lowers_for_cuda():
    program = jax.jit(lambda y: sj.sample_transformation(0, y, dist.StudentT(4, LOC, 1.0), 5).z)
    assert jax.export.export(program, platforms=["cuda"])(y).out_avals[0].shape == (5, 30)


@pytest.mark.parametrize(
    ("latent", "message"),
    [
        (dist.Normal(0, 1), r"batch shape \(30,\)"),
        (stats.norm(LOC), "NumPyro"),
        (dist.Poisson(y), "continuous"),
        (dist.VonMises(LOC, 1.0), "cdf"),
    ],
)
def test_unsuitable_laws_are_refused(latent, message):
    with pytest.raises(ValueError, match=message):
        sj.sample_transformation(0, y, latent)

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import sebr_jax as sj
from tests.support import assert_mean

y = np.arange(20.0)
GROUPS = np.array(["b"] * 14 + ["a"] * 6)


def test_the_cdf_at_a_point_is_beta():
    cdf = np.asarray(sj.bayesian_bootstrap(0, y, num_draws=2000).cdf([-1, 4.5, 19]))
    assert stats.kstest(cdf[:, 1], stats.beta(5, 15).cdf).pvalue > 1e-3
    np.testing.assert_allclose(cdf[:, [0, 2]], [[0, 1]] * 2000, atol=1e-6)


def grouped(**options):
    return sj.hierarchical_bootstrap(0, y, GROUPS, num_draws=2000, **options)


def test_groups_separate_as_the_concentration_vanishes():
    draws = grouped(concentration=1e-8)
    cdf = np.asarray(draws.cdf([4.5, 15.5]))
    assert draws.groups == ("a", "b")
    assert cdf[:, 0, 0].max() < 1e-6
    assert stats.kstest(cdf[:, 0, 1], stats.beta(2, 4).cdf).pvalue > 1e-3
    assert stats.kstest(cdf[:, 1, 0], stats.beta(5, 9).cdf).pvalue > 1e-3


def test_groups_pool_as_it_grows_and_mix_in_between():
    draws = grouped(concentration=1e8)
    np.testing.assert_allclose(draws.cdf([4.5])[:, 0], draws.pooled.cdf([4.5]), atol=1e-3)
    assert_mean(grouped(concentration=6.0).cdf([4.5])[:, 0], 6 * 0.25 / 12)


@pytest.mark.parametrize("prior", [(60, 1), (0.5, 0.1)])
def test_sampled_concentrations_have_their_posterior_mean(prior):
    def density(a, power):
        return (
            a**power * stats.gamma(prior[0], scale=1 / prior[1]).pdf(a) * a**6 / special.poch(a, 6)
        )

    moments = [integrate.quad(density, 0, 400, (power,), points=[1, 60])[0] for power in (0, 1)]
    assert_mean(grouped(concentration_prior=prior).concentration[:, 0], moments[1] / moments[0])


def test_traced_groups_need_their_number_and_lower_for_cuda():
    codes = (GROUPS == "b").astype(int)
    run = jax.jit(
        lambda codes: sj.hierarchical_bootstrap(0, y, codes, num_groups=2, num_draws=2000)
    )
    np.testing.assert_allclose(run(codes).weights, grouped().weights, atol=1e-6)
    assert not run(codes + 1).ok
    assert jax.export.export(jax.jit(lambda codes: run(codes).weights), platforms=["cuda"])(
        codes
    ).platforms == ("cuda",)
    with pytest.raises(ValueError, match="num_groups"):
        jax.jit(lambda codes: sj.hierarchical_bootstrap(0, y, codes))(codes)


@pytest.mark.parametrize("missing", [None, float("nan")])
def test_a_missing_label_is_not_a_group(missing):
    with pytest.raises(ValueError, match="missing in row 1"):
        sj.hierarchical_bootstrap(0, [1.0, 2.0, 3.0], ["a", missing, "b"])


def test_a_prior_may_be_traced():
    def run(prior):
        return sj.hierarchical_bootstrap(0, y, GROUPS, concentration_prior=prior, num_draws=5)

    assert jax.eval_shape(run, (2.0, 1.0)).concentration.shape == (5, 2)

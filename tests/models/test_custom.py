import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints, transforms
from scipy import optimize, stats

import sebr_jax as sj
from tests.support import assert_mean, slow_unless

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


def moved(base, scale=1.0, **options):
    return dist.TransformedDistribution(base, transforms.AffineTransform(LOC, scale, **options))


SIGNS = np.resize([1.0, -1.0], 30)
HALVES = dist.Categorical(np.array([0.5, 0.5]))
COMPOSITE = {
    "shifted": (moved(dist.Exponential(np.ones(30))), stats.expon(LOC).cdf),
    "scalar base": (moved(dist.Normal(0, 1), 2.0), stats.norm(LOC, 2).cdf),
    "expanded": (dist.Normal(1, 2).expand([30]), stats.norm(1 + 0 * LOC, 2).cdf),
    "decreasing": (
        moved(dist.Exponential(1.0), -2.0, domain=constraints.positive),
        lambda z: stats.expon.sf((LOC - z) / 2),
    ),
    "either direction": (
        moved(dist.HalfNormal(1.0), SIGNS),
        lambda z: np.where(SIGNS > 0, stats.halfnorm.cdf(z - LOC), stats.halfnorm.sf(LOC - z)),
    ),
    "shifted log-normal": (moved(dist.LogNormal(0.0, 0.5)), stats.lognorm(0.5, LOC).cdf),
    "reciprocal": (
        dist.TransformedDistribution(dist.Gamma(3.0, y + 1), transforms.PowerTransform(-1.0)),
        stats.invgamma(3, scale=y + 1).cdf,
    ),
    "folded": (dist.FoldedDistribution(dist.Normal(LOC, 1.0)), stats.foldnorm(abs(LOC)).cdf),
    "mixture of one family": (
        moved(dist.MixtureSameFamily(HALVES, dist.Exponential(np.array([1.0, 0.5])))),
        lambda z: (stats.expon.cdf(z, LOC, 1) + stats.expon.cdf(z, LOC, 2)) / 2,
    ),
    "mixture of two": (
        dist.MixtureGeneral(HALVES, [dist.Normal(LOC, 1.0), moved(dist.Exponential(1.0))]),
        lambda z: (stats.norm.cdf(z, LOC) + stats.expon.cdf(z, LOC)) / 2,
    ),
}


@pytest.mark.parametrize("name", COMPOSITE)
def test_a_composite_law_gives_the_right_z(name):
    latent, cdf = COMPOSITE[name]
    z = np.asarray(sj.sample_transformation(0, y, latent, 2, fixed_g=True).z[0], float)
    # F_Z has a kink at each row's bound, which the table rounds off by a small part of a rank.
    np.testing.assert_allclose(30 * cdf(z[:, None]).mean(axis=1), stats.rankdata(y) - 0.5, atol=0.1)


def test_the_extreme_ranks_are_resolved_at_a_bound():
    n = 1000
    latent = dist.Uniform(np.zeros(n), 1.0)
    z = sj.sample_transformation(0, np.arange(n), latent, 2, fixed_g=True).z[0]
    np.testing.assert_allclose(n * z, np.arange(n) + 0.5, atol=0.1)


def test_tied_rows_stay_inside_a_shifted_support():
    tied = np.minimum(y, np.median(y))
    latent, cdf = COMPOSITE["shifted"]
    draws = sj.sample_transformation(0, tied, latent, 2000, fixed_g=True)
    start = optimize.brentq(lambda z: cdf(z).mean() - 0.5, -5, 5)
    # An exponential forgets: above any point, its mean is one more than that point.
    rows = tied == tied.max()
    assert_mean(draws.z[:, rows], np.maximum(LOC[rows], start) + 1, slack=0.01)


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
    rows = tied == tied.min()
    edge = optimize.brentq(lambda t: stats.norm.cdf(t - LOC).mean() - rows.mean(), -5, 5)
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
        (moved(dist.Poisson(1.0)), "Poisson is discrete"),
        (dist.VonMises(LOC, 1.0), "VonMises has none"),
        (moved(dist.VonMises(0.0, 1.0)), "VonMises has none"),
        (
            dist.TransformedDistribution(dist.Normal(LOC, 1.0), transforms.AbsTransform()),
            "AbsTransform has no sign",
        ),
        (
            dist.TransformedDistribution(dist.Uniform(-1, 2 + y), transforms.PowerTransform(2.0)),
            "monotone",
        ),
    ],
)
def test_unsuitable_laws_are_refused(latent, message):
    with pytest.raises(ValueError, match=message):
        sj.sample_transformation(0, y, latent)


class Shifted(dist.Distribution):
    """A law of the user's own, whose cdf is `curve` of the distance from `loc`."""

    support = constraints.real
    pytree_data_fields = ("loc",)
    pytree_aux_fields = ("curve",)

    def __init__(self, loc, curve):
        self.loc = loc
        self.curve = curve
        super().__init__(jnp.shape(loc))

    def cdf(self, value):
        return self.curve(value - self.loc)


@pytest.mark.parametrize(
    "curve",
    [
        lambda x: -jnp.expm1(-x),
        lambda x: jnp.maximum(x, 0),
        lambda x: 0.9 * jax.nn.sigmoid(x),
        lambda x: jax.nn.sigmoid(-x),
        lambda x: 0.8 * jax.nn.sigmoid(x) + 0.2 * (x > 0),
        lambda x: jax.nn.sigmoid(x) - 0.3 * jnp.exp(-((x - 4) ** 2)),
        lambda x: jnp.sqrt(jnp.tanh(x)),
    ],
    ids=["below 0", "above 1", "short of 1", "falling", "atom", "dip", "NaN"],
)
def test_a_function_that_is_no_cdf_is_refused(curve):
    with pytest.raises(ValueError, match="cdf of latent is not valid"):
        sj.sample_transformation(0, y, Shifted(LOC, curve), 2, fixed_g=True)


def test_under_a_trace_only_the_invalid_law_is_flagged():
    def draw(height):
        latent = Shifted(LOC, jax.nn.sigmoid)
        shares = dist.Categorical(jnp.array([0.5, height - 0.5]), validate_args=False)
        mixture = dist.MixtureGeneral(shares, [latent, latent])
        return sj.sample_transformation(0, y, mixture, 2, fixed_g=True)

    draws = jax.vmap(draw)(jnp.array([1.0, 0.8]))
    assert draws.ok.tolist() == [True, False]
    assert np.isnan(draws.z[1]).all()
    levels = stats.logistic.cdf(draws.z[0, 0][:, None], LOC).mean(axis=1)
    np.testing.assert_allclose(levels, (stats.rankdata(y) - 0.5) / 30, atol=1e-3)


def stack_of(loc, kind):
    """A law for each row of `loc`, and one of them by itself."""

    def law(loc):
        if kind == "mixture":
            parts = dist.Normal(loc[..., None] + jnp.array([0.0, 1.5]), 1.0)
            return dist.MixtureSameFamily(dist.Categorical(jnp.full((len(y), 2), 0.5)), parts)
        return dist.StudentT(4.0, loc, 1.0) if kind == "student" else dist.LogNormal(loc)

    return law(loc), law


@pytest.mark.parametrize("kind", slow_unless(["student", "mixture", "log-normal"], ["log-normal"]))
def test_with_a_law_for_each_draw_each_draw_is_that_of_its_own_law(kind):
    # As many draws as rows, so that no shape tells the two axes apart.
    loc = LOC * np.linspace(0.5, 2, len(y))[:, None]
    (stack, one), tied = stack_of(loc, kind), np.maximum(y, np.median(y))
    found = sj.sample_transformation(0, tied, stack).z
    assert found.shape == loc.shape
    for number in (3, 29):
        alone = sj.sample_transformation(0, tied, one(loc[number]), len(y)).z
        np.testing.assert_allclose(found[number], alone[number], rtol=2e-3, atol=2e-3)
    with pytest.raises(ValueError, match="30 laws, but num_draws is 7"):
        sj.sample_transformation(0, tied, stack, 7)


def test_weights_count_as_copies_and_an_absent_row_keeps_its_place():
    weights, tied = np.arange(len(y)) % 3, np.round(y, 0)
    spoiled = np.where(weights > 0, tied, np.nan)
    counted = sj.sample_transformation(0, spoiled, dist.Normal(LOC), 2000, weights=weights)
    np.testing.assert_allclose(counted.z[0, ::3], LOC[::3], atol=1e-5)
    copied = sj.sample_transformation(
        1, tied.repeat(weights), dist.Normal(LOC.repeat(weights)), 2000
    )
    rows = np.flatnonzero(weights).repeat(weights[weights > 0])
    # A single row that counts twice is one value of z, where its two copies are a tie.
    shared = np.array([len(set(rows[tied[rows] == tied[row]])) > 1 for row in rows])
    assert shared.sum() > 15
    assert_mean((counted.z[:, rows] - copied.z)[:, shared], 0, slack=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("law", [dist.Normal, dist.Laplace])
def test_without_covariates_censored_rows_give_kaplan_and_meier_with_greenwoods_spread(law):
    rng, n = np.random.default_rng(0), 300
    time, end = rng.exponential(size=(2, n))
    seen, upper = np.minimum(time, end), np.where(time < end, time, np.inf)
    draws = sj.sample_transformation(0, seen, law(np.zeros(n)), 600, upper=upper)
    events = np.flatnonzero(time < end)[np.argsort(seen[time < end])][[30, 75, 120]]
    curve = stats.ecdf(stats.CensoredData.right_censored(seen, time >= end)).cdf
    low, high = (each.evaluate(seen[events]) for each in curve.confidence_interval(0.6827))
    levels = np.asarray(law().cdf(draws.z[:, events]))
    # A row stands half of its jump below the estimate, which is up to 0.005 here.
    assert_mean(levels, curve.evaluate(seen[events]), slack=0.007)
    np.testing.assert_allclose(levels.std(axis=0), (high - low) / 2, rtol=4 / 1200**0.5)
    later = (time >= end) & (seen > seen[events[1]])
    assert (draws.z[:, later] >= draws.z[:, events[1], None]).all()

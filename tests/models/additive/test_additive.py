"""The additive model on arrays: against dense algebra, MixedLM, sblm and known truth."""

import re
import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sebr_jax as sj
from benchmarks import additive as calibration
from sebr_jax.core.sums import sum_by_level
from sebr_jax.core.tracing import compiled, in_numpy
from sebr_jax.models.additive.deviations import solve_near
from sebr_jax.models.additive.precision import Gram, Precision
from sebr_jax.models.additive.rows import Factor, Rows
from sebr_jax.models.additive.variances import GROUP_PRIOR, SCORES, Block, _log_sd_quantiles

DRAWS = 400
DESIGN = calibration.Design(30, 8)
TERMS = DESIGN.terms()


def sample(design=DESIGN, seed=0):
    rng = np.random.default_rng(seed)
    return design.sample(rng, design.codes(rng))


def gap(first, second):
    """Between two sets of draws' means, in the sd of the first."""
    return np.abs(np.mean(first, axis=0) - np.mean(second, axis=0)) / np.std(first, axis=0)


def summaries(fit):
    return np.column_stack([fit.theta, fit.delta, *fit.group_sd])


@pytest.fixture(scope="module")
def fitted():
    X, y = sample()
    return sj.sbam(0, X, y, num_draws=DRAWS, **TERMS), X, y


@pytest.mark.parametrize("curves", [0, 4])
@pytest.mark.parametrize("shapes", [[], [(5, 1)], [(3, 2), (4, 1), (6, 3)]])
def test_the_factorization_agrees_with_dense_algebra(shapes, curves):
    rng, n = np.random.default_rng(0), 40
    factors = [Factor(rng.integers(m, size=n), rng.normal(size=(n, q)), m) for m, q in shapes]
    rows, weight = Rows(rng.normal(size=(n, 3)), tuple(factors)), rng.exponential(size=n)
    if curves:
        by_level = np.repeat(np.eye(curves)[np.arange(n) % curves], 35, axis=1)
        rows = Rows(np.c_[rows.dense, by_level * rng.normal(size=by_level.shape)], rows.factors)
    assert len(in_numpy(Rows.patches, rows)) == curves
    C = np.hstack(
        [rows.dense]
        + [
            (np.eye(f.num_levels)[f.level, :, None] * f.values[:, None]).reshape(n, -1)
            for f in factors
        ]
    )
    A = C.T * weight @ C + np.diag(np.arange(C.shape[1]) > 0)
    right, extra = rng.normal(size=(len(A), 2)), rng.uniform(-0.9, 50, (len(A), 2))

    extra[0] = 0

    def solve(rows):
        gram = Gram.of(rows, weight)
        precision, gram_root = Precision.of(gram), gram.root().times(np.eye(len(A)))
        np.testing.assert_allclose(gram_root @ gram_root.T, C.T * weight @ C, atol=1e-10)
        root = precision.from_normals(np.eye(len(A)))
        np.testing.assert_allclose(gram.root().gram_diagonal(), weight @ C**2, atol=1e-10)
        scale = np.sqrt(1 + extra / np.diag(A)[:, None])
        prior = extra + (np.arange(len(A)) > 0)[:, None]
        near = solve_near(precision, scale, lambda x: gram.root().gram_times(x) + prior * x, right)
        return root @ root.T, precision.covariance().of_rows(rows), near

    inverse, variances, near = in_numpy(solve, rows)
    np.testing.assert_allclose(inverse, np.linalg.inv(A), atol=1e-10)
    np.testing.assert_allclose(variances, np.diag(C @ np.linalg.solve(A, C.T)))
    for j in range(2):
        own = A + np.diag(extra[:, j])
        error = near[:, j] - np.linalg.solve(own, right[:, j])
        assert error @ own @ error < 0.01


def test_traced_sums_by_level_agree_with_numpy():
    rng = np.random.default_rng(0)
    level, values = rng.choice([1, 2, 2, 2, 5], 37).astype(np.int32), rng.normal(size=(37, 2))
    found = compiled(lambda values, level: sum_by_level(values, level, 7))(values, level)
    np.testing.assert_allclose(found, np.eye(7)[level].T @ values, atol=1e-5)


def test_the_covariance_of_a_block_has_the_stated_slopes():
    block, at = Block(0, 0, 1, 3, GROUP_PRIOR), np.random.default_rng(0).normal(size=6)
    root, changes = in_numpy(block.root, at), in_numpy(block._changes, at)
    for step, change in zip(1e-6 * np.eye(6), changes, strict=True):
        moved = in_numpy(block.root, at + step)
        slope = (moved @ moved.T - root @ root.T) / 1e-6
        np.testing.assert_allclose(root @ change @ root.T, slope, atol=1e-4)


@pytest.mark.parametrize(("levels", "between"), [(7, 30.0), (40, 1.5), (2000, 4.0), (30, 500.0)])
def test_the_posterior_of_an_sd_is_exact_for_a_balanced_layout(levels, between):
    """Levels have five rows, and `between` is the F ratio, which is 1 + 5τ² times an F variate."""
    log_sd = np.linspace(-12, 5, 400_001)
    total = 1 + 5 * np.exp(2 * log_sd)
    log_density = stats.halfcauchy.logpdf(np.exp(log_sd)) + log_sd
    log_density += stats.f.logpdf(between / total, levels, 4 * levels) - np.log(total)
    mode = log_density.argmax()
    shrinkage = 1 - 1 / total[mode]
    share = between / (between + 4 * total[mode])  # of the squares, that between levels
    alone = 2 * 5 * levels * shrinkage**2 * share
    freedom, information = levels * shrinkage, alone * (1 - share)
    found = in_numpy(
        _log_sd_quantiles, log_sd[mode], freedom, alone, information, prior=GROUP_PRIOR
    )
    level = np.cumsum(np.exp(log_density - log_density[mode]))
    scores = stats.norm.ppf(np.interp(found, log_sd, level / level[-1]))
    inner = np.abs(SCORES) <= 2
    np.testing.assert_allclose(scores[inner], SCORES[inner], atol=0.05)


@pytest.mark.parametrize("slopes", [False, True])
def test_agrees_with_mixedlm_when_g_is_the_identity(slopes):
    rng = np.random.default_rng(1)
    X = calibration.Design(60, 10).sample(rng, np.repeat(np.arange(60), 10))[0]
    gaps = calibration.against_mixedlm(X, rng, slopes, num_draws=1000)
    assert max(gaps.values()) < 0.5, gaps


def test_with_no_terms_it_agrees_with_sblm():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 3))
    y = np.exp(X @ [1, -0.5, 0] + rng.normal(size=400))
    ours, linear = sj.sbam(0, X, y, num_draws=2000), sj.sblm(1, X, y, num_draws=2000)
    assert gap(linear.theta, ours.theta).max() < 4 * np.sqrt(2 / 2000)
    np.testing.assert_allclose(ours.theta.std(axis=0), linear.theta.std(axis=0), rtol=4 / 2000**0.5)
    np.testing.assert_allclose(ours.cdf(X[:20], y[:20]), linear.cdf(X[:20], y[:20]), atol=0.01)


@pytest.mark.parametrize(
    "name", ["30 of 8, crossed with 12", "30 of 8, varying slopes", "60 of 8, binary"]
)
def test_finds_the_truth(name):
    design = calibration.DESIGNS[name]._replace(groups=150)
    X, y = sample(design)
    fit = sj.sbam(0, X, y, num_draws=100, **design.terms())
    truth = [1, 0.5, 0.3, 1, 0.5][: summaries(fit).shape[1]]
    assert gap(summaries(fit), [truth]).max() < 3.5
    curve = calibration.curve(calibration.GRID) - calibration.curve(X[:, 2]).mean()
    assert gap(fit.curve(0, calibration.GRID), [curve]).max() < 4


@pytest.mark.slow
def test_intervals_cover():
    trials = calibration.study("80 of 3, sd 2", replicates=60, num_draws=100).mean()
    assert trials[["Slope", "Group slope", "Group sd", "δ", "Curve"]].min() > 0.95 - 3 * 0.028
    np.testing.assert_allclose(trials[["Known", "New", "Low", "Mid", "High"]], 0.9, atol=0.025)


def test_each_curve_learns_its_own_smoothness_and_is_straight_beyond_the_data():
    rng = np.random.default_rng(0)
    X = np.column_stack(
        [rng.uniform(-2, 2, (500, 2)), rng.integers(3, size=500), rng.integers(2, size=500)]
    )
    y = np.sin(3 * X[:, 0]) + X[:, 1] + (X[:, 2] == 1) + X[:, 3] + rng.normal(size=500)
    fit = sj.sbam(0, X, y, smooth=range(4), num_draws=100)
    wiggly, straight, three_values, two_values = np.asarray(fit.edf)
    assert wiggly > 2 * straight and 1.8 < three_values < 2.001 and two_values == 1
    np.testing.assert_allclose(np.diff(fit.curve(0, [3, 4, 5]), 2), 0, atol=1e-3)
    np.testing.assert_allclose(fit.curve(0, X[:, 0]).mean(axis=1), 0, atol=1e-4)


def test_a_spread_that_is_absent_is_shrunk():
    rng = np.random.default_rng(0)
    estimates = [
        sj.sbam(0, X, X[:, 0] + rng.normal(size=100), spread=range(8), num_draws=100).delta
        for X in rng.normal(size=(20, 100, 8))
    ]
    # Without shrinkage each estimate would have a variance above 1/(2n).
    assert np.mean(np.mean(estimates, axis=1) ** 2) < 0.75 / (2 * 100)


def test_an_unseen_level_draws_one_effect_for_all_its_rows(fitted):
    fit, X, _ = fitted
    new = np.repeat(X[:1], 4, axis=0)
    new[:, 3] = [7, 1000, 1000, -5]
    known, first, again, other = in_numpy(
        lambda p, f: p.locate(f)[0], fit._predictor, fit._features(new)
    )
    rest, sd = known - fit.group_effects()[:, 7, 0], fit.group_sd[0][:, 0]
    np.testing.assert_array_equal(first, again)
    assert stats.kstest((first - rest) / sd, "norm").statistic < 0.01
    assert abs(np.corrcoef(first - rest, other - rest)[0, 1]) < 4 / DRAWS**0.5


def test_only_ranks_matter_and_units_and_batches_do_not(fitted):
    fit, X, y = fitted
    moved = X * [8, 8, 8, 10, 1] + [100, 100, 100, -50, 0]
    other = sj.sbam(0, moved, np.log(y), num_draws=DRAWS, batch_size=37, **TERMS)
    np.testing.assert_allclose(summaries(other) * [8, 8, 8, 1], summaries(fit), atol=2e-3)
    np.testing.assert_array_equal(other.group_codes(), 10 * np.arange(30) - 50)


def test_a_level_of_zero_weight_is_unseen(fitted):
    _, X, y = fitted
    kept = X[:, 3] != 4
    masked = sj.sbam(0, X, y, weights=kept, num_draws=50, **TERMS)
    dropped = sj.sbam(0, X[kept], y[kept], num_draws=50, **TERMS)
    assert 4 not in masked.group_codes()
    np.testing.assert_array_equal(masked.predict(0, X[~kept]), dropped.predict(0, X[~kept]))


@pytest.mark.parametrize("response", [np.floor, np.round])
def test_weights_count_rows(response):
    X, y = sample()
    y, counts = response(y), np.random.default_rng(0).integers(1, 4, len(y))
    weighted = summaries(sj.sbam(0, X, y, weights=counts, num_draws=1000, **TERMS))
    repeated = summaries(sj.sbam(1, X.repeat(counts, 0), y.repeat(counts), num_draws=1000, **TERMS))
    assert gap(repeated, weighted).max() < 4 * np.sqrt(2 / 1000)
    np.testing.assert_allclose(weighted.std(axis=0), repeated.std(axis=0), rtol=4 / 1000**0.5)


def test_a_far_row_does_not_hide_a_slope():
    X, y = sample()
    X[0, 0], y[0] = 9999, 2 * y.max()
    assert gap(sj.sbam(0, X, y, num_draws=100, **TERMS | {"spread": []}).theta[:, 0], [0.93]) < 3


def test_survives_saving(fitted, tmp_path):
    fit, X, _ = fitted
    sj.save(fit, tmp_path / "fit")
    loaded, new = sj.load(tmp_path / "fit"), X[::40] + np.array([0, 0, 0, 15, 0])
    np.testing.assert_array_equal(loaded.predict(0, new), fit.predict(0, new))
    np.testing.assert_array_equal(loaded.curve(0, [0.5]), fit.curve(0, [0.5]))


def test_memory_does_not_grow_with_rows_times_levels():
    design = calibration.Design(5000, 2)
    X, y = sample(design)
    tracemalloc.start()
    fit = sj.sbam(0, X, y, linear=[0], groups=[3, 4], num_draws=8)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.ok and peak < 4 * len(X) * 5000


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"groups": ["one"]}, "'one' has one level"),
        ({"groups": ["id"]}, "'id' has one row in every level"),
        ({"groups": ["x"]}, "'x'.*integer codes"),
        ({"groups": ["g", "g"]}, "'g' twice"),
        ({"groups": [sj.Group("g", num_levels=3)]}, "codes run from 0 to 2"),
        ({"groups": [sj.Group("g", intercept=False)]}, "no intercept and no slopes"),
        ({"smooth": ["one"]}, "'one' has one value"),
        ({"smooth": [9]}, "smooth names the column 9"),
        ({"smooth": [sj.Smooth("x", k=3)]}, "k must be an integer of at least 4"),
        ({"smooth": ["x"], "linear": ["x"]}, r"'x' and 's\(x\)'.*collinear"),
        ({}, "no term"),
    ],
)
def test_bad_terms_are_named(terms, message):
    x = np.random.default_rng(0).normal(size=20)
    X = pd.DataFrame({"x": x, "one": 3, "id": range(20), "g": np.arange(20) % 4})
    with pytest.raises(ValueError, match=message):
        sj.sbam(0, X, x**2, **{"linear": []} | terms)


def test_traced_codes_need_their_number(fitted):
    _, X, y = fitted
    with pytest.raises(ValueError, match="num_levels"):
        jax.eval_shape(lambda X: sj.sbam(0, X, y, **TERMS).theta, X)


@pytest.mark.slow
def test_a_traced_stack_agrees_with_the_host_and_flags_a_bad_code():
    X, y = sample(calibration.DESIGNS["30 of 8, crossed with 12"])
    y, bad = np.floor(y), X.copy()
    bad[0, 3] = 30
    groups = [sj.Group(3, slopes=[0], num_levels=30), sj.Group(4, num_levels=12)]

    def one(X):
        fit = sj.sbam(0, X, y, num_draws=DRAWS, **TERMS | {"groups": groups})
        new = (
            X[:2].at[1, 3].set(99)
            if hasattr(X, "at")
            else np.where([[0] * 5, [0, 0, 0, 1, 0]], 99, X[:2])
        )
        return fit.ok, [fit.theta, fit.delta, *fit.group_sd, fit.curve(0, [1.0])], fit.cdf(new, 1.0)

    lowered = jax.jit(jax.vmap(one)).lower(np.stack([X, bad]))
    assert not re.search(r"stablehlo\.scatter(.*\n){1,3}.*stablehlo\.add.*f32", lowered.as_text())
    ok, draws, cdf = lowered.compile()(np.stack([X, bad]))
    np.testing.assert_array_equal(ok, [True, False])
    assert all(np.isnan(each[1]).all() for each in (*draws, cdf))

    _, alone, host_cdf = one(X)
    for traced, host in zip(draws, alone, strict=True):
        assert gap(host, traced[0]).max() < 4 * np.sqrt(2 / DRAWS)
    np.testing.assert_allclose(cdf[0], host_cdf, atol=0.03)


def test_a_numpy_boolean_says_whether_a_group_has_an_intercept():
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=120), np.arange(120) % 10]
    y = X[:, 0] + rng.normal(size=120)
    fits = [
        sj.sbam(0, X, y, groups=[sj.Group(1, slopes=[0], intercept=flag)], num_draws=20)
        for flag in (False, np.False_)
    ]
    np.testing.assert_array_equal(fits[0].theta, fits[1].theta)

"""`screen` on arrays. Most tests share one shape and one law, and so one program."""

import dataclasses
import itertools
import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse, stats

import sebr_jax as sj
from sebr_jax.screening import blocks
from tests.support import assert_mean, python, slow_unless

N, M = 60, 40
rng = np.random.default_rng(0)
X = np.c_[rng.lognormal(size=N), rng.normal(size=N), np.arange(N) % 2]
Z = 0.3 * X[:, :1] + X[:, 2:] * np.linspace(-2, 2, M) + rng.logistic(size=(N, M))
Y = np.maximum(Z, 0) ** 2
LAWS = {
    "normal": stats.norm,
    "logistic": stats.logistic,
    "gumbel_min": stats.gumbel_l,
    "gumbel_max": stats.gumbel_r,
}
OWN = "estimate", "sd", "lower", "upper", "log_p_value", "num_rows"
"""The fields that do not depend on the other responses."""
SEARCH = 5e-3
"""Two searches that round differently may stop one step apart."""


def screen(X=X, Y=Y, **options):
    return sj.screen(X, Y, **({"test": 2, "noise": "logistic", "progress": False} | options))


@pytest.fixture(scope="module")
def plain():
    return screen()


def assert_same(found, expected, fields=(*OWN, "fdr", "shrunk", "false_sign_rate"), at=slice(None)):
    np.testing.assert_array_equal(found.failure[at], expected.failure[at])
    for name in fields:
        pair = (np.asarray(getattr(each, name))[at] for each in (found, expected))
        np.testing.assert_allclose(*pair, rtol=SEARCH, atol=SEARCH, err_msg=name)


def mode_by_scipy(X, level, law, free):
    """The greatest log posterior of a cumulative link model, its slopes, and their covariance."""
    K, p = level.max(), X.shape[1]

    def loss(point):
        edges, theta = np.r_[-np.inf, point[:K], np.inf], np.pad(point[K:], (0, p - free))
        mass = law.cdf(edges[level + 1] - X @ theta) - law.cdf(edges[level] - X @ theta)
        power = 1 + p - p / (2 * K)
        prior = power / 2 * np.log1p(np.var(X @ theta) / law.var())
        return prior - np.log(np.maximum(mass, 1e-300)).sum()

    start = np.r_[law.ppf(np.cumsum(np.bincount(level))[:-1] / len(level)), np.zeros(free)]
    found = optimize.minimize(loss, start, method="SLSQP", tol=1e-12)
    moves = 1e-3 * np.eye(len(start))
    hessian = [
        [
            sum(s * t * loss(found.x + s * a + t * b) for s in (-1, 1) for t in (-1, 1))
            for a in moves
        ]
        for b in moves
    ]
    return -found.fun, found.x[K:], np.linalg.inv(np.array(hessian) / 4e-6)[K:, K:]


@pytest.mark.parametrize("noise", slow_unless(LAWS, ["logistic"]))
def test_it_finds_the_mode_and_the_deviance_that_scipy_does(noise):
    levels = np.digitize(Z[:, ::13], [-0.5, 0.5, 1.5])
    found = screen(Y=levels, noise=noise)
    for j, level in enumerate(levels.T):
        (null, *_), (full, theta, covariance) = (
            mode_by_scipy(X, level, LAWS[noise], k) for k in (2, 3)
        )
        assert found.estimate[j] == pytest.approx(theta[2], abs=0.01 * float(found.sd[j]))
        # The curvature is that of the last step's start, a twentieth of an sd away.
        assert found.sd[j] == pytest.approx(covariance[2, 2] ** 0.5, rel=0.01)
        # The corrections for 60 rows take between 2% and 8% from the deviance.
        assert 0.92 < stats.chi2.isf(found.p_value[j], 1) / (2 * (full - null)) < 0.98


def test_null_responses_give_the_due_false_alarms():
    rng, count = np.random.default_rng(1), 20_000
    p = screen(Y=np.maximum(0.5 * X[:, :1] + rng.logistic(size=(N, count)), 0)).p_value
    for level in 0.5, 0.05, 0.002:
        assert abs(np.mean(p < level) - level) < 0.1 * level + 3 * (level / count) ** 0.5


def test_an_interval_leaves_out_zero_exactly_when_the_test_rejects():
    for level in 0.8, 0.99:
        found = screen(level=level)
        rejects = found.p_value < 1 - level
        assert 5 < rejects.sum() < M - 5
        np.testing.assert_array_equal((found.lower > 0) | (found.upper < 0), rejects)
        assert ((found.lower < found.estimate) & (found.estimate < found.upper)).all()


def test_only_the_ranks_matter_and_in_their_own_precision(plain):
    assert_same(screen(Y=1e9 + np.log1p(Y)), plain)
    with np.errstate(divide="ignore"):
        assert_same(screen(Y=np.log(Y)), plain)
    np.testing.assert_allclose(screen(Y=-Y).estimate, -plain.estimate, atol=0.1 * plain.sd.min())


def test_the_slope_is_in_the_units_of_its_column_wherever_that_stands(plain):
    frame = pd.DataFrame({"arm": 1e6 - 1e-3 * X[:, 2], "b": X[:, 1] + X[:, 0], "a": X[:, 0]})
    found = screen(frame, test="arm")
    np.testing.assert_allclose(-1e-3 * found.lower, plain.upper, atol=SEARCH)
    assert_same(found, plain, ["log_p_value", "false_sign_rate"])


def test_a_missing_value_drops_its_row_from_that_response_alone(plain):
    gone, holed, garbage = np.arange(N) % 3 == 0, Y.copy(), X.copy()
    holed[gone, :20], garbage[gone] = np.nan, np.nan
    found = screen(Y=holed)
    assert_same(found, screen(garbage, weights=~gone), OWN, slice(20))
    assert_same(found, plain, OWN, slice(20, None))
    assert found.num_rows[0] == 40


def test_an_outlier_in_a_row_that_is_missing_does_not_hide_its_column():
    far, holed = X.copy(), Y.copy()
    far[0, 0], holed[0] = 1e4, np.nan
    assert_same(screen(far, holed), screen(X, holed))


def test_weights_count_rows():
    times = np.resize([3, 2, 1, 0, 0, 0], N)
    assert_same(screen(weights=times), screen(X.repeat(times, 0), Y.repeat(times, 0)))


def test_values_under_a_detection_limit_count_as_equal():
    limits = np.linspace(0, 3, M)
    expected = screen(Y=np.where(limits < Y, Y, 0))
    assert_same(screen(detection_limit=limits), expected)
    backward = pd.Series(limits).iloc[::-1]
    assert_same(screen(Y=pd.DataFrame(Y), detection_limit=backward), expected)
    substituted = np.where(limits < Y, Y, np.where(Y > 0, limits, 0)).astype(np.float32)
    assert_same(screen(Y=substituted, detection_limit=limits), expected)


@pytest.mark.parametrize(
    "form", [sparse.csr_array, sparse.csc_matrix, sparse.coo_array, pd.DataFrame, jax.numpy.array]
)
def test_any_kind_of_table_is_read_in_parts(form, plain, monkeypatch):
    monkeypatch.setattr(blocks, "_READ_AT_ONCE", 1)
    wide = screen(Y=form(np.tile(Y, 60)))
    np.testing.assert_allclose(wide.estimate, np.tile(plain.estimate, 60), atol=SEARCH)


def test_a_table_on_disk_is_never_held_whole(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(blocks, "_READ_AT_ONCE", 1)
    monkeypatch.setattr("sebr_jax.core.threads._MOST_THREADS", 1)
    np.save(tmp_path / "Y.npy", np.tile(Y, 1000))
    screen()
    tracemalloc.start()
    found = screen(Y=(stored := np.load(tmp_path / "Y.npy", mmap_mode="r")), progress=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.ok.all() and peak < stored.nbytes * 0.75
    assert "40000/40000" in capsys.readouterr().err


def bad_responses():
    arm, some = X[:, 2], np.abs(Z[:, 0])
    return {
        "constant": [np.zeros(N), np.full(N, np.nan), np.where(arm, 3, np.nan)],
        "too few rows": [np.where(np.arange(N) // 4 == 1, some, np.nan)],
        "collinear": [np.where(arm, some, np.nan)],
        "separated": [arm, arm * some, some - 100 * arm, X[:, 1] + arm > 0.5],
    }


def test_a_bad_response_is_flagged_harms_no_other_and_never_ranks_first(plain):
    causes = [cause for cause, each in bad_responses().items() for _ in each]
    found = screen(Y=np.column_stack([Y, *itertools.chain(*bad_responses().values())]))
    assert found.failure.tolist() == [""] * M + causes
    assert_same(jax.tree.map(lambda leaf: leaf[:M], found), plain)
    assert not found.ok[M:].any() and np.isnan([found.p_value[M:], found.estimate[M:]]).all()
    assert np.argsort(found.p_value)[:M].max() < M


@pytest.mark.slow
def test_rare_levels_leave_a_joint_test_its_size():
    level = np.repeat(np.arange(12), [1, 1, 1, 1, 2, 2, 6, 8, 8, 10, 10, 10])
    noise = np.random.default_rng(4).logistic(size=(N, 4000))
    found = screen(1.0 * (level[:, None] == np.arange(11)), noise, test=None)
    assert_mean(np.asarray(found.p_value) < 0.05, 0.05)


def test_a_search_that_stops_early_is_flagged(monkeypatch):
    monkeypatch.setattr("sebr_jax.screening.likelihood._MAX_EVALUATIONS", 1)
    found = screen(batch_size=3)
    assert (found.failure == "unconverged").sum() > M / 2


def test_a_separated_response_can_be_kept_with_about_fishers_p_value():
    events = (X[:, 2] == 1) & (np.arange(N) < 24)
    found = screen(Y=events[:, None], keep_separated=True)
    exact = stats.fisher_exact([[12, 18], [0, 30]]).pvalue
    assert found.failure[0] == "separated" and found.lower[0] > 0
    assert exact / 5 < found.p_value[0] < 5 * exact


def test_a_column_that_a_response_never_sees_vary_is_left_out_of_it():
    rare = X.copy()
    rare[:, 1] = np.arange(N) < 6
    ones = np.where(np.arange(3) == 1, 1, X)
    holed = np.where(rare[:, 1:2] == 1, np.nan, Y)
    assert_same(screen(rare, holed), screen(ones, holed))


def test_sparse_counts_with_a_strong_skewed_covariate_converge():
    rng = np.random.default_rng(2)
    found = screen(Y=rng.poisson(np.exp(np.minimum(1.5 * X[:, :1] - 4, 9)), (N, 3000)))
    assert "unconverged" not in found.failure
    assert np.nansum(found.p_value < 0.001) <= stats.poisson.isf(1e-3, 3)


def test_a_tiny_p_value_keeps_its_order():
    found = screen(weights=np.full(N, 200), Y=Y[:, [0, 5]])
    assert not found.p_value.any() and np.isfinite(found.log_p_value).all()
    assert found.log_p_value[0] != found.log_p_value[1]


@pytest.mark.slow
def test_a_joint_test_has_the_deviance_of_its_columns_together():
    level = np.digitize(Z[:, 0], [-0.5, 0.5, 1.5])
    found = screen(Y=level, test=[2, 1])
    (null, *_), (full, theta, _) = (mode_by_scipy(X, level, stats.logistic, k) for k in (1, 3))
    np.testing.assert_allclose(found.estimate, [theta[:0:-1]], atol=0.01)
    assert 0.92 < stats.chi2.isf(found.p_value[0], 2) / (2 * (full - null)) < 1


@pytest.mark.slow
@pytest.mark.parametrize("within", [False, True])
def test_clusters_keep_the_false_alarms_and_the_coverage(within):
    rng, count = np.random.default_rng(3), 6000
    cluster = np.arange(N) // 2 if within else np.arange(N) // 4 * 2 + np.arange(N) % 2
    slopes = np.arange(count) % 2 * 0.5
    noise = 0.8 * rng.normal(size=(30, count))[cluster] + 0.6 * rng.normal(size=(N, count))
    responses = np.exp(X[:, 2:] * slopes + noise)
    found, naive = (screen(Y=responses, noise="normal", cluster=c) for c in (cluster, None))
    error = 3 * (0.05 / (count / 2)) ** 0.5
    # Thirty pairs give two noisy variances, and taking the greater errs toward too few alarms.
    assert (0.025 if within else 0.05 - error) < np.mean(found.p_value[::2] < 0.05) < 0.05 + error
    assert abs(np.mean(naive.p_value[::2] < 0.05) - 0.05) > 2 * error
    covered = np.mean(((found.lower < 0.5) & (found.upper > 0.5))[1::2])
    assert 0.94 - error < covered < (0.975 if within else 0.96) + error


@pytest.mark.slow
def test_it_is_the_same_under_jit_and_vmap_and_a_bad_design_is_flagged(dtype):
    def one(X, Y, weights, limit, cluster):
        return screen(X, Y, weights=weights, detection_limit=limit, cluster=cluster, batch_size=16)

    others = np.resize([1.0, 2, 0, 1, 1], N), np.linspace(0, 1, M), np.arange(N) // 2
    twice = np.where(np.arange(3) == 1, X[:, :1], X)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        stack = jax.jit(jax.vmap(one, (0, None, None, None, None)))(
            np.stack([X, twice]), Y, *others
        )
        expected = one(X, Y, *others)
    assert stack.estimate.dtype == expected.estimate.dtype == dtype
    assert_same(jax.tree.map(lambda leaf: leaf[0], stack), expected)
    assert set(stack.failure[1]) == {"invalid design"}


@pytest.mark.slow
def test_it_shards_over_devices():
    script = """
import jax, numpy as np, sebr_jax as sj
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tests.screening.test_screen import X, Y, screen
print(*screen(batch_size=2).estimate)
spread = NamedSharding(Mesh(jax.devices(), ("genes",)), PartitionSpec(None, "genes"))
found = jax.jit(lambda Y: screen(Y=Y, batch_size=20).estimate)(jax.device_put(Y, spread))
assert len({str(each.index) for each in found.addressable_shards}) == 4
print(*found)
"""
    printed = np.array(python("-c", script, JAX_NUM_CPU_DEVICES="4").split(), float)
    np.testing.assert_allclose(printed, np.tile(screen().estimate, 2), atol=SEARCH)


@pytest.mark.slow
def test_it_lowers_for_cuda_with_no_callback():
    program = jax.jit(lambda X, Y: dataclasses.astuple(screen(X, Y))).trace(X, Y)
    assert "callback" not in program.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"Y": Y.T}, "looks transposed"),
        ({"Y": Y[:, :0]}, "no columns"),
        ({"Y": np.full((N, 2), "low")}, "must be numeric"),
        ({"test": 3}, "no column of X"),
        ({"test": [2, -1]}, "distinct"),
        ({"X": pd.DataFrame(X, columns=["a", "b", "arm"]), "test": "Arm"}, "Did you mean 'arm'"),
        ({"X": X[:, [0, 2, 2]]}, "Columns 1 and 2 of X are collinear"),
        ({"X": np.c_[X[:, :2], np.ones(N)]}, "no slope to test"),
        ({"X": np.where(X > 5, np.nan, X)}, "must be finite"),
        ({"noise": "cauchy"}, "noise must be one of"),
        ({"weights": -np.ones(N)}, "not negative"),
        ({"cluster": np.zeros(N)}, "at least two"),
        ({"detection_limit": [1, 2]}, "2 values, but there are 40"),
        ({"detection_limit": np.nan}, "give -inf"),
        ({"level": 95}, "level must be"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        screen(**options)

"""The law of y: smooth where y is continuous, with atoms for ties and cells for a grid."""

import jax
import numpy as np
import pytest
from scipy import stats

import sebr_jax as sj
from benchmarks import common, log_score, real_data
from tests.support import DATA, real_data_path, regression, short_chains

X, y = regression(n=200)
z = np.log(y)
ROWS = np.array([[0.0, 0, 0], [-2, 1, 0], [2, -1, 0]])
HEAPED = np.where(np.arange(200) % 3, y, np.ceil(y))
RESPONSES = {
    "positive": (y, "continuous", 0),
    "zero-heavy": (np.maximum(z, 0), "continuous", 0),
    "heaped": (HEAPED, "continuous", 0),
    "huge": (1e25 * y, "continuous", 0),
    "counts": (np.floor(3 * y), "count", 1),
    "few counts": (np.floor(np.sqrt(2 * y)), "count", 1),
    "dollars": (np.round(4e4 * y), "count", 1),
    "thousands": (1000 * np.round(20 * y), "rounded", 1000),
    "tenths": (np.round(z, 1), "rounded", 0.1),
    "quarters": (np.round(12 * z) / 4, "rounded", 0.25),
    "signed": (np.round(8 * z), "rounded", 1),
    "binary": ((y > 1) * 1.0, "levels", 0),
    "grades": (np.clip(np.round(3 + 1.5 * z), 1, 5), "levels", 0),
    "doses": (np.array([0, 10, 20, 50])[np.digitize(z, [-0.5, 0, 0.5])], "levels", 0),
}


def fit(response, rows=X, **options):
    return sj.sblm(0, rows, response, num_draws=50, **options)


def at_each(member, row, values, **options):
    return np.asarray(member(np.tile(row, (len(values), 1)), values, **options), float)


@pytest.mark.parametrize("name", RESPONSES)
def test_auto_finds_the_type_and_predicts_only_what_can_be(name):
    response, kind, step = RESPONSES[name]
    fitted = fit(response)
    assert (fitted._y_type.name, float(fitted._y_type.step)) == (kind, pytest.approx(step))
    assert np.isfinite(fitted.log_prob(X, response)).all()
    draws = np.append(fitted.predict(0, X), fitted.quantile(ROWS, [0.001, 0.4, 0.999]))
    if kind == "levels":
        assert set(draws) == set(response)
    elif step:
        np.testing.assert_allclose(draws / step, np.rint(draws / step), atol=1e-4)
    assert draws.min() >= 0 or response.min() < 0


@pytest.mark.parametrize("name", ["counts", "few counts", "thousands", "tenths", "signed"])
def test_masses_on_a_grid_sum_to_the_cdf_and_to_one(name):
    response, _, step = RESPONSES[name]
    fitted, grid = fit(response), step * np.arange(-300, 900)
    for row in ROWS:
        mass = np.exp(at_each(fitted.log_prob, row, grid))
        np.testing.assert_allclose(mass.cumsum(), at_each(fitted.cdf, row, grid), atol=1e-4)
        np.testing.assert_allclose(mass.sum(), 1, atol=1e-4)
        np.testing.assert_allclose(mass @ grid, fitted.mean(row)[0], rtol=2e-3, atol=2e-3 * step)


@pytest.mark.parametrize("name", ["positive", "zero-heavy", "heaped"])
def test_density_and_atoms_sum_to_one(name, x64):
    response = RESPONSES[name][0]
    fitted, (values, rows) = fit(response), np.unique(response, return_counts=True)
    edges = np.union1d(values, np.geomspace(1e-7, 1e3, 200))
    nodes, weights = np.polynomial.legendre.leggauss(24)
    half = np.diff(edges)[:, None] / 2
    grid, weights = (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()
    for row in ROWS:
        atoms = np.exp(at_each(fitted.log_prob, row, values[rows > 1])).sum()
        smooth = np.exp(at_each(fitted.log_prob, row, grid)) @ weights
        assert atoms + smooth == pytest.approx(1, abs=3e-3)


def test_a_fine_grid_keeps_its_digits_in_float32():
    dollars = np.where(np.arange(200) % 10, np.round(4e5 * y), 5e5)
    at = np.array([123_457, 500_000, 500_001, 2_000_003])
    single = at_each(fit(dollars).log_prob, ROWS[0], at)
    with jax.enable_x64(True):
        fitted = fit(dollars)
        mass = at_each(fitted.cdf, ROWS[0], at) - at_each(fitted.cdf, ROWS[0], at - 1)
    np.testing.assert_allclose(single, np.log(mass), atol=0.01)


def test_every_count_has_a_chance_and_nothing_else_does():
    capped = np.minimum(2 * np.floor(3 * y) + 2, 12)
    fitted = fit(capped, y_type="count")
    assert np.isfinite(at_each(fitted.log_prob, ROWS[0], np.arange(20))).all()
    assert (at_each(fitted.log_prob, ROWS[0], [-1, 2.5]) == -np.inf).all()
    np.testing.assert_array_equal(fitted.cdf(ROWS, 2.5), fitted.cdf(ROWS, 2))
    np.testing.assert_array_equal(fitted.cdf(ROWS, 3, strict=True), fitted.cdf(ROWS, 2))


def test_a_rounded_y_is_scored_by_its_cell_and_kept_in_its_support():
    fitted = fit(np.round(np.clip(z, -1.2, 1.2), 1), support=(-1.47, 1.58))
    np.testing.assert_array_equal(fitted.log_prob(ROWS, 0.33), fitted.log_prob(ROWS, 0.3))
    np.testing.assert_array_equal(fitted.g_inv([-50, 50])[0], np.float32([-1.4, 1.5]))


def test_declared_types_override_auto_and_leave_theta_alone():
    counts = RESPONSES["counts"][0]
    levels, continuous = fit(counts, y_type="levels"), fit(counts, y_type="continuous")
    assert set(np.ravel(levels.predict(0, X))) == set(counts)
    assert np.isfinite(continuous.log_prob(ROWS, 2.5)).all()
    assert set(np.ravel(fit(y, y_type="levels").predict(0, X))) <= set(np.float32(y))
    np.testing.assert_array_equal(levels.theta, fit(counts).theta)
    np.testing.assert_array_equal(continuous.theta, fit(np.exp(counts / 7)).theta)


def test_the_type_of_one_fit_can_be_given_to_another():
    tenths = fit(RESPONSES["tenths"][0])._y_type
    assert fit(np.round(z), y_type=tenths)._y_type.step == tenths.step


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y_type": "counts"}, "y_type must be one of"),
        ({"y_type": "count"}, "whole number, 0 or more"),
        ({"y_type": "levels", "method": "paper"}, "method='paper' takes no y_type='levels'"),
    ],
)
def test_a_wrong_type_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(y, **options)


def test_a_weight_is_not_a_tie_and_zero_is_absent():
    weights = np.arange(200) % 4
    fitted = fit(y, weights=weights)
    np.testing.assert_array_equal(fitted.cdf(X, y), fitted.cdf(X, y, strict=True))
    counts = RESPONSES["counts"][0]
    assert fit(np.where(weights, counts, 0.37), weights=weights)._y_type.name == "count"


def test_a_table_of_counts_has_the_law_of_its_rows(x64):
    rows = np.column_stack([np.arange(2000) % 2, np.random.default_rng(0).poisson(4, 2000)])
    table, weights = np.unique(rows, axis=0, return_counts=True)
    fitted = fit(table[:, 1], table[:, :1], weights=weights)
    chances = np.mean([at_each(fitted.cdf, [x], np.arange(9)) for x in (0, 1)], axis=0)
    seen = (rows[:, 1, None] <= np.arange(9)).mean(axis=0)
    np.testing.assert_allclose(chances, seen, atol=0.5 / 2000**0.5)


def test_a_gap_in_y_stays_nearly_empty():
    fitted = fit(np.where(z > 0, z + 50, z))
    inside = np.mean(fitted.cdf(X, 49.0) - fitted.cdf(X, 1.0))
    assert inside < 3 / len(y)


def test_a_tie_of_two_in_many_rows_keeps_its_atom(x64):
    rows, response = regression(n=20_000)
    response[1] = response[0]
    fitted = fit(response, rows)
    atom = np.mean(fitted.cdf(rows, response[0]) - fitted.cdf(rows, response[0], strict=True))
    assert atom == pytest.approx(1 / 20_000, rel=0.2)


@short_chains
@pytest.mark.parametrize("options", [{}, {"tau": 0.9}], ids=["sblm", "sbqr"])
def test_the_mean_of_a_long_tail_is_stable(options):
    sampler = sj.sbqr if options else sj.sblm
    fits = [sampler(key, X, y**2, num_draws=400, **options) for key in (0, 1)]
    means = [float(np.mean(each.mean(X))) for each in fits]
    assert means[0] == pytest.approx(means[1], rel=0.2)
    if not options:
        assert means[0] == pytest.approx(np.mean(y**2), abs=2 * stats.sem(y**2))


@pytest.mark.slow
def test_a_stack_of_every_type_matches_the_host(x64):
    def members(response):
        fitted = fit(response)
        # The density jumps at a node, so at a y that was seen it is a matter of rounding.
        at = fitted.quantile(ROWS, [0.37])[0]
        return (
            fitted.cdf(X, response),
            fitted.log_prob(ROWS, at),
            fitted.mean(ROWS),
            fitted._y_type.kind,
        )

    stack = np.array([response for response, *_ in RESPONSES.values()], float)
    traced = jax.jit(jax.vmap(members))(stack)
    for number, response in enumerate(stack):
        for each, expected in zip(traced, members(response), strict=True):
            np.testing.assert_allclose(each[number], expected, rtol=1e-3, atol=1e-3)


def test_the_type_is_saved(tmp_path):
    fitted = fit(RESPONSES["tenths"][0])
    sj.save(fitted, tmp_path / "fit")
    np.testing.assert_array_equal(sj.load(tmp_path / "fit").predict(0, X), fitted.predict(0, X))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gamma(2)", "65% zeros", "Poisson(40)"])
@pytest.mark.parametrize(("n", "replicates", "allowed"), [(200, 12, 0.07), (2000, 4, 0.02)])
def test_the_log_score_is_near_the_true_model(name, n, replicates, allowed, x64):
    behind = []
    for seed in range(replicates):
        rng = np.random.default_rng(seed)
        rows, response, _ = log_score.simulate(log_score.FRESH[name], rng, n)
        *new, truth = log_score.simulate(log_score.FRESH[name], rng, 2000)
        behind.append(np.mean(truth - fit(response, rows).log_prob(*new)))
    assert np.mean(behind) < allowed


@pytest.mark.parametrize("name", real_data.RESPONSES)
def test_held_out_rows_of_real_data_have_a_finite_score(name, x64):
    real_data_path(name)
    frame, response = real_data.load(str(DATA), name)
    for seed in range(3):
        train, test = common.holdout(np.random.default_rng(seed), len(response))
        fitted = fit(response[train], frame.iloc[train])
        assert np.isfinite(fitted.log_prob(frame.iloc[test], response[test])).all()


@pytest.mark.parametrize(
    ("name", "options", "line"),
    [
        ("tenths", {}, "Type of y: rounded to 0.1 (chosen by y_type='auto')"),
        ("counts", {"y_type": "count"}, "Type of y: count"),
    ],
)
def test_the_summary_gives_the_type(name, options, line):
    result = sj.fit("y ~ x", {"x": X[:, 0], "y": RESPONSES[name][0]}, num_draws=50, **options)
    assert line in repr(result).splitlines()


def test_a_response_with_levels_has_that_type():
    frame = {"x": X[:, 0], "y": y > 1}
    assert sj.fit("y ~ x", frame, num_draws=50, y_type="auto").posterior._y_type.declared
    with pytest.raises(ValueError, match="the response has levels"):
        sj.fit("y ~ x", frame, y_type="count")

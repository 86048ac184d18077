"""Cyclic curves, surfaces, varying coefficients and departures, on arrays."""

import jax
import numpy as np
import pandas as pd
import pytest

import sebr_jax as sj
from benchmarks import smooth_terms
from sebr_jax.core.tracing import in_float64, in_numpy
from sebr_jax.models.additive import deviations
from sebr_jax.models.additive.margins import CyclicBasis

ROWS, DRAWS = 300, 200
RNG = np.random.default_rng(0)
x, z, w = RNG.uniform(size=(3, ROWS))
a = RNG.integers(2, size=ROWS)
X = pd.DataFrame({"x": x, "z": z, "w": w, "a": a, "b": 1 - a})
NOISE = RNG.normal(size=ROWS)
y = np.sin(2 * np.pi * x) * (1 + z) + a * z + NOISE
DEPARTURES = ["x", *(sj.Smooth("x", by=level, among=["a", "b"]) for level in "ab")]


def fit(smooth, X=X, y=y, **terms):
    terms = {"linear": [], "smooth": smooth} | terms
    return in_float64(sj.sbam, 0, X, y, num_draws=DRAWS, **terms)


def curve(found, number, at, **options):
    return in_float64(found.curve, number, np.asarray(at), **options)


def location(found):
    """Draws of the mean of z at the rows, as predictions compute it, less its mean."""
    features = in_float64(found._features, X)
    loc = in_numpy(lambda predictor: predictor.locate(features)[0], found._predictor).T
    return centered(loc)


def centered(draws):
    return draws - draws.mean(axis=1, keepdims=True)


@pytest.mark.parametrize(
    "name", ["Cyclic, two peaks", "Surface, two hills", "Varying, a wave", "Departures, curved"]
)
def test_bands_cover_the_truth(name):
    design, trials = smooth_terms.DESIGNS[name], smooth_terms.study(name, 8, DRAWS, seed=0)
    size = design.target(smooth_terms.samples(name, 1, seed=0)[0]).std()
    assert trials.Coverage.mean() > 0.95 - 3 * trials.Coverage.sem()
    assert trials.Error.mean() < size / 2


def test_the_cyclic_penalty_is_the_integral_of_the_squared_curvature():
    step, basis = 24 / 2000, CyclicBasis(np.zeros(10), 24.0)
    curvature = np.diff(basis.encode(step * np.arange(2002)[:, None]), 2, axis=0) / step**2
    penalty = curvature.T @ curvature
    np.testing.assert_allclose(penalty / penalty[0, 0], np.eye(10), atol=1e-4)


def test_a_cyclic_curve_repeats_and_has_no_origin():
    found = fit([sj.Smooth("x", period=1)])
    np.testing.assert_allclose(curve(found, 0, x - 3), curve(found, 0, x), atol=1e-9)
    np.testing.assert_allclose(curve(found, 0, x), location(found), atol=1e-9)
    moved = fit([sj.Smooth("x", period=24)], X.assign(x=24 * (x + 0.3 + 1e6 * a)))
    np.testing.assert_allclose(moved.edf, found.edf, rtol=1e-5)


def test_a_surface_has_a_smoothness_for_each_direction():
    grid = np.linspace(0.05, 0.95, 19)
    points = np.dstack(np.meshgrid(grid, grid, indexing="ij")).reshape(-1, 2)
    mean = curve(fit([sj.Smooth(("x", "z"))]), 0, points).mean(axis=0).reshape(19, 19)
    along_x, along_z = (np.std(np.diff(mean, 2, axis=axis)) for axis in (0, 1))
    assert along_x > 4 * along_z


def test_a_surface_does_not_depend_on_units_or_order():
    moved = X.assign(x=1e9 + 1e3 * x, z=-z / 1e3)
    first, second = fit([sj.Smooth(("x", "z"), k=(8, 5))]), fit([sj.Smooth((1, 0), (5, 8))], moved)
    np.testing.assert_allclose(second.edf, first.edf, rtol=1e-4)


def test_terms_that_share_a_variable_add_up_to_the_prediction():
    surfaces = [sj.Smooth(("x", "z")), sj.Smooth(("w", "z"), k=4, period=(1, None))]
    found = fit([*surfaces, "x"])
    parts = [curve(found, n, X[each]) for n, each in enumerate([["x", "z"], ["w", "z"], "x"])]
    np.testing.assert_allclose(sum(parts), location(found), atol=1e-9)
    np.testing.assert_allclose(np.mean(parts, axis=2), 0, atol=1e-9)
    # Without a curve in x alone, the surface is flat in x once z is averaged over.
    along_x = [curve(found, 0, np.c_[np.full(ROWS, at), z]).mean(axis=1) for at in (0.25, 0.75)]
    np.testing.assert_allclose(*along_x, atol=1e-9)


def test_a_varying_coefficient_multiplies_its_column_in_any_units():
    found = fit([sj.Smooth("x", by="z")], linear=["z"])
    slope = found.theta + curve(found, 0, x)
    np.testing.assert_allclose(centered(slope * z), location(found), atol=1e-9)
    other = fit([sj.Smooth("x", by="z")], X.assign(z=1000 * z), linear=["z"])
    np.testing.assert_allclose(1000 * curve(other, 0, x), curve(found, 0, x), atol=1e-6)


def test_departures_sum_to_zero_and_give_each_level_its_curve():
    found = fit(DEPARTURES, X[["x", "a", "b"]], linear=None)
    assert found.theta.shape == (DRAWS, 1)
    found = fit(DEPARTURES, linear=["b"])
    common, of_a, of_b = (curve(found, number, x) for number in range(3))
    np.testing.assert_allclose(of_a, -of_b, atol=1e-9)
    whole = common + np.where(a, of_a, of_b + found.theta)
    np.testing.assert_allclose(centered(whole), location(found), atol=1e-9)


@pytest.mark.parametrize(
    ("term", "at", "log_sd"),
    [
        (sj.Smooth("x", period=1), x, 0.6 * np.sin(2 * np.pi * x)),
        (sj.Smooth(("x", "z")), np.c_[x, z], 6 * (x - 0.5) * (z - 0.5)),
    ],
)
def test_the_spread_takes_them_too(term, at, log_sd):
    found = fit([], y=w + np.exp(log_sd) * NOISE, linear=["w"], spread=[term])
    error = curve(found, 0, at, spread=True).mean(axis=0) - (log_sd - log_sd.mean())
    # Each degree of freedom of a log sd has a variance of 1/(2n).
    assert np.std(error) < 3 * np.sqrt(found.spread_edf[0] / (2 * ROWS)) < np.std(log_sd)


@pytest.mark.parametrize(
    ("smooth", "message"),
    [
        ([sj.Smooth(("x", "z", "w"))], "one column or two different ones"),
        ([sj.Smooth(("x", "x"))], "two different ones"),
        ([sj.Smooth(("x", "z")), sj.Smooth(("z", "x"))], "twice"),
        ([sj.Smooth(("x", "z"), period=1)], r"period=\(24, None\)"),
        ([sj.Smooth("x", k=(5, 5))], "one for each column"),
        ([sj.Smooth("x", period=0)], "period must be one number"),
        ([sj.Smooth("a", period=1)], "'a' has one value within the period of 1"),
        (DEPARTURES[1:], "also needs that term without `by`"),
        (DEPARTURES[:2], "the same `among` for each"),
        ([sj.Smooth("x", by="w", among=["a", "b"])], "among must list `by`"),
        (["x", *(sj.Smooth("x", by=by, among=["a", "z"]) for by in "az")], "'z'.*zeros and ones"),
    ],
)
def test_bad_terms_are_named(smooth, message):
    with pytest.raises(ValueError, match=message):
        fit(smooth)


def test_a_surface_needs_points_with_two_columns():
    with pytest.raises(ValueError, match=r"shape \(len, 2\)"):
        fit([sj.Smooth(("x", "z"), k=4)]).curve(0, [0.1, 0.2])


@pytest.mark.slow
def test_a_traced_stack_agrees_with_the_host_and_flags_a_bad_level():
    smooth = [sj.Smooth((0, 1), k=4, period=(1, None)), sj.Smooth(0, k=5, by=2), sj.Smooth(2, k=4)]
    smooth += [sj.Smooth(2, k=4, by=level, among=[3, 4]) for level in (3, 4)]
    points = np.array([[0.2, 0.7], [0.9, 0.1]])

    def one(X):
        found = sj.sbam(0, X, y, smooth=smooth, num_draws=1000)
        curves = [found.curve(0, points), *(found.curve(n, points[:, 0]) for n in (1, 3))]
        return found.ok, found.edf, curves

    good = X.to_numpy()
    ok, edf, curves = jax.jit(jax.vmap(one))(np.stack([good, good * [1, 1, 1, 2, 1]]))
    _, host_edf, host_curves = one(good)
    np.testing.assert_array_equal(ok, [True, False])
    np.testing.assert_allclose(edf[0], host_edf, atol=0.05)
    for traced, host in zip(curves, host_curves, strict=True):
        gap = np.abs(traced[0].mean(axis=0) - host.mean(axis=0)) / host.std(axis=0)
        assert gap.max() < 4 * np.sqrt(2 / 1000)


def test_the_draws_of_many_departures_need_no_more_iterations_than_those_of_few(monkeypatch):
    """A draw that needs more becomes NaN. Without rescaling, 24 levels need hundreds."""
    monkeypatch.setattr(deviations, "_MAX_ITERATIONS", 20)
    rng, level = np.random.default_rng(0), np.arange(960) % 24
    frame = pd.DataFrame({"x": rng.uniform(size=960), "f": pd.Categorical(level)})
    truth = np.sin(6 * frame.x) + 0.3 * rng.normal(size=24)[level] * np.cos(4 * frame.x)
    frame["y"] = truth + 0.5 * rng.normal(size=960)
    result = sj.fit("y ~ s(x) + s(x, by=f)", frame, num_draws=DRAWS)
    lower, upper = np.quantile(result.quantile(frame, 0.5, per_draw=True), [0.025, 0.975], axis=0)
    assert np.mean((lower[0] < truth) & (truth < upper[0])) > 0.85


def test_departures_on_many_counted_rows_are_the_same_in_float32():
    terms = {"linear": ["b"], "smooth": DEPARTURES, "weights": np.full(ROWS, 100_000)}
    double = fit(**terms).theta
    single = sj.sbam(0, X, y, num_draws=DRAWS, **terms).theta
    assert single.dtype == np.float32
    assert abs(single.mean() - double.mean()) < 4 * double.std() * (2 / DRAWS) ** 0.5
    assert single.std() == pytest.approx(double.std(), rel=4 / DRAWS**0.5)

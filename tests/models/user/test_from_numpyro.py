"""A user's NumPyro model: its posterior, its methods, its file, and what is refused."""

import functools
import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import sebr_jax as sj
from benchmarks import user_models
from tests.derivatives import assert_derivatives
from tests.support import assert_mean, regression, short_chains

slow = pytest.mark.slow
X, y = regression(n=120, theta=(0.6, -0.4))
SHORT = {"num_chains": 1, "num_warmup": 150, "num_draws": 300, "progress": False}


def slopes(X):
    return X @ numpyro.sample("b", dist.Normal(0, 2.5).expand([2]))


def linear(X):
    mean = slopes(X)
    numpyro.deterministic("first", mean[0])
    return dist.Normal(mean)


def student(X):
    return dist.StudentT(numpyro.sample("df", dist.Gamma(2, 0.1)), slopes(X), jnp.exp(X[:, 1] / 4))


def given(model, X=X, y=y, draws=40, **sites):
    """A fit to made-up draws, which needs no NUTS."""
    rng = np.random.default_rng(0)
    sites = {"b": [0.6, -0.4]} | sites
    samples = {
        name: each + 0.05 * rng.normal(size=(draws, *np.shape(each)))
        for name, each in sites.items()
    }
    samples["g_cells"] = rng.normal(size=(draws, 64))
    return sj.from_numpyro(0, model, X, y, samples=samples)


@functools.cache
def linear_fit():
    return sj.from_numpyro(0, linear, X, y, num_chains=2, num_warmup=200, num_draws=2000)


def assert_like_sblm(fit, theirs):
    # The priors differ by up to 0.15 sd here, and Monte Carlo error is 0.03.
    assert (abs(fit.theta.mean(0) - theirs.theta.mean(0)) < 0.25 * theirs.theta.std(0)).all()
    np.testing.assert_allclose(fit.theta.std(0), theirs.theta.std(0), rtol=0.15)
    t = np.quantile(y, [0.3, 0.5, 0.7])
    # sblm's g is a bootstrap about an estimate, and not this posterior, which a test below checks.
    assert (abs(fit.g(t).mean(0) - theirs.g(t).mean(0)) < 0.5 * theirs.g(t).std(0)).all()
    np.testing.assert_allclose(fit.g(t).std(0), theirs.g(t).std(0), rtol=0.2)
    # Half an sd of g and the priors' part in each row's mean, times the peak of the density.
    gap = 0.5 * theirs.g(t)[:, 1].std() + 0.15 * abs(X) @ theirs.theta.std(0)
    assert (abs(fit.cdf(X, t[1]) - theirs.cdf(X, t[1])) < 0.4 * gap).all()


def test_a_linear_model_agrees_with_sblm_and_shows_its_progress(capsys):
    fit = linear_fit()
    shown = capsys.readouterr().err
    assert "Sampling: 100%" in shown
    assert shown.count("\n") == 1
    assert_like_sblm(fit, sj.sblm(0, X, y, num_draws=4000))
    np.testing.assert_allclose(fit.samples["first"], fit.samples["b"] @ X[0], atol=1e-5)
    report = fit.diagnostics
    assert (report["r_hat"] < 1.02).all()
    assert (report["ess"] > 500).all()
    # A sound fit has one in a few thousand draws, and which draw that is depends on the processor.
    assert report["num_divergences"] <= fit.num_draws / 1000


def test_its_own_draws_give_the_same_fit_back():
    fit = linear_fit()
    again = sj.from_numpyro(1, linear, X, y, samples=fit.samples)
    np.testing.assert_allclose(again.g(y), fit.g(y), atol=1e-4)
    assert again.num_chains is None
    with pytest.raises(ValueError, match="draws are of other data"):
        sj.from_numpyro(1, linear, X, y[::-1], samples=fit.samples)


@slow
@pytest.mark.parametrize("kind", ["zeros", "counts", "weights", "censored", "logistic"])
def test_it_agrees_with_sblm_on_each_kind_of_response(kind):
    end, noise = np.exp(np.random.default_rng(1).normal(0.5, size=len(y))), {}
    data = {
        "zeros": {"y": np.where(y > np.quantile(y, 0.25), y, 0)},
        "counts": {"y": np.floor(2 * y), "y_type": "count"},
        "weights": {
            "y": np.where(np.arange(len(y)) % 3, y, np.nan),
            "weights": np.arange(len(y)) % 3,
        },
        "censored": {"y": np.minimum(y, end), "upper": np.where(y < end, y, np.inf)},
        "logistic": {"y": y},
    }[kind]
    model = linear
    if kind == "logistic":
        model, noise = lambda X: dist.Logistic(slopes(X)), {"noise": "logistic"}
    fit = sj.from_numpyro(0, model, X, **data, **SHORT | {"num_draws": 3000})
    assert_like_sblm(fit, sj.sblm(0, X, **data, **noise, num_draws=4000))


@slow
def test_rows_seen_only_between_visits_mix_and_agree_with_sblm():
    rows = user_models.visits(np.random.default_rng(2))
    lower, upper = rows.limits(rows.to_y(rows.z))
    options = SHORT | {"num_draws": 2000, "target_accept_prob": 0.9}
    ours = sj.from_numpyro(0, linear, rows.X, lower, upper=upper, **options).theta
    theirs = sj.sblm(0, rows.X, lower, upper=upper).theta
    assert (abs(ours.mean(0) - theirs.mean(0)) < 0.25 * theirs.std(0)).all()
    np.testing.assert_allclose(ours.std(0), theirs.std(0), rtol=0.15)


@slow
def test_the_posterior_is_that_of_draws_from_the_prior_that_fall_in_order():
    x, rng = np.array([-1.0, 0.5, -0.3, 1.0, 0.2]), np.random.default_rng(0)
    slope = rng.normal(size=2_000_000)
    z = slope[:, None] * x + rng.normal(size=(len(slope), 5))
    exact = np.c_[slope, z[:, 0], z[:, -1]][(np.diff(z) > 0).all(axis=1)]
    options = SHORT | {"num_draws": 8000, "target_accept_prob": 0.95, "y_type": "continuous"}
    fit = sj.from_numpyro(0, lambda x: dist.Normal(free("b") * x), x, np.arange(5.0), **options)
    found = np.c_[fit.samples["b"], fit.g([0.0, 4.0])]
    # Four standard errors, with 2,000 effective draws.
    np.testing.assert_allclose(found.mean(axis=0), exact.mean(axis=0), atol=4 * 0.7 / 2000**0.5)
    np.testing.assert_allclose(found.std(axis=0), exact.std(axis=0), rtol=4 / 4000**0.5)


@slow
def test_a_fixed_bound_of_z_is_no_wall():
    def model(X):
        return dist.TruncatedNormal(slopes(X), 1.0, low=-2.0)

    fit = sj.from_numpyro(0, model, X, y, **SHORT, target_accept_prob=0.9)
    assert fit.diagnostics["num_divergences"] == 0
    assert -2 < fit.g(y).min() < -1.9


def gamma(X):
    return dist.Gamma(numpyro.sample("shape", dist.LogNormal()), jnp.exp(-slopes(X)))


LAWS = {
    "student": (
        student,
        {"df": 4.0},
        lambda s, X: stats.t(s["df"][:, None], s["b"] @ X.T, np.exp(X[:, 1] / 4)),
    ),
    "gamma": (
        gamma,
        {"shape": 2.0},
        lambda s, X: stats.gamma(s["shape"][:, None], scale=np.exp(s["b"] @ X.T)),
    ),
}


@slow
@pytest.mark.parametrize("name", LAWS)
def test_predictions_follow_each_draws_own_law_and_g(name):
    model, sites, scipy_law = LAWS[name]
    fit, new, t = given(model, **sites), X[:6], y[:6]
    law = scipy_law(jax.tree.map(np.asarray, fit.samples), new)
    np.testing.assert_allclose(fit.cdf(new, t, per_draw=True), law.cdf(fit.g(t)), atol=2e-4)
    np.testing.assert_allclose(fit.g_inv(fit.g(t)), np.tile(t, (40, 1)), rtol=1e-3)
    np.testing.assert_allclose(fit.cdf(new, fit.quantile(new, 0.8)[0]), 0.8, atol=1e-3)
    assert_mean(np.ravel(law.cdf(each_g(fit, fit.predict(0, new)))), 0.5)


def each_g(fit, draws):
    """Each draw's g at its own values."""
    g = np.asarray(fit.g(np.ravel(draws))).reshape(len(draws), *draws.shape)
    return g[np.arange(len(draws)), np.arange(len(draws))]


@slow
@pytest.mark.parametrize("name", LAWS)
def test_the_density_and_the_mean_are_those_of_the_cdf(name):
    model, sites, _ = LAWS[name]
    bounded = stats.norm.cdf(np.log(y))
    fit = sj.from_numpyro(
        0, model, X, bounded, samples=given(model, **sites).samples, support=(0, 1)
    )
    t = np.linspace(0, 1, 2001)[1:-1]
    rows = np.tile(X[0], (len(t), 1))
    cdf = np.asarray(fit.cdf(rows, t), float)
    mass = np.cumsum(np.exp(fit.log_prob(rows, t))) / 2000
    np.testing.assert_allclose((mass - mass[100])[100:-100], (cdf - cdf[100])[100:-100], atol=3e-3)
    assert fit.mean(X[:1])[0] == pytest.approx((1 - cdf).mean(), abs=2e-3)
    assert fit.mean(X[:1], per_draw=True).mean() == pytest.approx((1 - cdf).mean(), abs=2e-3)


@slow
@pytest.mark.usefixtures("x64")
def test_its_methods_have_derivatives_and_export():
    fit = given(student, df=4.0)

    def methods(at):
        return {"cdf": fit.cdf(*at), "interval": fit.interval(at[0]), "g": fit.g(at[1])}

    assert_derivatives(methods, (X[:3], y[:3] + 0.01), rtol=2e-3)
    rows = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("m"), 2), float)
    stored = jax.export.export(jax.jit(fit.interval))(rows).serialize()
    np.testing.assert_allclose(
        jax.export.deserialize(stored).call(X[:5]), fit.interval(X[:5]), 1e-5
    )


def test_a_file_needs_the_model_that_was_fitted(tmp_path):
    fit, path = given(student, df=4.0), tmp_path / "fit"
    sj.save(fit, path)
    loaded = sj.load(path, model=student)
    np.testing.assert_array_equal(
        loaded.cdf(X[:6], y[:6], per_draw=True), fit.cdf(X[:6], y[:6], per_draw=True)
    )
    np.testing.assert_array_equal(loaded.samples["df"], fit.samples["df"])
    with pytest.raises(ValueError, match="a file holds no code"):
        sj.load(path)

    def other(X):
        return dist.StudentT(numpyro.sample("df", dist.Gamma(2, 0.1)), slopes(X))

    def in_one_row(X):
        law = student(X)
        return dist.StudentT(law.df, law.loc + (X[:, 0] == one_value), law.scale)

    one_value = np.float32(X[3, 0])
    for model in (linear, other, in_one_row):
        with pytest.raises(ValueError, match="not the function that was fitted"):
            sj.load(path, model=model)
    sj.save(sj.sblm(0, X, y, num_draws=5), path)
    with pytest.raises(ValueError, match="takes no model"):
        sj.load(path, model=student)


def grouped(X):
    effects = numpyro.sample("effects", dist.Normal().expand([4]))
    return dist.Normal(slopes(X["x"]) + effects[X["group"]])


COLUMNS = {"x": X, "group": np.arange(len(y)) % 4}


def test_a_dict_keeps_its_integers_and_an_unknown_group_is_refused():
    fit = given(grouped, COLUMNS, effects=[0.0, 1, 2, 3])
    mean = fit.samples["b"] @ X[:4].T + fit.samples["effects"]
    new = {"group": [0, 1, 2, 3], "x": X[:4], "unused": None}
    np.testing.assert_allclose(
        fit.cdf(new, 1.0, per_draw=True), stats.norm.cdf(fit.g([1.0]) - mean), atol=1e-4
    )
    for bad, message in (
        ([0, 1, 2, 4], "outside an array"),
        ([0, 1, 2, 2.5], "must be whole"),
        ([0, 1, 2, -1], "-1 in row 3"),
    ):
        with pytest.raises(ValueError, match=message):
            fit.mean(new | {"group": bad})
    with pytest.raises(ValueError, match="X_new lacks 'group'"):
        fit.mean({"x": X})
    with pytest.raises(ValueError, match="outside an array"):
        sj.numpyro_model(grouped, COLUMNS | {"group": COLUMNS["group"] + 1}, y)


@slow
def test_every_plot_of_arrays_is_drawn():
    fit = given(grouped, COLUMNS, effects=[0.0, 1, 2, 3])
    for plot in (
        sj.plots.predictions,
        sj.plots.ecdf,
        sj.plots.pit,
        sj.plots.check,
        sj.plots.survival,
    ):
        plot(fit, COLUMNS, y)
    assert sj.plots.curve(fit, COLUMNS, y, column="x[1]").get_xlabel() == "x[1]"
    assert sj.plots.transformation(fit, y).lines
    labels = [each.get_text() for each in sj.plots.coefficients(fit).get_yticklabels()]
    assert labels == ["b[0]", "b[1]", *(f"effects[{j}]" for j in range(4))]
    plt.close("all")


@slow
def test_the_columns_of_a_frame_are_matched_by_name():
    frame = pd.DataFrame(X, columns=["a", "b"])
    fit = given(linear, frame)
    np.testing.assert_array_equal(fit.cdf(frame[["b", "a"]], 1.0), fit.cdf(X, 1.0))


@slow
@pytest.mark.parametrize(
    ("model", "sites"),
    [
        (lambda X: dist.Normal(slopes(X - X.mean(axis=0))), {}),
        (
            lambda X: dist.Normal(
                slopes(X) + numpyro.sample("own", dist.Normal().expand([len(X)]))
            ),
            {"own": np.zeros(len(y))},
        ),
    ],
    ids=["centres X", "a site for each row"],
)
def test_a_model_that_mixes_rows_is_fitted_but_does_not_predict(model, sites):
    fit = given(model, **sites)
    assert np.isfinite(fit.g(y)).all()
    with pytest.raises(ValueError, match="depends on the other rows"):
        fit.interval(X)


@slow
def test_a_changed_variable_is_not_hidden_by_the_compiled_program():
    def model(X):
        return dist.Normal(scale * slopes(X))

    scale = 1.0
    fit = given(model)
    before = np.ptp(fit.g(y).mean(axis=0))
    scale = 3.0
    with pytest.raises(ValueError, match="has changed since the fit"):
        fit.cdf(X, 1.0)
    assert np.ptp(given(model).g(y).mean(axis=0)) > 1.5 * before


def free(name, law=None):
    return numpyro.sample(name, law or dist.Normal())


@pytest.mark.parametrize(
    ("model", "sites", "expected"),
    [
        (
            lambda X: dist.Normal(free("a") + slopes(X), free("s")),
            {"a": 0, "s": 1},
            ["'a' shifts", "'s' stretches"],
        ),
        pytest.param(lambda X: dist.Normal(X[:, 0], free("s")), {"s": 1}, [], marks=slow),
        pytest.param(
            lambda X: dist.Normal(slopes(X), jnp.exp(free("a") + free("d") * X[:, 0])),
            {"a": 0, "d": 0.2},
            ["'a' stretches"],
            marks=slow,
        ),
    ],
    ids=["both", "a known slope sets the scale", "the constant of a log scale"],
)
def test_a_free_intercept_or_scale_is_named(model, sites, expected):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        given(model, **sites)
    assert [" ".join(str(each.message).split()[:2]) for each in caught] == expected


@slow
def test_poor_chains_and_divergences_warn():
    with pytest.warns(sj.FitWarning) as caught:
        sj.from_numpyro(0, linear, X, y, num_chains=2, num_warmup=0, num_draws=40, progress=False)
    messages = " ".join(str(each.message) for each in caught)
    assert "followed a divergence" in messages
    assert "have not mixed well" in messages


def observed(X):
    law = dist.Normal(slopes(X))
    numpyro.sample("y", law, obs=y)
    return law


def test_a_column_that_float32_cannot_resolve_is_refused():
    with pytest.raises(ValueError, match="Column 1 of X varies too little"):
        sj.from_numpyro(0, linear, np.c_[X[:, 0], 1.7e9 + np.arange(len(y))], y)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (lambda X: dist.Poisson(jnp.exp(slopes(X))), {}, "Poisson is discrete"),
        (lambda X: dist.Normal(slopes(X)[:, None]), {}, r"batch shape \(120,\).*\(120, 1\)"),
        (lambda X: dist.Normal(slopes(X)).to_event(1), {}, r"event shape \(120,\)"),
        (lambda X: dist.VonMises(slopes(X), 1.0), {}, "VonMises has none"),
        (lambda X: numpyro.sample("y", dist.Normal(slopes(X))), {}, "must return the law"),
        (lambda X: dist.Normal(slopes(np.log(X))), {}, "needs the values of X"),
        (lambda X: dist.Normal(X[:, 0] * free("k", dist.Bernoulli(0.5))), {}, "discrete site 'k'"),
        (lambda X: dist.Normal(X[:, 0] * numpyro.param("w", 1.0)), {}, "param site 'w'"),
        (lambda X: dist.Normal(X[:, 0] * free("g_cells")), {}, "rename it"),
        (X, {}, "must be a function"),
        (observed, {}, "would count twice"),
        (linear, {"cluster": y}, "takes no clusters"),
        (linear, {"num_samples": 5}, "no option 'num_samples'"),
        (linear, {"target_accept_prob": 1.5}, "target_accept_prob"),
        (linear, {"samples": {"b": np.zeros((5, 2))}}, "lacks 'g_cells'"),
        (linear, {"samples": {"b": np.zeros((4, 2)), "g_cells": np.zeros((5, 32))}}, r"\(5, 2\)"),
        (linear, {"samples": {"b": np.zeros((5, 2)), "g_cells": np.zeros((5, 8))}}, "the same y"),
    ],
)
def test_what_cannot_be_fitted_is_refused(model, options, message):
    with pytest.raises(ValueError, match=message):
        sj.from_numpyro(0, model, X, y, **options)


def test_a_formula_cannot_name_it():
    with pytest.raises(ValueError, match="from_numpyro"):
        sj.fit("y ~ x", {"y": y, "x": X[:, 0]}, model="from_numpyro")


@slow
@short_chains
def test_a_stack_flags_its_bad_data_set_and_a_study_runs():
    def trial(key, spoil):
        fit = sj.from_numpyro(key, linear, jnp.asarray(X).at[0, 0].add(spoil), y, **SHORT)
        return {"ok": fit.ok, "slope": fit.samples["b"][:, 0].mean(), "cdf": fit.cdf(X[:1], 1.0)[0]}

    found = jax.jit(jax.vmap(trial))(np.arange(2), np.array([0, np.nan]))
    assert found["ok"].tolist() == [True, False]
    assert np.isnan([found["slope"][1], found["cdf"][1]]).all()
    rows = sj.run_study(trial, [{"spoil": 0.0}], num_replicates=2, progress=False)
    draws = linear_fit().theta[:, 0]
    # Four standard errors of a mean of 150 effective draws.
    np.testing.assert_allclose(
        [found["slope"][0], *rows["slope"]], draws.mean(), atol=draws.std() / 3
    )


@slow
def test_it_lowers_for_cuda_under_strict_promotion():
    program = jax.jit(lambda X, y: sj.from_numpyro(0, student, X, y, num_draws=8).predict(0, X))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        text = jax.export.export(program, platforms=["cuda"])(X, y).mlir_module()
    assert "callback" not in text
    assert all(
        "HIGHEST" in line
        for line in text.splitlines()
        if "dot_general" in line and "stablehlo" in line
    )


@slow
def test_a_network_trained_by_svi_covers_new_rows():
    assert 0.87 < user_models.network_coverage(0) < 0.93

"""The effect of a fit to arrays is that of a `Result`, concrete or traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sebr_jax as sj
from sebr_jax.posterior.correction import gamma
from tests.support import assert_mean, slow_unless, traced

N = 120
rng = np.random.default_rng(0)
X = np.c_[np.arange(N) % 2, rng.lognormal(0, 0.5, N), rng.integers(2, size=N)]
y = np.maximum(np.exp((X @ [0.6, 0.5, 0] + rng.normal(size=N)) / 2) - 1, 0)
FRAME = pd.DataFrame(X, columns=["arm", "dose", "sex"]).assign(y=y)
COUNTS, LABELS = np.resize([1.0, 2, 0, 1, 3], N), np.arange(N) // 4
CASES = {
    "a mean": ({}, {"column": "arm"}),
    "a number": ({}, {"column": "dose", "ratio": True}),
    "a rare chance": ({}, {"column": "arm", "of": ("above", float(np.sort(y)[-6]))}),
    "weights": ({"weights": COUNTS}, {"column": "arm", "of": ("restricted_mean", 1.5)}),
    "a survey": ({"sampling_weights": COUNTS}, {"column": "dose", "values": (0.5, 2)}),
    "clusters": ({"cluster": LABELS}, {"column": "arm", "level": 0.8}),
    "a median": ({}, {"column": "arm", "of": "median"}),
    "the model's own": ({"noise": "logistic"}, {"column": "dose", "robust": False}),
    "a smooth term": ({"formula": "y ~ arm + s(dose) + sex"}, {"column": "dose"}),
}


def ends(effect):
    return np.array([effect.estimate, effect.lower, effect.upper])


def case(name):
    options, arguments = CASES[name]
    result = sj.fit(frame=FRAME, num_draws=300, **({"formula": "y ~ arm + dose + sex"} | options))
    rows = {key: each for key, each in options.items() if key not in ("noise", "formula")}
    return result, rows, arguments


@pytest.mark.parametrize("name", CASES)
def test_it_is_the_effect_of_a_result(name, x64):
    result, rows, arguments = case(name)
    table = result.effect(**arguments)
    found = result.posterior.effect(FRAME[list(result.posterior._names)], y, **rows, **arguments)
    expected = table.to_numpy()[0]
    assert found.corrected == (table.columns.name == "corrected")
    assert found.estimate == pytest.approx(expected[0], rel=1e-4)
    # The two bootstraps have other random numbers, so their ends agree as two samples' quantiles do.
    tail = (1 - arguments.get("level", 0.95)) / 2
    beyond = np.mean(found.draws < expected[1]), np.mean(found.draws > expected[2])
    np.testing.assert_allclose(beyond, tail, atol=4 * (2 * tail / 4000) ** 0.5)
    method = "linear" if np.isfinite(found.draws).all() else "nearest"
    own = np.quantile(found.draws, [tail, 1 - tail], method=method)
    np.testing.assert_allclose(own, ends(found)[1:])


@pytest.mark.parametrize("name", slow_unless(CASES, ["a rare chance"]))
def test_it_is_the_same_under_a_trace(name, x64):
    result, rows, arguments = case(name)
    fit = result.posterior
    matrix = FRAME[list(fit._names)].to_numpy()

    def effect(fit, X, y, rows):
        return fit.effect(X, y, **rows, **arguments)

    expected = ends(effect(fit, matrix, y, rows))
    # Absent rows are kept under a trace, but the largest residuals still get the same weights.
    np.testing.assert_allclose(ends(jax.jit(effect)(fit, matrix, y, rows)), expected, atol=2e-3)


@pytest.mark.slow
def test_it_is_traced_in_one_precision_after_the_other():
    found = []
    for wide in (True, False):
        with jax.enable_x64(wide):
            fit = sj.sblm(0, X, y, num_draws=200)
            found.append(jax.jit(lambda fit: fit.effect(X.copy(), y.copy(), 0))(fit).estimate)
    np.testing.assert_allclose(*found, rtol=0.02)


@pytest.mark.slow
def test_a_vectorized_study_of_a_wrong_model_covers_the_truth():
    """The treatment changes only the spread of log y, which no shift of the latent scale describes."""

    def trial(key, spread):
        x, noise = jax.random.normal(key, (2, 200))
        X = jnp.c_[jnp.arange(200) % 2, x]
        y = jnp.exp(0.3 * x + 0.3 * noise * jnp.where(X[:, 0], spread, 1))
        fit = sj.sblm(key, X, y, num_draws=50)
        found = fit.effect(X, y, 0)
        truth = jnp.exp(0.045) * (jnp.exp(0.045 * spread**2) - jnp.exp(0.045))
        return {
            "error": found.estimate - truth,
            "covers": (found.lower < truth) & (truth < found.upper),
        }

    rows = sj.run_study(trial, [{"spread": 2.5}], num_replicates=400, traced=True, progress=False)
    assert_mean(rows["error"], 0)
    assert_mean(rows["covers"], 0.95)


@pytest.mark.parametrize("shape", [0.03, 0.5, 1, 7.3, 5e3, 1e7])
def test_traced_gamma_quantiles_are_scipys(shape, x64):
    expected = stats.gamma.ppf(stats.logistic.cdf(gamma.GRID), shape)
    found = traced(gamma.quantiles, np.float64(shape))
    np.testing.assert_allclose(found, expected, rtol=0, atol=0.02 * max(shape, 0.5) ** 0.5)


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({}, {"column": 3}, "no column of X"),
        ({}, {"values": (1, 1)}, "two distinct"),
        ({}, {"of": "mode"}, "of must be"),
        ({}, {"of": "median", "robust": True}, "no correction here for a quantile"),
        ({}, {"of": ("above", 1e3)}, "same outcome"),
        ({}, {"y": None}, "y=None"),
        ({}, {"y": y[1:]}, "same length"),
        ({}, {"X": X[:, :2]}, "fitted to 3"),
        ({"cluster": LABELS}, {}, "pass the same cluster="),
        ({"upper": np.where(y > 2, np.inf, y)}, {}, "a censored response"),
    ],
)
def test_what_has_no_answer_is_refused_by_name(options, arguments, message):
    fit = sj.sblm(0, X, y, num_draws=20, **options)
    with pytest.raises(ValueError, match=message):
        fit.effect(**({"X": X, "y": y, "column": 0} | arguments))


def test_a_fit_with_groups_gives_only_the_models_own_answer():
    matrix = np.c_[X, LABELS]
    fit = sj.sbam(0, matrix, y, groups=[3], num_draws=50)
    with pytest.raises(ValueError, match="a fit with groups"):
        fit.effect(matrix, y, 0)
    means = [fit.mean(np.c_[np.full(N, v), matrix[:, 1:]], per_draw=True).mean(1) for v in (0, 1)]
    found = fit.effect(matrix, None, 0, robust=False)
    np.testing.assert_allclose(found.draws, means[1] - means[0], atol=1e-5)

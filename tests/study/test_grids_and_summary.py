"""Shared keys, traced settings, arrays as results, and the summary of a study."""

import json

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sebr_jax as sj
from tests.study.test_runner import assert_same

GRID = [{"n": n, "shift": shift} for n in (4, 16) for shift in (0, 0.5, 1.0)]
COUNT = 4000


def run(trial, settings=GRID, num_replicates=7, **options):
    return sj.run_study(trial, settings, 1, num_replicates, progress=False, **options)


def sample_mean(key, n, shift):
    mean = shift + jax.random.normal(key, (n,)).mean()
    return {"mean": mean, "se": n**-0.5, "p": jax.scipy.stats.chi2.sf(n * mean**2, 1)}


@pytest.mark.parametrize("vectorize", [True, False])
def test_settings_that_share_keys_see_the_same_noise(vectorize):
    rows = run(sample_mean, share_keys="shift", vectorize=vectorize)
    noise = (rows["mean"] - rows["shift"]).reshape(2, 3, 7)
    np.testing.assert_allclose(noise, noise[:, :1].repeat(3, 1), atol=1e-6)
    first = run(lambda key, **_: {"u": jax.random.uniform(key)}, share_keys=True)["u"]
    assert len(set(first)) == 7


@pytest.mark.parametrize("batch_size", [None, 1, 5])
def test_a_traced_grid_has_the_same_rows_from_one_program_for_each_shape(batch_size):
    traces = []

    def trial(key, n, shift):
        traces.append(n)
        return sample_mean(key, n, shift)

    assert_same(run(trial, traced=["shift"], batch_size=batch_size), run(sample_mean))
    assert traces == [4, 16]


def test_traced_tuples_and_flags_keep_their_values():
    settings = [{"b": (1, 2.5), "on": True}, {"b": (0, 3), "on": False}, {"b": (1,), "on": True}]
    rows = run(lambda key, b, on: {"sum": jnp.where(on, b.sum(), -b[-1])}, settings, 1, traced=True)
    assert rows["sum"].tolist() == [3.5, -3, 1]


def test_a_folder_resumes_traced_or_not_but_not_with_other_keys(tmp_path):
    run(sample_mean, num_replicates=3, out=tmp_path, share_keys="shift")
    rows = run(sample_mean, out=tmp_path, share_keys=["shift"], traced="shift", batch_size=5)
    assert_same(rows, run(sample_mean, share_keys="shift"))
    assert_same(sj.load_study(tmp_path), rows)
    with pytest.raises(ValueError, match="not the same share_keys"):
        run(sample_mean, out=tmp_path)
    # An earlier release knows no shared keys, and must find another seed here.
    assert json.loads((tmp_path / "study.json").read_text())["seed"] != [0, 1]


def test_a_failure_in_a_grid_stays_in_its_rows():
    with pytest.warns(sj.FitWarning, match="14 of 42"):
        rows = run(lambda key, n, shift: {"root": jnp.sqrt(shift - 0.1)}, traced="shift")
    np.testing.assert_array_equal(rows["ok"], rows["shift"] > 0)


@pytest.mark.parametrize("vectorize", [True, False])
def test_an_array_has_a_column_for_each_element_and_is_stacked_by_name(vectorize, tmp_path):
    def trial(key, p):
        u = jax.random.uniform(key)
        return {"b": u + jnp.arange(p), "cov": u * jnp.eye(2), "pair": [u, -u], "ok": jnp.ones(2)}

    rows = run(trial, [{"p": 2}, {"p": 12}], 3, out=tmp_path, vectorize=vectorize)
    assert list(pd.DataFrame(rows))[2:14] == [f"b[{j}]" for j in range(12)]
    assert rows["ok"].all() and rows["cov"].shape == (6, 2, 2)
    expected = np.where(
        np.arange(12) < rows["p"][:, None], rows["pair"][:, :1] + np.arange(12), np.nan
    )
    np.testing.assert_allclose(sj.load_study(tmp_path)["b"], expected, rtol=1e-6)
    with pytest.raises(KeyError):
        rows["c"]


def test_a_nan_in_an_array_is_named():
    with pytest.warns(sj.FitWarning, match=r"b\[1\] is NaN"):
        run(lambda key: {"b": jnp.array([0, np.nan])}, [{}])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"traced": "n"}, r"\['n'\] are traced"),
        (
            {"traced": "shift", "trial": lambda key, n, shift: {"x": 1 if shift else 0}},
            "are traced",
        ),
        ({"traced": True, "settings": [{"n": 4, "shift": "none"}]}, "cannot be traced"),
        ({"traced": True, "settings": [{"n": 2**40, "shift": 0}]}, "cannot be traced"),
        ({"share_keys": ["method"]}, "share_keys names 'method'"),
        ({"trial": lambda key, **_: {"b": jnp.ones(2), "b[0]": 1}}, "beside the array"),
    ],
)
def test_malformed_grids_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        run(**({"trial": sample_mean} | options))


@pytest.fixture(scope="module")
def rows():
    return run(sample_mean, num_replicates=COUNT, traced="shift", share_keys="shift")


def test_each_measure_and_its_error_match_normal_theory(rows):
    table = sj.summarize_study(rows, "mean", truth="shift", sd="se")
    n, shift = (table.index.get_level_values(each).to_numpy(float) for each in ("n", "shift"))
    se, z = n**-0.5, stats.norm.ppf(0.975)
    power = stats.norm.sf(z - shift / se) + stats.norm.sf(z + shift / se)
    known = {
        "bias": (0, se),
        "empirical_se": (se, se / 2**0.5),
        "rmse": (se, se / 2**0.5),
        "model_se": (se, 0),
        "coverage": (0.95, (0.95 * 0.05) ** 0.5),
        "width": (2 * z * se, 0),
        "power": (power, (power * (1 - power)) ** 0.5),
    }
    for name, (value, spread) in known.items():
        np.testing.assert_array_less(abs(table[name] - value), 4 * spread / COUNT**0.5 + 1e-6)
        # The error of a chance of 0.02 is itself uncertain by 6%.
        np.testing.assert_allclose(table[f"{name}_mcse"], spread / COUNT**0.5, 0.2, 1e-8)
    assert table["replicates"].eq(COUNT).all() and not table["failures"].any()
    by_test = sj.summarize_study(pd.DataFrame(rows), p_value="p")
    np.testing.assert_allclose(by_test["power"], table["power"], atol=1 / COUNT)


def test_paired_differences_are_over_the_replicates_that_both_settings_have(rows):
    frame = pd.DataFrame(rows)
    frame.loc[(frame["shift"] == 0) & (frame["replicate"] < 10), "ok"] = False
    table = sj.summarize_study(frame, "mean", truth=0, p_value="p", versus={"shift": 0})
    assert table.index.tolist() == [(4, 0.5), (4, 1), (16, 0.5), (16, 1)]
    assert table["failures"].eq(10).all()
    np.testing.assert_allclose(table[["bias", "bias_mcse"]], [[0.5, 0], [1, 0]] * 2, atol=1e-6)
    rejects = (rows["p"] < 0.05).reshape(6, COUNT)[:2, 10:].astype(float)
    expected = np.diff(rejects, axis=0).mean(), stats.sem(rejects[1] - rejects[0])
    np.testing.assert_allclose(table.iloc[0][["power", "power_mcse"]], expected)


def test_an_array_is_summarized_by_element():
    def trial(key, b):
        return {"slopes": jnp.array(b) + 0.25, "low": jnp.array(b) - 1, "high": jnp.array(b) + 1}

    rows = run(trial, [{"b": (0.0, 5.0)}, {"b": (2.0,)}])
    table = sj.summarize_study(rows, "slopes", truth="b", lower="low", upper="high")
    assert table.index.get_level_values("element").tolist() == ["0", "1", "0"]
    assert table[["bias", "coverage", "power"]].to_numpy().tolist() == [
        [0.25, 1, 0],
        [0.25, 1, 1],
        [0.25, 1, 1],
    ]
    assert sj.summarize_study(rows, "slopes", truth=[0, 5])["bias"].tolist() == [0.25, 0.25, 2.25]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimate": "means"}, "Did you mean 'mean'"),
        ({"estimate": None}, "Name a result"),
        ({"lower": "mean"}, "two ends"),
        ({"truth": [0, 1]}, "same shape"),
        ({"versus": {"shift": 7}}, "no setting"),
        ({"sd": "mean"}, "sd is negative"),
        ({"p_value": "mean"}, "outside 0 to 1"),
        ({"lower": "n", "upper": "shift"}, "lower is above upper"),
        ({"versus": "shift"}, "versus must be a dict"),
    ],
)
def test_a_bad_summary_is_refused(rows, options, message):
    with pytest.raises(ValueError, match=message):
        sj.summarize_study(rows, **({"estimate": "mean"} | options))


def test_an_infinite_estimate_is_a_failure_and_repeated_replicates_are_refused(rows):
    frame = pd.DataFrame(rows)
    frame.loc[0, "mean"] = np.inf
    assert sj.summarize_study(frame, "mean")["failures"].tolist() == [1, 0, 0, 0, 0, 0]
    with pytest.raises(ValueError, match="stands twice"):
        sj.summarize_study(frame.drop(columns="shift"), "mean")


def test_the_plot_draws_the_table(rows):
    table = sj.summarize_study(rows, "mean", truth="shift", sd="se")
    ax = sj.plots.study(table, "power", x="shift")
    assert [each.get_label() for each in ax.lines] == ["n = 4", "n = 16"]
    np.testing.assert_allclose(ax.lines[1].get_ydata(), table.loc[16, "power"])
    axes = sj.plots.study(table, ["bias", "coverage"])
    np.testing.assert_allclose(axes[1].lines[0].get_xdata(), table["coverage"])
    assert axes[1].lines[1].get_xdata()[0] == 0.95
    plt.close("all")

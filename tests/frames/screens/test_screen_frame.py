"""`screen_frame` gives what `screen` gives on the matching matrices."""

from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars
import pytest
from scipy import sparse

import sebr_jax as sj
from tests.screening.test_screen import SEARCH, M, N, X, Y, screen

LABELS, GENES = [f"s{i}" for i in range(N)], [f"gene-{j}" for j in range(M)]
SAMPLES = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "arm": np.where(X[:, 2], "t", "c")}, LABELS)
RESPONSES = pd.DataFrame(Y, LABELS, GENES)


def run(formula="~ a + b + arm", responses=RESPONSES, samples=SAMPLES, **options):
    usual = {"test": "arm", "noise": "logistic", "progress": False}
    return sj.screen_frame(formula, responses, samples, **(usual | options))


def assert_table(result, expected):
    table = result.table
    assert table["p_value"].dropna().is_monotonic_increasing
    for name in table.columns.drop("failure"):
        found = table[name].loc[result._names]
        np.testing.assert_allclose(found, getattr(expected, name), SEARCH, SEARCH, err_msg=name)


def annotated():
    """What a screen reads of an AnnData. That package would hold pandas back, so it is not required."""
    names = {"obs_names": SAMPLES.index, "var_names": RESPONSES.columns}
    return SimpleNamespace(X=sparse.csr_matrix(Y), obs=SAMPLES, **names)


@pytest.mark.parametrize(
    "tables",
    [
        lambda: (RESPONSES, SAMPLES),
        lambda: (RESPONSES.sample(frac=1, random_state=0), SAMPLES.iloc[::-1]),
        lambda: (annotated(), None),
        lambda: (annotated(), SAMPLES.iloc[::-1]),
        lambda: (polars.from_pandas(RESPONSES), polars.from_pandas(SAMPLES)),
        lambda: (Y, SAMPLES),
    ],
    ids=["frames", "shuffled", "AnnData", "AnnData and a frame", "Polars", "an array"],
)
def test_rows_are_matched_and_the_table_is_sorted(tables):
    assert_table(run("arm + a + b", *tables()), screen())


def test_an_anndata_on_disk_is_read_in_place(tmp_path):
    anndata = pytest.importorskip("anndata")
    table = anndata.AnnData(sparse.csr_matrix(Y), SAMPLES, pd.DataFrame(index=GENES))
    assert_table(run(responses=table, samples=None), screen())
    with anndata.settings.override(allow_write_nullable_strings=True):
        table.write_h5ad(tmp_path / "table.h5ad")
    assert_table(
        run(responses=anndata.read_h5ad(tmp_path / "table.h5ad", "r"), samples=None), screen()
    )


def test_samples_that_lack_a_row_or_a_value_are_dropped_with_a_warning():
    weights = np.resize([1, 2, 1, 0], N)
    samples = SAMPLES.assign(w=weights, b=SAMPLES["b"].mask(np.arange(N) == 5)).iloc[:0:-1]
    with pytest.warns(sj.FitWarning) as caught:
        result = run("~ .", samples=samples, weights="w", keep_separated=True)
    assert ["whose labels samples lacks" in str(each.message) for each in caught] == [True, False]
    assert_table(
        result, screen(weights=weights * ~np.isin(np.arange(N), [0, 5]), keep_separated=True)
    )


def test_separated_responses_come_last_with_a_warning():
    responses = RESPONSES.assign(switch=X[:, 2], nothing=0)
    with pytest.warns(sj.FitWarning, match="1 responses, such as 'switch', are separated"):
        result = run(responses=responses)
    assert result.table["failure"][-3:].tolist() == ["", "separated", "constant"]
    assert "1 separated" in repr(result)
    assert run(responses=responses, keep_separated=True).table.index[0] == "switch"


def test_one_call_gives_the_full_fit_with_the_same_options():
    limits, weights = pd.Series(0.5, GENES), np.resize([1, 2], N)
    result = run(responses=RESPONSES.iloc[::-1], weights=weights, detection_limit=limits)
    row, full = result.table.iloc[0], result.fit(result.table.index[0], num_draws=4000)
    slope = full.summary().loc["arm[T.t]"]
    assert full.formula.startswith("Between") and full.num_rows == N
    assert abs(slope["mean"] - row["estimate"]) < 0.2 * row["sd"]
    assert slope["sd"] == pytest.approx(row["sd"], rel=0.1)
    with pytest.raises(ValueError, match="Did you mean 'gene-7'"):
        result.fit("Gene-7")


def test_a_series_is_matched_by_label_even_where_a_sample_is_dropped():
    weights = pd.Series(np.resize([1, 2, 5], N), LABELS)
    with pytest.warns(sj.FitWarning, match="Dropped 1 rows"):
        found = run(responses=RESPONSES[1:], weights=weights.sample(frac=1, random_state=0))
    assert_table(found, screen(weights=np.r_[0, weights[1:]]))


def test_sorted_samples_beside_an_array_warn():
    with pytest.warns(sj.FitWarning, match="seems to have been sorted"):
        run(responses=Y, samples=SAMPLES.reset_index(drop=True).sort_values("a"))


@pytest.mark.parametrize("name", ["B", "e", "x-1"])
def test_the_full_fit_is_of_the_table_as_it_was_screened(name):
    with np.errstate(divide="ignore"):
        logs = np.log(RESPONSES.rename(columns={GENES[-1]: name}))
    result = run(responses=logs)
    logs.sort_values(name, inplace=True)
    row, slope = result.table.loc[name], result.fit(name).summary().loc["arm[T.t]", "mean"]
    assert abs(slope - row["estimate"]) < 0.3 * row["sd"]


@pytest.mark.slow
def test_a_term_or_a_column_names_all_its_coefficients():
    samples = SAMPLES.assign(site=np.resize(list("uvw"), N), person=np.arange(N) // 2)
    result = run("~ C(site) + a", samples=samples, test="site", cluster="person")
    dummies = samples["site"].to_numpy()[:, None] == ["v", "w"]
    expected = screen(np.c_[X[:, 0], dummies], test=[1, 2], cluster=samples["person"])
    assert result.tested == ["C(site)[T.v]", "C(site)[T.w]"]
    found = result.table.loc[GENES, ["p_value", "estimate: C(site)[T.w]"]]
    np.testing.assert_allclose(found, np.c_[expected.p_value, expected.estimate[:, 1]], atol=SEARCH)


def test_the_volcano_shows_every_response_and_names_the_first():
    result = run()
    ax, table = result.plot(fdr=0.1), result.table
    others, chosen = (each.get_xydata() for each in ax.lines)
    top = table[table["fdr"] < 0.1].sort_values("estimate")
    assert len(others) + len(chosen) == M and len(top)
    expected = np.c_[top["estimate"], -np.log10(top["p_value"])]
    np.testing.assert_allclose(chosen[chosen[:, 0].argsort()], expected)
    assert ax.texts[0].get_text() == table.index[0] and "log odds ratio" in ax.get_xlabel()
    plt.close(ax.figure)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"responses": RESPONSES.T}, "looks transposed"),
        ({"responses": pd.DataFrame(Y.T), "samples": SAMPLES.reset_index()}, "looks transposed"),
        ({"responses": Y.T}, "looks transposed"),
        ({"responses": RESPONSES.reset_index(drop=True)}, "matched by their labels"),
        ({"responses": RESPONSES.rename(index={"s1": "s0"})}, "Several rows of responses"),
        ({"responses": RESPONSES.rename(columns={"gene-1": "gene-0"})}, "named 'gene-0'"),
        ({"responses": RESPONSES.assign(id=LABELS)}, "holds text .* column 'id'"),
        ({"samples": None}, "Pass samples"),
        ({"formula": "y ~ arm"}, "write '~ arm'"),
        ({"formula": "~ arm + (1 | b)"}, "pass cluster="),
        ({"formula": "~ 1"}, "at least one term"),
        ({"test": "Arm"}, "Did you mean 'arm'"),
        ({"detection_limit": pd.Series({"gene-0": 1.0})}, "lacks the response 'gene-1'"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)

"""`cluster=` in a formula's fit, against the sampler that is given the same codes."""

import jax
import numpy as np
import pandas as pd
import pytest

import sebr_jax as sj
from benchmarks.effect_designs import clustered

DRAWS, COUNT = 50, 60
FRAME = clustered(COUNT, "x").draw(np.random.default_rng(0))
FRAME["clinic"] = FRAME.pop("g").map("c{:02}".format)


def fit(formula="y ~ x + treated", frame=FRAME, cluster="clinic", **options):
    return sj.fit(formula, frame, cluster=cluster, num_draws=DRAWS, **options)


def from_arrays(rows, seed=0, **options):
    X, y, cluster = (rows[each].to_numpy() for each in (["x", "treated"], "y", "clinic"))
    with jax.enable_x64(True):
        return np.asarray(sj.sblm(seed, X, y, cluster=cluster, num_draws=DRAWS, **options).theta)


@pytest.fixture(scope="module")
def result():
    return fit()


def test_a_column_or_an_array_gives_the_samplers_fit(result):
    np.testing.assert_allclose(result.theta, from_arrays(FRAME))
    for given in (FRAME.clinic.tolist(), FRAME.clinic.astype("category")):
        np.testing.assert_array_equal(fit(cluster=given).theta, result.theta)
    for given in ("clinic", FRAME.clinic):
        assert fit("y ~ .", cluster=given).coefficient_names == ["x", "treated"]
    assert f"Clusters: {COUNT}, by clinic" in str(result.summary())


def test_absent_and_incomplete_rows_leave_their_clusters():
    frame = FRAME.assign(w=1.0 * (FRAME.clinic != "c01"))
    frame.loc[frame.clinic == "c02", "x"] = np.nan
    frame.loc[frame.clinic.isin(["c01", "c03"]), "clinic"] = None
    kept = FRAME[~FRAME.clinic.isin(["c01", "c02", "c03"])]
    with pytest.warns(sj.FitWarning) as said:
        found = fit(frame=frame, cluster=frame.clinic.to_numpy(), weights="w")
    assert f"Dropped {(FRAME.clinic == 'c03').sum()} of" in str(said[0].message)
    assert found.num_dropped == FRAME.clinic.isin(["c02", "c03"]).sum()
    assert f"Clusters: {COUNT - 3}, by an array" in str(found.summary())
    np.testing.assert_allclose(found.theta, from_arrays(kept, weights=np.ones(len(kept))))


def test_each_group_has_its_own_clusters():
    frame = FRAME.assign(region=FRAME.clinic < "c25")
    frame.loc[0, "clinic"] = None
    with pytest.warns(sj.FitWarning, match="no label in cluster"):
        groups = fit(frame=frame, by="region", progress=False)
    assert "Clusters: 25 to 35 in each group" in str(groups.summary())
    assert groups[True].num_dropped == 1
    expected = from_arrays(frame[frame.region].dropna(), groups[True]._seed)
    np.testing.assert_allclose(groups[True].theta, expected)


def test_whole_clusters_are_held_out_also_after_loading(result, tmp_path):
    result.save(tmp_path / "fit")
    loaded = sj.load(tmp_path / "fit")
    rows = loaded.cross_validate(3).rows
    assert (rows.groupby(FRAME.clinic)["fold"].nunique() == 1).all()
    pd.testing.assert_frame_equal(rows, result.cross_validate(3, groups=FRAME.clinic).rows)
    pd.testing.assert_frame_equal(loaded.effects(), result.effects())
    with pytest.raises(ValueError, match="split a cluster"):
        result.cross_validate(3, groups=FRAME.index % 7)


def test_a_comparison_uses_the_clusters_of_any_result(result):
    results = {"plain": fit("y ~ x", cluster=None), "clustered": result}
    pd.testing.assert_frame_equal(
        sj.compare(results, 3), sj.compare(results, 3, groups=FRAME.clinic)
    )
    pd.testing.assert_frame_equal(sj.compare(results, 3), sj.compare(results, 3, groups="clinic"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "sblm_hs"}, "sblm_hs takes no clusters"),
        ({"formula": "y ~ s(x)"}, "sbam takes no clusters"),
        ({"method": "paper"}, "takes no clusters"),
        ({"cluster": "ward"}, "ward"),
        ({"cluster": ["clinic", "treated"]}, "one column, or a label for each"),
        ({"cluster": [None] * len(FRAME)}, "missing in every row"),
        ({"cluster": ["a"] * len(FRAME)}, "one label in every row"),
        ({"formula": "y ~ x + cluster(clinic)", "cluster": None}, "pass cluster='clinic'"),
    ],
)
def test_bad_clusters_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)

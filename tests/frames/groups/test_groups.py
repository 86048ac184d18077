import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from distributed import Client, LocalCluster

import sebr_jax as sj
from sebr_jax.core import tasks
from sebr_jax.core.sizing import local_limits
from sebr_jax.frames.groups import batches
from tests.support import python

SLOPES = {"a": 1.0, "b": -1.0, "c": 0.0}


def store(label, n, slope=1.0):
    rng = np.random.default_rng(n)
    price = rng.normal(size=n)
    sales = np.exp(slope * price + rng.normal(size=n))
    return pd.DataFrame(
        {"store": label, "price": price, "day": np.resize(["mo", "tu"], n), "sales": sales}
    )


def stores():
    parts = [store(label, 50 + 5 * i, slope) for i, (label, slope) in enumerate(SLOPES.items())]
    return pd.concat(parts).sample(frac=1, random_state=0)  # mixed, with repeated row labels


FRAME = stores()


def fit(formula="sales ~ .", frame=FRAME, by="store", **options):
    return sj.fit(formula, frame, by=by, **{"num_draws": 100, "progress": False} | options)


def assert_same_draws(first, second, atol=0.0):
    for label in second:
        np.testing.assert_allclose(first[label].theta, second[label].theta, rtol=0, atol=atol)


@pytest.fixture(scope="module")
def groups():
    return fit()


def test_the_summary_finds_each_groups_slope(groups):
    summary = groups.summary()
    assert summary.index.names == ["store", "coefficient"]
    assert list(groups) == list(SLOPES)
    for label, slope in SLOPES.items():
        row = summary.loc[(label, "price"), :]
        assert abs(row["mean"] - slope) < 3 * row["sd"] < 0.8
    assert "Groups by store: 3 fitted" in repr(groups)
    assert groups.failures.empty and groups.warnings.empty


@pytest.mark.parametrize(
    "formula", ["sales ~ price * day", "scale(sales) ~ poly(price, 2)", "I(sales > 1) ~ price"]
)
def test_a_group_is_the_fit_of_its_own_rows(formula):
    group, rows = fit(formula)["b"], FRAME[FRAME.store == "b"]
    alone = sj.fit(formula, rows, seed=group._seed, num_draws=100)
    np.testing.assert_allclose(group.theta, alone.theta, atol=1e-9)
    pd.testing.assert_frame_equal(group.predict(rows[:3]), alone.predict(rows[:3]))
    assert repr(group) == repr(alone)


def test_draws_depend_on_the_seed_and_the_label_only(groups):
    rows = FRAME[FRAME.store == "c"]
    twins = fit(frame=pd.concat([rows.assign(store="0"), rows]))
    np.testing.assert_array_equal(twins["c"].theta, groups["c"].theta)
    assert not np.allclose(twins["0"].theta, twins["c"].theta)
    assert not np.allclose(fit(frame=rows, seed=1)["c"].theta, groups["c"].theta)
    draws = twins.sample(pd.concat([rows[:1], rows[:1].assign(store="0")]))
    assert abs(np.corrcoef(np.log(draws.T))[0, 1]) < 4 / 100**0.5


def test_rows_are_routed_to_their_groups(groups):
    new = FRAME[:9]
    for name, arguments in {
        "predict": (0.5,),
        "quantile": (0.2,),
        "cdf": (),
        "log_prob": (),
    }.items():
        routed = getattr(groups, name)(new, *arguments)
        assert routed.index.equals(new.index)
        for label, result in groups.items():
            own = (new.store == label).to_numpy()
            np.testing.assert_array_equal(routed[own], getattr(result, name)(new[own], *arguments))
    below = groups.sample(FRAME) <= groups.quantile(FRAME, 0.3)[0.3].to_numpy()
    assert below.mean() == pytest.approx(0.3, abs=4 * (0.21 / below.size) ** 0.5)


def test_unknown_and_missing_labels(groups):
    with pytest.raises(ValueError, match="Row 0 is in the group 'z' of store"):
        groups.predict({"store": "z", "price": 1.0, "day": "mo"})
    with pytest.raises(KeyError, match="no group 'z'"):
        groups["z"]
    new = pd.DataFrame({"store": [None, "a"], "price": 1.0, "day": "mo"})
    assert groups.predict(new)["mean"].isna().tolist() == [True, False]
    assert groups.predict(new[:1]).isna().all(axis=None)
    assert groups.sample(new[:0]).shape == (100, 0)
    with pytest.warns(sj.FitWarning, match="Dropped 9 of 174 rows with no label"):
        assert_same_draws(fit(frame=pd.concat([FRAME, store(None, 9)])), groups)


BAD = {
    "Too few complete rows: 2": store("z", 2),
    "Too few complete rows: 0": store("z", 9).assign(price=np.nan),
    "y is constant": store("z", 9).assign(sales=2.0),
    "No row has day in ['mo']": store("z", 9).assign(day="tu"),
    "price is constant": store("z", 9).assign(price=1.0),
    "log(sales) is not finite in row 0": store("z", 9).assign(sales=np.arange(9.0)),
    "'price' is infinite": store("z", 9).assign(price=np.inf),
}


@pytest.mark.filterwarnings("ignore:Dropped 9")
@pytest.mark.parametrize("cause", BAD)
def test_a_bad_group_is_listed_and_costs_no_other_its_fit(cause, groups):
    with pytest.warns(sj.FitWarning, match="1 of 4 groups could not be fitted"):
        result = fit("log(sales) ~ .", pd.concat([BAD[cause], FRAME]))
    assert cause in result.failures["z"]
    assert "z" not in result
    assert_same_draws(result, groups)
    with pytest.warns(sj.FitWarning, match="1 of 2 rows give NaN"):
        chances = result.cdf(pd.concat([store("z", 1), FRAME[:1]]))
    assert chances.isna().tolist() == [True, False]


def test_warnings_are_gathered_and_saved(tmp_path):
    grades = pd.cut(FRAME.sales, [0, 1, 1e8, 1e9], labels=["low", "high", "huge"])
    frame = pd.concat([FRAME.assign(sales=grades), FRAME.assign(sales=grades, store="z")[:2]])
    with pytest.warns(sj.FitWarning) as caught:
        result = fit(frame=frame)
    assert len(caught) == 3  # the whole frame's, the failure, and one for all groups
    assert list(result.warnings.index) == list(SLOPES)
    assert result.warnings.str.contains("huge").all()
    result.save(tmp_path / "groups")
    for copy in (sj.load(tmp_path / "groups"), pickle.loads(pickle.dumps(result))):
        assert repr(copy) == repr(result)
        assert copy.failures.equals(result.failures) and copy.warnings.equals(result.warnings)
        pd.testing.assert_frame_equal(copy.predict(FRAME[:6]), result.predict(FRAME[:6]))
    assert result.predict(FRAME[:6])["mode"].dtype == grades.dtype
    assert set(result.sample(FRAME[:6]).ravel()) == {"low", "high"}
    np.testing.assert_allclose(result.probabilities(FRAME[:6]).sum(axis=1), 1)


def test_several_columns_of_any_type_with_weights(tmp_path):
    frame = FRAME.assign(
        day=pd.to_datetime(FRAME.day.map({"mo": "2024-01-01", "tu": "2024-01-02"}))
    )
    frame = frame.assign(store=frame.store.map({"a": 10, "b": 2, "c": 3}), w=np.resize([1, 2], 165))
    absent = frame[:5].assign(store=99, sales=np.nan, w=0)
    fit(frame=pd.concat([absent, frame]), by=["store", "day"], weights="w").save(tmp_path / "fit")
    result = sj.load(tmp_path / "fit")
    assert result.summary().index.names == ["store", "day", "coefficient"]
    assert [label[0] for label in result] == [2, 2, 3, 3, 10, 10]
    assert result.failures.empty
    rows = frame[(frame.store == 2) & (frame.day == "2024-01-02")]
    group = result[2.0, pd.Timestamp("2024-01-02")]
    alone = sj.fit("sales ~ price", rows, seed=group._seed, weights="w", num_draws=100)
    np.testing.assert_allclose(group.theta, alone.theta, atol=1e-9)
    np.testing.assert_allclose(result.cdf(rows), alone.cdf(rows))


def test_polars_and_the_progress_bar(groups, capfd):
    frame = pl.DataFrame(FRAME.to_dict("list"))
    assert_same_draws(fit(frame=frame), groups)
    assert not capfd.readouterr().err
    sj.fit("sales ~ .", frame, by="store", num_draws=100)
    assert "3/3" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "stor"}, "Did you mean 'store'"),
        ({"by": []}, "by must be"),
        ({"by": ["store", "store"]}, "twice"),
        ({"by": None, "executor": object()}, "needs by="),
        ({"executor": object()}, "must be a dask"),
        ({"method": "best"}, "No group could be fitted. In 'a': method must be"),
        ({"formula": "sales ~ cost"}, "no column 'cost'"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)


def test_the_groups_of_a_batch_that_raises_are_fitted_alone(groups, monkeypatch):
    def exhausted(_job):
        raise MemoryError("no room")

    monkeypatch.setattr(batches, "_batch_limits", local_limits)
    monkeypatch.setattr(tasks, "programs", exhausted)
    with pytest.warns(sj.FitWarning, match="fitted alone .MemoryError: no room"):
        assert_same_draws(fit(), groups)


@pytest.mark.slow
def test_batches_over_four_devices_give_the_same_fits(groups, tmp_path):
    frame = pd.concat([FRAME, store("z", 40).assign(sales=1.0)])
    frame.to_pickle(tmp_path / "frame")
    script = """
import pandas as pd, sebr_jax as sj
from sebr_jax.frames.groups import batches
alone = batches._alone
batches._alone = lambda label, *others: print(*label) or alone(label, *others)
sj.fit("sales ~ .", pd.read_pickle("frame"), by="store", num_draws=100).save("fit")
"""
    assert python("-c", script, cwd=tmp_path, JAX_NUM_CPU_DEVICES="4").split() == ["z"]
    batched = sj.load(tmp_path / "fit")
    assert "y is constant" in batched.failures["z"]
    assert_same_draws(batched, groups, atol=1e-8)
    pd.testing.assert_frame_equal(batched.predict(FRAME[:6]), groups.predict(FRAME[:6]))
    np.testing.assert_allclose(batched.log_prob(FRAME), groups.log_prob(FRAME), atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Groups with warnings")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("I(sales > 1) ~ price", {"weights": np.resize([1, 2.5, 3, 0], 165)}),
        ("sales ~ price", {"model": "sbqr", "method": "paper", "tau": [0.3]}),
        ("sales ~ price", {"noise": "gumbel_min"}),
    ],
)
def test_a_batch_gives_the_draws_of_single_fits(formula, options, monkeypatch):
    options = options | {"frame": FRAME.assign(store=np.resize(["a", "b", "c"], 165))}
    alone = fit(formula, **options)
    monkeypatch.setattr(batches, "_batch_limits", local_limits)
    monkeypatch.setattr(batches, "_alone", None)
    assert_same_draws(fit(formula, **options), alone, atol=1e-6)


@pytest.mark.slow
def test_dask_workers_give_the_same_fits(groups):
    cluster = LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client:
        assert_same_draws(fit(executor=client), groups, atol=1e-12)

import concurrent.futures
import json
import multiprocessing
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from distributed import Client, KilledWorker, LocalCluster

import sebr_jax as sj
from sebr_jax.core import sizing
from sebr_jax.core.workarounds import can_run_side_by_side
from tests.study.trials import SETTINGS, normal_mean
from tests.support import ROOT, python

SCRIPT = """
import sys, sebr_jax as sj
from tests.study.trials import SETTINGS, normal_mean
sj.run_study(normal_mean, SETTINGS, 3, 30, batch_size=int(sys.argv[2]), out=sys.argv[1])
"""


def run(trial=normal_mean, settings=SETTINGS, seed=3, num_replicates=30, **options):
    return sj.run_study(trial, settings, seed, num_replicates, progress=False, **options)


@pytest.fixture(scope="module")
def undisturbed():
    return run()


def assert_same(rows, expected):
    assert list(rows) == list(expected)
    for name, column in expected.items():
        if column.dtype.kind == "f":
            np.testing.assert_allclose(rows[name], column, atol=1e-6)
        else:
            np.testing.assert_array_equal(rows[name], column)


def test_rows(undisturbed):
    assert list(undisturbed) == ["n", "label", "replicate", "mean", "positive", "ok", "failure"]
    np.testing.assert_array_equal(undisturbed["replicate"], np.tile(np.arange(30), 2))
    assert undisturbed["ok"].all()
    assert len(set(undisturbed["mean"])) == 60


@pytest.mark.parametrize(
    "options", [{"batch_size": 1}, {"batch_size": 7}, {"vectorize": False}], ids=str
)
def test_batches_change_nothing(options, undisturbed):
    assert_same(run(**options), undisturbed)


def test_a_key_depends_on_seed_setting_and_number_alone(undisturbed):
    alone = run(settings=[{"label": "b", "n": np.int64(9)}], num_replicates=4)
    np.testing.assert_allclose(alone["mean"], undisturbed["mean"][30:34], atol=1e-6)
    assert not np.isin(run(seed=4)["mean"], undisturbed["mean"]).any()


@pytest.mark.slow
def test_four_devices_give_the_same_fits():
    script = """
import jax, sebr_jax as sj
def trial(key):
    data = sj.simulate(key, 30, 2, n_test=0)
    return {"slope": sj.sblm(key, data.X, data.y, num_draws=20).theta[:, 0].mean()}
print(jax.device_count(), *sj.run_study(trial, [{}], num_replicates=7)["slope"])
"""
    one, four = (np.array(python("-c", script, JAX_NUM_CPU_DEVICES=n).split(), float) for n in "14")
    assert four[0] == 4
    np.testing.assert_allclose(four[1:], one[1:], atol=1e-3)


def test_a_killed_driver_and_a_cut_file_are_resumed(tmp_path, undisturbed, monkeypatch):
    out = tmp_path / "study"
    with monkeypatch.context() as patch:
        patch.setenv("DIE_AT", str(out))
        assert (
            subprocess.run([sys.executable, "-c", SCRIPT, out, "4"], cwd=ROOT).returncode
            == -signal.SIGKILL
        )
    kept, cut = sorted(out.glob("batch-*"))
    written = kept.stat().st_mtime_ns
    cut.write_bytes(cut.read_bytes()[:300])
    with pytest.warns(sj.FitWarning, match="damaged"):
        assert_same(run(out=out, batch_size=9), undisturbed)
    assert kept.stat().st_mtime_ns == written
    assert_same(sj.load_study(out), undisturbed)


def test_a_study_can_grow_and_shrink(tmp_path, undisturbed):
    run(out=tmp_path, num_replicates=10)
    assert_same(run(out=tmp_path), undisturbed)
    assert len(run(out=tmp_path, num_replicates=3)["ok"]) == 6


@pytest.mark.parametrize(
    "change",
    [{"seed": 4}, {"settings": SETTINGS[:1]}, {"trial": lambda key, n, label: {"mean": 0.0}}],
    ids=lambda c: next(iter(c)),
)
def test_another_studys_folder_is_refused(change, tmp_path):
    run(out=tmp_path, num_replicates=2)
    with pytest.raises(ValueError, match=rf"different study \(not the same {next(iter(change))}\)"):
        run(out=tmp_path, **change)


def test_a_changed_constant_is_another_study_but_a_log_is_not(tmp_path):
    scale, calls = 1.0, []

    def trial(key, n, label):
        calls.append(n)
        return {"x": scale * jax.random.normal(key)}

    assert_same(run(trial, out=tmp_path), run(trial, out=tmp_path))
    assert len(calls) == 2
    scale = 5.0
    with pytest.raises(ValueError, match="not the same trial"):
        run(trial, out=tmp_path)


def test_foreign_and_newer_folders_are_refused(tmp_path):
    (tmp_path / "notes.txt").touch()
    with pytest.raises(ValueError, match="not a study folder"):
        run(out=tmp_path)
    (tmp_path / "study.json").write_text(
        json.dumps({"format": "sebr-jax-study", "version": 2, "settings": []})
    )
    with pytest.raises(ValueError, match="Upgrade"):
        run(out=tmp_path)


@pytest.mark.parametrize(
    "name", [".DS_Store", "Thumbs.db", "Desktop.ini", "._study.json", ".ipynb_checkpoints"]
)
def test_what_a_file_manager_leaves_does_not_count(name, tmp_path, undisturbed):
    make = Path.mkdir if name.endswith("checkpoints") else Path.touch
    make(tmp_path / name)
    run(out=tmp_path)
    (tmp_path / "._batch-0000-00000000-00000029.npz").touch()
    assert_same(sj.load_study(tmp_path), undisturbed)
    assert (tmp_path / name).exists()


@pytest.fixture
def version_1_folder(tmp_path):
    return shutil.copytree(ROOT / "tests" / "fixtures" / "study-v1", tmp_path / "study")


def test_a_version_1_folder_opens_and_resumes(version_1_folder, undisturbed, monkeypatch):
    monkeypatch.setattr(sj, "__version__", "0.1.0")
    stored = sj.load_study(version_1_folder)
    np.testing.assert_allclose(stored["mean"][:5], undisturbed["mean"][:5], atol=1e-6)
    assert_same(run(out=version_1_folder), undisturbed)


def test_a_later_release_resumes_it_with_a_warning(version_1_folder, undisturbed, monkeypatch):
    monkeypatch.setattr(sj, "__version__", "7.0")
    with pytest.warns(sj.FitWarning, match=r"written by sebr-jax 0\.1\.0, and this is 7\.0"):
        assert_same(run(out=version_1_folder), undisturbed)


def test_a_folder_remembers_every_version_that_added_to_it(tmp_path, monkeypatch):
    monkeypatch.setattr(sj, "__version__", "7.0")
    run(out=tmp_path, num_replicates=1)
    assert json.loads((tmp_path / "study.json").read_text())["library_version"] == "7.0"
    for version, other in [("8.0", "7.0"), ("7.0", "8.0")]:
        monkeypatch.setattr(sj, "__version__", version)
        with pytest.warns(sj.FitWarning, match=f"by sebr-jax {other}, and this is {version}"):
            run(out=tmp_path, num_replicates=2)


@pytest.mark.parametrize("first_is_good", [False, True])
def test_unvectorized_replicates_keep_their_own_columns(first_is_good, tmp_path):
    calls = []

    def trial(key):
        number = len(calls)
        calls.append(number)
        if number == 4:
            raise RuntimeError("no luck")
        return {"value": number} if (number % 2 == 0) == first_is_good else {"ok": False}

    with pytest.warns(sj.FitWarning, match="of 6 replicates failed"):
        rows = run(trial, [{}], num_replicates=6, vectorize=False, out=tmp_path)
    good = [0, 2] if first_is_good else [1, 3, 5]
    assert calls == [0, 1, 2, 3, 4, 5]
    assert np.flatnonzero(rows["ok"]).tolist() == good
    np.testing.assert_array_equal(rows["value"], np.where(rows["ok"], np.arange(6), np.nan))
    assert rows["failure"][4] == "RuntimeError: no luck"
    np.testing.assert_array_equal(sj.load_study(tmp_path)["value"], np.delete(rows["value"], 4))


def test_an_ok_that_is_nan_is_a_failure():
    with pytest.warns(sj.FitWarning, match="2 of 2 replicates failed.*ok is NaN"):
        run(lambda key: {"ok": jnp.nan}, [{}], num_replicates=2)


def wide_mean(key):
    return {"mean": jax.random.normal(key, (50_000,)).mean()}


def test_a_batch_in_parts_gives_the_rows_of_single_replicates(dtype):
    assert sizing.part_size(50_000 * 4) < 23
    rows, alone = (run(wide_mean, [{}], num_replicates=23, batch_size=size) for size in (None, 1))
    assert rows["mean"].dtype == dtype
    np.testing.assert_allclose(rows["mean"], alone["mean"], atol=1e-6)


def test_parts_follow_the_callers_settings():
    usual = run(wide_mean, [{}], num_replicates=23)
    with jax.threefry_partitionable(False):
        rows, alone = (run(wide_mean, [{}], num_replicates=23, batch_size=n) for n in (None, 1))
    np.testing.assert_allclose(rows["mean"], alone["mean"], atol=1e-6)
    assert (rows["mean"] != usual["mean"]).all()


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda X: sj.sblm(0, X, X[:, 0] ** 3, num_draws=2).theta, True),
        (lambda X: jnp.linalg.cholesky(X.T @ X), False),
        (lambda X: jax.lax.map(jnp.linalg.eigh, (X.T @ X)[None]), False),
        (lambda X: jax.pure_callback(np.exp, X, X), False),
    ],
    ids=["sblm", "a factorization", "one in a loop", "a callback"],
)
def test_what_could_hang_or_race_keeps_to_one_thread(function, expected):
    assert can_run_side_by_side(jax.make_jaxpr(function)(np.ones((9, 2))).jaxpr) == expected


def watched(watch):
    """A trial that shows `watch` how many rows each of its batches really has."""

    def look(u):
        watch(u.size)
        return u

    def trial(key):
        u = jax.random.uniform(key)
        return {"u": jax.pure_callback(look, u, u, vmap_method="broadcast_all")}

    return trial


@pytest.mark.parametrize(("count", "most"), [(16, 4), (17, 4), (19, 1)])
def test_a_batch_that_runs_out_of_memory_shrinks_until_it_fits(count, most):
    def limit(rows):
        if rows > most:
            raise MemoryError

    rows = run(watched(limit), [{}], num_replicates=count, batch_size=16)
    assert_same(rows, run(watched(lambda rows: None), [{}], num_replicates=count))


class Workers:
    """An executor that runs each task at once; `call` stands for its worker."""

    def __init__(self, call):
        self.call = call

    def submit(self, function, *arguments):
        future = concurrent.futures.Future()
        try:
            future.set_result(self.call(lambda: function(*arguments)))
        except KilledWorker as error:
            future.set_exception(error)
        return future


def run_on_workers_that_die_above(most):
    sizes = []

    def call(work):
        sizes.clear()
        result = work()
        if max(sizes) > most:
            raise KilledWorker("batch", SimpleNamespace(address="worker"), 3)
        return result

    trial = watched(sizes.append)
    return run(trial, [{}], num_replicates=17, batch_size=16, executor=Workers(call))


def test_a_batch_that_kills_its_worker_shrinks_until_it_fits():
    expected = run(watched(lambda rows: None), [{}], num_replicates=17)
    assert_same(run_on_workers_that_die_above(4), expected)


def test_a_replicate_that_kills_its_worker_alone_is_a_failure():
    with pytest.warns(sj.FitWarning, match="17 of 17 replicates failed.*KilledWorker"):
        run_on_workers_that_die_above(0)


def device(platform, gigabytes=None):
    stats = gigabytes and {"bytes_limit": gigabytes * 2**30}
    return SimpleNamespace(platform=platform, memory_stats=lambda: stats)


@pytest.mark.parametrize(
    ("devices", "megabytes", "expected"),
    [
        ([device("cpu", 512)], 4, 8),
        ([device("gpu")], 4, 8),
        ([device("gpu", 16)], 4, 128),
        ([device("tpu", 64)], 4, 512),
        ([device("gpu", 64), device("gpu", 16)], 4, 2 * 128),
        ([device("gpu", 16)], 4096, 1),
    ],
    ids=["cpu", "unknown memory", "16 GB", "64 GB", "unequal", "huge trial"],
)
def test_a_default_batch_follows_an_accelerators_memory(devices, megabytes, expected, monkeypatch):
    monkeypatch.setattr(jax, "local_devices", lambda: devices)
    assert sizing.local_limits().batch_size(megabytes * 2**20) == expected


def test_a_default_batch_suits_the_workers_and_not_the_driver(monkeypatch):
    def call(work):
        # Only the first task, which asks for the devices, sees the mock; a batch needs a real one.
        if asked:
            return work()
        with monkeypatch.context() as patch:
            patch.setattr(jax, "local_devices", lambda: [device("gpu", 16)])
            asked.append(work())
        return asked[0]

    sizes, asked = [], []
    run(watched(sizes.append), [{}], num_replicates=1024, executor=Workers(call))
    run(watched(sizes.append), [{}], num_replicates=1024)
    assert sizes == [1024, 256, 256, 256, 256]


def test_a_pool_of_spawned_processes_runs_a_study(undisturbed):
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, mp_context=context) as pool:
        assert_same(run(executor=pool), undisturbed)


def test_failures_stay_in_their_rows():
    def refuse(u):
        if u < 0.2:
            raise RuntimeError("too small")
        return u

    def trial(key, broken):
        if broken:
            raise KeyError("no such design")
        u = jax.random.uniform(key)
        checked = jax.pure_callback(refuse, u, u, vmap_method="sequential")
        return {"u": checked, "root": jnp.sqrt(0.8 - u)}

    with pytest.warns(sj.FitWarning, match="of 60 replicates failed"):
        rows = run(trial, [{"broken": False}, {"broken": True}])
    errors = set(rows["failure"])
    assert {"", "root is NaN", "KeyError: 'no such design'"} < errors
    assert any("too small" in each for each in errors)
    np.testing.assert_array_equal(rows["ok"], (rows["u"] >= 0.2) & (rows["u"] <= 0.8))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trial": lambda key, n, label: 1.0}, "dict of scalars"),
        ({"trial": lambda key, n, label: {"x": label}}, "'x' must be a number"),
        ({"trial": lambda key, n, label: {"n": 1.0}}, "rename"),
        ({"trial": lambda key, n, label: {"x": float(jax.random.normal(key))}}, "vectorize=False"),
        ({"settings": {"n": 5}}, "list of dicts"),
        ({"settings": [{"n": 5}, {"n": 5}]}, "twice"),
        ({"settings": [{"n": len}]}, "stored and hashed"),
    ],
)
def test_malformed_studies_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.slow
def test_dask_workers_agree_even_if_one_is_killed(workers, tmp_path, undisturbed):
    out = tmp_path / "study"
    environment = {"DIE_AT": str(out)} if workers == 2 else {}
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        env=environment,
    )
    with cluster, Client(cluster) as client:
        assert_same(run(executor=client, out=out, batch_size=1), undisturbed)
    assert out.with_suffix(".died").exists() == (workers == 2)

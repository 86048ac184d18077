"""`n_jobs` changes no result, and needs no main guard."""

import os
import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import sebr_jax as sj
from tests.support import python, regression

X, y = regression(n=120)
FRAME = pd.DataFrame(X, columns=list("abc")).assign(y=y, store=np.minimum(np.arange(120) // 7, 17))


def test_groups_folds_and_studies_are_the_same_in_other_processes():
    def trial(key, n):
        return {
            "mean": np.asarray(jax.random.normal(key, (n,))).mean(),
            "bits": jax.numpy.ones(1).itemsize,
        }

    def run(n_jobs):
        with pytest.warns(sj.FitWarning, match="1 of 18 groups could not be fitted"):
            groups = sj.fit("y ~ c", FRAME, by="store", num_draws=50, progress=False, n_jobs=n_jobs)
        folds = sj.fit("y ~ a + b", FRAME, num_draws=50).cross_validate(3, n_jobs=n_jobs)
        with jax.enable_x64(True):
            rows = sj.run_study(
                trial, [{"n": 4}], 0, 25, vectorize=False, progress=False, n_jobs=n_jobs
            )
        return (
            groups.summary(),
            groups.predict(FRAME[:20]),
            groups.failures,
            folds.rows,
            pd.DataFrame(rows),
        )

    for alone, shared in zip(run(None), run(2), strict=True):
        assert alone.equals(shared)


def study(trial, count=2, **options):
    return sj.run_study(trial, [{}], 0, count, vectorize=False, progress=False, n_jobs=2, **options)


@pytest.mark.slow
def test_workers_take_the_settings_and_the_directory_of_each_call(tmp_path, monkeypatch):
    assert (study(lambda key: {"is_there": os.path.exists("here")})["is_there"] == 0).all()
    monkeypatch.chdir(tmp_path)
    (tmp_path / "here").touch()

    def trial(key):
        warnings.warn("from a worker", stacklevel=1)
        return {
            "is_there": os.path.exists("here"),
            "distinct": len(np.unique(times)),
            "raises": np.geterr()["divide"] == "raise",
        }

    with jax.enable_x64(True), np.errstate(divide="raise"):
        times = jax.numpy.asarray(1.7e9 + np.arange(50))
        with pytest.warns(UserWarning, match="from a worker"):
            rows = study(trial)
    assert [rows[name].tolist() for name in ("is_there", "distinct", "raises")] == [
        [1, 1],
        [50, 50],
        [1, 1],
    ]


@pytest.mark.slow
def test_a_replicate_that_kills_its_worker_costs_no_other(tmp_path):
    def trial(key):
        return {"u": float(jax.random.uniform(key))}

    alone = sj.run_study(trial, [{}], 0, 4, vectorize=False, progress=False)["u"]

    def deadly(key):
        return os._exit(1) if trial(key)["u"] == alone[1] else trial(key)

    with pytest.warns(sj.FitWarning, match="1 of 4 replicates failed.*TerminatedWorkerError"):
        rows = study(deadly, 4, out=tmp_path / "study")
    np.testing.assert_array_equal(rows["u"], np.where(np.arange(4) == 1, np.nan, alone))


@pytest.mark.slow
def test_copies_of_a_generator_are_noticed():
    rng = np.random.default_rng(0)
    with pytest.warns(sj.FitWarning, match="each worker has a copy"):
        study(lambda key: {"x": rng.normal()}, 20)


@pytest.mark.slow
def test_a_script_needs_no_main_guard(tmp_path):
    (script := tmp_path / "study.py").write_text(
        "import os, sebr_jax as sj\n"
        "print('started')\n"
        "trial = lambda key, n: {'process': os.getpid()}\n"
        "rows = sj.run_study(trial, [{'n': 1}], 0, 20, vectorize=False, progress=False, n_jobs=2)\n"
        "print(os.getpid() in rows['process'], rows['ok'].all())\n"
    )
    assert python(script).split() == ["started", "False", "True"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "store", "n_jobs": 0}, "a number of processes"),
        ({"by": "store", "n_jobs": 2, "executor": object()}, "not both"),
        ({"n_jobs": 2}, "n_jobs shares groups among workers"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        sj.fit("y ~ a", FRAME, **options)

"""`n_jobs` changes no result, and needs no main guard."""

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

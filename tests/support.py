"""Data and helpers that several test modules use."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

from sebr_jax.core.tracing import in_numpy

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("SEBR_JAX_DATA", ROOT.parent / "shared" / "data"))
REFERENCE = ROOT / "tests" / "reference"

short_chains = pytest.mark.filterwarnings("ignore:The chains have not mixed")


def traced(function, *arguments):
    """The counterpart of `in_numpy`: compile a function written with `xp`, and call it."""
    return jax.tree.map(np.asarray, jax.jit(lambda *each: function(*each))(*arguments))


both_ways = pytest.mark.parametrize("run", [in_numpy, traced], ids=["host", "traced"])


def differences(function, point, step=1e-5):
    """The Jacobian by central differences, with the coordinates of `point` on the last axis.

    In float64 its error is about step² from curvature, and 1e-16 / step from rounding.
    """
    moves = step * np.eye(len(point))
    rises = [function(point + move) - function(point - move) for move in moves]
    return np.stack(rises, axis=-1) / (2 * step)


def slow_unless(names, quick):
    return [name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in names]


def real_data_path(name):
    path = DATA / f"{name}.csv"
    if not path.exists():
        pytest.skip(f"{name}.csv is GPL data and is not shipped; set SEBR_JAX_DATA to its folder")
    return path


def real_data(name):
    return pd.read_csv(real_data_path(name))


def r_results(name):
    return json.loads((REFERENCE / "sebr_r.json").read_text())[name]


def reference_data(name):
    frame = pd.read_csv(REFERENCE / f"{name}.csv")
    X, train = frame.filter(like="x").to_numpy(), (frame["split"] == "train").to_numpy()
    return X[train], frame["y"].to_numpy()[train], X[~train]


def regression(seed=0, n=60, theta=(1.0, -0.5, 0.0)):
    """X, and a log-normal y whose slopes on the identified scale are `theta`."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, len(theta)))
    return X, np.exp((X @ theta + rng.normal(size=n)) / 2)


def python(*arguments, cwd=ROOT, **environment):
    """Run a new interpreter, and return what it printed."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | environment
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def assert_mean(samples, expected, slack=0.0):
    """Within four standard errors, along the first axis."""
    samples = np.asarray(samples, float)
    error = samples.std(axis=0) / len(samples) ** 0.5
    np.testing.assert_array_less(np.abs(samples.mean(axis=0) - expected), 4 * error + slack + 1e-12)

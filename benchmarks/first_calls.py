"""Workloads that run once, in a new process, as most scripts do. Each returns its own seconds."""

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

import sebr_jax as sj
from benchmarks.workloads import Data, linear

SIZES = [(100, 1), (150, 2), (220, 1), (330, 4), (400, 7), (530, 12), (620, 3), (750, 9)]
FOLDS = 4


def folds() -> Iterator[Data]:
    """Eight data sets in four folds. Every second set is a third zeros."""
    for number, (n, p) in enumerate(SIZES):
        X, y, _ = linear(n, p, 0)
        if number % 2:
            y = np.maximum(y - np.quantile(y, 1 / 3), 0)
        for fold in range(FOLDS):
            held = np.arange(n) % FOLDS == fold
            yield Data(X[~held], y[~held], X[held])


def _many_data_sets(model: str) -> float:
    data = list(folds())
    start = time.perf_counter()
    for X, y, new in data:
        jax.block_until_ready(getattr(sj, model)(0, X, y).predict(1, new))
    return time.perf_counter() - start


def _analysis() -> float:
    import formulaic  # noqa: F401
    import matplotlib.pyplot as plt
    import pandas as pd

    plt.switch_backend("agg")
    X, y, _ = linear(500, 3, 0)
    frame = pd.DataFrame(X, columns=list("abc")).assign(y=y, site=np.resize(list("pqrs"), 500))
    start = time.perf_counter()
    first = sj.fit("y ~ a + b + site", frame)
    repr(first.summary())
    first.predict(frame.head())
    first.predict(frame)
    first.plot("curve").figure.canvas.draw()
    second = sj.fit("y ~ a * site + c", frame)
    repr(second.summary())
    second.predict(frame)
    return time.perf_counter() - start


class Script(NamedTuple):
    label: str
    run: Callable[[], float]
    r_model: str | None = None


SCRIPTS = {
    "analysis": Script(
        "After imports: two formulas on 500 rows, with summaries, predictions and a plot",
        _analysis,
    ),
    "folds": Script(
        "Eight data sets, four folds each: `sblm` and `predict`",
        lambda: _many_data_sets("sblm"),
        "sblm",
    ),
    "qfolds": Script("The same with `sbqr`", lambda: _many_data_sets("sbqr")),
}

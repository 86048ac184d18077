"""How time and memory grow with the size of a job, and how soon Ctrl-C stops one.

python -m benchmarks.limits [--only NAME ...]

To add a row, write a function that makes the data for one size and returns the call to measure, and
list it in GROWTH or STOPS. Each size runs in a process of its own.
"""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
import pandas as pd

import sebr_jax as sj
from benchmarks.common import parser, print_table
from benchmarks.timing import peak_bytes

Call = Callable[[], object]
_PATIENCE = 30
"""Seconds before Ctrl-C, by which time a fit has been compiled."""


def regression(n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p))
    return X, np.exp(X[:, 0] + rng.normal(size=n))


def on_arrays(sampler: Callable[..., object], n: int, p: int = 3, **options: object) -> Call:
    return partial(sampler, 0, *regression(n, p), **options)


def curves(levels: int) -> Call:
    rng, level = np.random.default_rng(0), np.arange(100 * levels) % levels
    x, noise = rng.uniform(size=len(level)), rng.normal(size=len(level))
    y = np.exp(np.sin(6 * x) + 0.3 * rng.normal(size=levels)[level] * np.cos(4 * x) + noise / 2)
    return partial(sj.fit, "y ~ s(x) + s(x, by=f)", {"y": y, "x": x, "f": pd.Categorical(level)})


def clusters(count: int) -> Call:
    """No clusters for a count of 0."""
    labels = np.random.default_rng(1).integers(count, size=150_000) if count else None
    call = on_arrays(sj.sblm, 150_000, cluster=labels)
    call()
    return call


def effect(formula: str, n: int, levels: int, column: str, by: str | None = None) -> Call:
    """`a` and `b` are crossed, and each of their levels has 20 rows."""
    rng, level = np.random.default_rng(0), np.arange(n) % levels
    t, x, (a, b) = (
        np.arange(n) // levels % 2,
        rng.normal(size=n),
        rng.integers(n // 20, size=(2, n)),
    )
    shifts = sum(rng.normal(size=n)[each] for each in (level, a, b))
    y = np.exp(0.3 * (t + x + shifts) + rng.normal(size=n) / 2)
    frame = {"y": y, "t": t, "x": x, "a": a, "b": b, "f": pd.Categorical(level)}
    return partial(sj.fit(formula, frame).effect, column, by=by)


GROWTH: dict[str, tuple[str, Callable[[int], Call], list[int]]] = {
    "rows": ("`sblm` with 3 columns, by rows", partial(on_arrays, sj.sblm), [10**6, 8 * 10**6]),
    "batches": (
        "The same with `method='paper'` and 64 draws",
        partial(on_arrays, sj.sblm, method="paper", num_draws=64),
        [10**5, 3 * 10**5],
    ),
    "curves": ("`s(x) + s(x, by=f)`, by levels of 100 rows", curves, [6, 12, 24, 48]),
    "clusters": ("`sblm` on 150,000 rows, warm, by clusters", clusters, [0, 150, 15_000]),
    "subgroups": (
        "`effect('t', by='f')` on 8,000 rows, by levels",
        lambda levels: effect("y ~ t + x + f", 8000, levels, "t", by="f"),
        [200, 400, 800],
    ),
    "levels": (
        "`effect('f')` on 3,000 rows, by levels",
        lambda levels: effect("y ~ t + x + f", 3000, levels, "f"),
        [75, 150, 300],
    ),
    "crossed": (
        "`effect('t')` with crossed groups, by rows",
        lambda n: effect("y ~ t + x + (1 | a) + (1 | b)", n, 1, "t"),
        [4000, 40_000],
    ),
}
"""For each name: a label, the function from a size to its call, and the sizes."""
STOPS: dict[str, tuple[str, Callable[[], Call]]] = {
    "horseshoe": (
        "`sblm_hs`, n = 1,000, p = 500",
        partial(on_arrays, sj.sblm_hs, 1000, 500, num_warmup=10_000),
    ),
    "ssvs": (
        "`sblm_ssvs`, n = 20,000, p = 20",
        partial(on_arrays, sj.sblm_ssvs, 20_000, 20, num_warmup=100_000),
    ),
    "kernel": ("`sbgp`, n = 100,000, in its pilot", partial(on_arrays, sj.sbgp, 100_000, 2)),
}


def cost(call: Call) -> dict[str, str]:
    start = time.process_time()
    jax.block_until_ready(call())
    return {"CPU s": f"{time.process_time() - start:.2f}", "Peak GB": f"{peak_bytes() / 1e9:.1f}"}


def delay(call: Call) -> dict[str, str]:
    """From Ctrl-C until the caller has control, and until the computation has ended too."""
    # A process that was started in the background ignores the signal.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(_PATIENCE, os.kill, (os.getpid(), signal.SIGINT))
    sent = time.perf_counter() + _PATIENCE
    timer.start()
    try:
        jax.block_until_ready(call())
    except KeyboardInterrupt:
        heard = time.perf_counter()
    else:
        timer.cancel()
        return {"Returns after, s": "ended first"}
    for thread in threading.enumerate():
        if not thread.daemon and thread is not threading.current_thread():
            thread.join()
    idle = time.perf_counter()
    return {"Returns after, s": f"{heard - sent:.1f}", "Idle after, s": f"{idle - sent:.1f}"}


def in_child(*arguments: object) -> dict[str, str]:
    command = [sys.executable, "-m", "benchmarks.limits", "--child", *map(str, arguments)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def main() -> None:
    arguments, names = parser(__doc__), [*GROWTH, *STOPS]
    arguments.add_argument("--only", nargs="+", choices=names, default=names)
    arguments.add_argument("--child", nargs="+", help="measure one name, at one size, here")
    options = arguments.parse_args()
    if options.child:
        name, *size = options.child
        with jax.enable_x64(True):
            found = cost(GROWTH[name][1](int(size[0]))) if size else delay(STOPS[name][1]())
        print(json.dumps(found))
        return
    growing = [(name, GROWTH[name]) for name in options.only if name in GROWTH]
    print_table(
        [
            {"Job": label, "Size": f"{size:,}"} | in_child(name, size)
            for name, (label, _, sizes) in growing
            for size in sizes
        ]
    )
    print_table(
        [{"Job": STOPS[name][0]} | in_child(name) for name in options.only if name in STOPS]
    )


if __name__ == "__main__":
    main()

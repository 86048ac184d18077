"""Time and memory of a screen at n = 200 and p = 5, beside its peers. Run it with nothing else running.

Each first call has a process of its own. `--floor` names a Python file whose `screen(X, Y.T)` is
timed in the same run: fixed Newton steps for the logistic law, with no checks.
"""

import runpy
import statistics
import tempfile
import tracemalloc
from pathlib import Path

import jax
import numpy as np
from scipy import stats

import sebr_jax as sj
from benchmarks.common import parser, print_table
from benchmarks.screen.designs import LAWS, Design
from benchmarks.timing import alone, peak_bytes, seconds

RESPONSES, WARM_RESPONSES, STACK = 20_000, 10_240, 250


def data(count, noise="logistic"):
    design, rng = Design(200, noise, p=5), np.random.default_rng(0)
    X, options = design.covariates(rng)
    return X, design.responses(rng, X, options, np.zeros(count))


def on_normal_scores(X, Y):
    scores = stats.norm.ppf((stats.rankdata(Y, axis=0) - 0.5) / len(Y))
    return np.linalg.lstsq(np.c_[np.ones(len(X)), X], scores)[:2]


def warm(floor):
    X, Y = data(WARM_RESPONSES)
    calls = {"Least squares on normal scores": lambda: on_normal_scores(X, Y)}
    if floor:
        screen, by_response = runpy.run_path(floor)["screen"], Y.T.copy()
        calls = {"The floor": lambda: screen(X, by_response)} | calls
    for noise in LAWS:
        own = data(WARM_RESPONSES, noise)
        calls[f"`screen`, {noise}"] = lambda own=own, noise=noise: quietly(*own, noise=noise)
    calls["With clusters of 4"] = lambda: quietly(X, Y, cluster=np.arange(len(X)) // 4)
    times = [[seconds(call) for call in calls.values()] for _ in range(4)][1:]
    each = [statistics.median(column) / WARM_RESPONSES for column in zip(*times, strict=True)]
    return [
        {"Warm": name, "A response, µs": f"{1e6 * taken:.0f}", "Ratio": f"{taken / each[0]:.1f}"}
        for name, taken in zip(calls, each, strict=True)
    ]


def quietly(X, Y, noise="logistic", **options):
    return sj.screen(X, Y, test=-1, noise=noise, progress=False, **options)


def first_screen():
    X, Y = data(RESPONSES)
    return seconds(lambda: quietly(X, Y))


def first_stack():
    X, Y = data(RESPONSES)
    slopes = jax.jit(jax.vmap(lambda y: sj.sblm(0, X, y, noise="logistic").theta[:, -1].mean()))
    return seconds(lambda: [slopes(each) for each in np.split(Y.T, RESPONSES // STACK)])


def memory(path, count):
    """What the call allocates on the host at its peak, and the process's peak without the mapped file."""
    X, Y = data(1)[0], np.load(path, mmap_mode="r")[:, :count]
    quietly(X, Y[:, :100])
    # Reading it all first makes the file count alike in both peaks.
    Y.sum()
    before = peak_bytes()
    tracemalloc.start()
    found = quietly(X, Y)
    table = sum(leaf.nbytes for leaf in jax.tree.leaves(found))
    sizes = Y.nbytes, table, tracemalloc.get_traced_memory()[1] - table, peak_bytes() - before
    names = "Y, MB", "The result", "Other arrays, at most", "Growth of the process's peak"
    return {"Responses": count} | {n: f"{s / 1e6:.0f}" for n, s in zip(names, sizes, strict=True)}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("parts", nargs="+", choices=["warm", "first", "memory"])
    arguments.add_argument("--floor")
    given = arguments.parse_args()
    if "warm" in given.parts:
        print_table(alone(warm, given.floor))
    if "first" in given.parts:
        ours, stack = alone(first_screen), alone(first_stack)
        times = {"`screen`": f"{ours:.1f} s", "`vmap(sblm)`": f"{stack:.0f} s"}
        print_table([{"Responses": RESPONSES} | times | {"Ratio": f"{stack / ours:.1f}"}])
    if "memory" in given.parts:
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := Path(folder) / "Y.npy", np.tile(data(RESPONSES)[1], 10))
            print_table([alone(memory, path, count) for count in (RESPONSES, 10 * RESPONSES)])


if __name__ == "__main__":
    main()

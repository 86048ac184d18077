"""What a fit costs under `jit(vmap(...))`, and in one warm call on concrete data.

A stack is 256 data sets of 100 rows and 4 columns, with 1,000 draws each. `--floor` names a file
whose `sblm(key, X, y)` is a bare version of the sampler, to which the times are compared. Each
measurement has a process of its own. Run it with nothing else running.
"""

import argparse
import json
import os
import runpy
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import sebr_jax as sj
from benchmarks import workloads
from benchmarks.common import print_table
from benchmarks.timing import seconds, unit

SETS, ROWS, COLUMNS = 256, 100, 4
PROGRAMS = {
    "θ": lambda key, X, y: sj.sblm(key, X, y).theta,
    "`interval`": lambda key, X, y: sj.sblm(key, X, y).interval(X),
    'θ, `method="paper"`': lambda key, X, y: sj.sblm(key, X, y, method="paper").theta,
    "`sbam`, with a curve and groups": lambda key, X, y: additive(key, X, y).theta,
}
CONCRETE = {
    "n = 200, p = 4, for θ": (lambda d: lambda: sj.sblm(0, d.X, d.y).theta, 4),
    "The same, with the curve of g built": (workloads.fit_only("sblm"), 4),
    "n = 200, p = 50, 1,000 new rows": (workloads.fit_and_predict("sblm"), 50),
}


def additive(key, X, y):
    with_codes = jax.numpy.column_stack([X, np.arange(ROWS) % 10])
    return sj.sbam(key, with_codes, y, smooth=[0], groups=[sj.Group(COLUMNS, num_levels=10)])


def warm(run, calls: int) -> dict[str, float]:
    """Median times of `run` and of the unit, which alternate."""
    pairs = [(seconds(run), seconds(unit), seconds(unit)) for _ in range(calls + 1)][1:]
    return {"warm": statistics.median(each[0] for each in pairs), "unit": np.median(pairs, 0)[2]}


def stacked(sampler) -> dict[str, float]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(SETS, ROWS, COLUMNS)).astype(np.float32)
    y = np.exp(X[..., 0] + rng.normal(size=(SETS, ROWS))).astype(np.float32)
    keys = jax.random.split(jax.random.key(0), SETS)
    start = time.perf_counter()
    program = jax.jit(jax.vmap(sampler)).lower(keys, X, y).compile()
    return {
        "compile": time.perf_counter() - start,
        "kernels": program.as_text().count(" fusion("),
        "scratch": program.memory_analysis().temp_size_in_bytes,
    } | warm(lambda: program(keys, X, y), 3)


def measure(name: str, floor: Path) -> dict[str, float]:
    if name in CONCRETE:
        prepare, p = CONCRETE[name]
        return warm(prepare(workloads.linear(200, p)), 41)
    return stacked(PROGRAMS.get(name) or runpy.run_path(str(floor))["sblm"])


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--floor", type=Path, default=Path("../shared/prototypes/floor.py"))
    arguments.add_argument("--rounds", type=int, default=3, help="each figure is their median")
    arguments.add_argument("--cache", action="store_true", help="time JAX's disk cache instead")
    arguments.add_argument("--child", help=argparse.SUPPRESS)
    options = arguments.parse_args()
    if options.child:
        print(json.dumps(measure(options.child, options.floor)))
        return

    def in_a_process(name: str, **variables: str) -> dict[str, float]:
        command = ["-m", "benchmarks.engine", "--child", name, "--floor", str(options.floor)]
        environment = os.environ | variables
        return json.loads(subprocess.check_output([sys.executable, *command], env=environment))

    if options.cache:
        with tempfile.TemporaryDirectory() as folder:
            for state in "empty", "filled":
                found = in_a_process("`interval`", JAX_COMPILATION_CACHE_DIR=folder)
                print(f"`interval`, with the disk cache {state}: {found['compile']:.1f} s")
        return

    programs = ["The floor"] * options.floor.exists() + list(PROGRAMS)
    rounds = [
        {name: in_a_process(name) for name in [*programs, *CONCRETE]} for _ in range(options.rounds)
    ]

    def median(name: str, figure: str) -> float:
        return statistics.median(each[name][figure] for each in rounds)

    def ratio(name: str, figure: str) -> str:
        return f"{median(name, figure) / median(programs[0], figure):.1f}"

    print_table(
        [
            {
                "Program": name,
                "Kernels": median(name, "kernels"),
                "Trace and compile": f"{median(name, 'compile'):.1f} s",
                "× the first": ratio(name, "compile"),
                "A fit, warm": f"{1000 * median(name, 'warm') / SETS:.1f} ms",
                "× the first's": ratio(name, "warm"),
                "Scratch memory": f"{median(name, 'scratch') / 1e6:.0f} MB",
            }
            for name in programs
        ]
    )
    print_table(
        [
            {
                "Concrete call": name,
                "Warm": f"{1000 * median(name, 'warm'):.0f} ms",
                "Units": f"{median(name, 'warm') / median(name, 'unit'):.2f}",
            }
            for name in CONCRETE
        ]
    )


if __name__ == "__main__":
    main()

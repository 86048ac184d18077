"""Compile every sampler for an A100 without one, and count what would hold a GPU up.

It needs the packages jax-cuda13-plugin and jax-cuda13-pjrt at the version of jaxlib, and nvcc.
A conditional, or a loop whose length depends on the data, waits for the host. Floating-point
atomics are slow on repeated indices and do not repeat their bits. Nothing is run or timed.
"""

import argparse
import os
import re
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

_FLOAT_ATOMIC = re.compile(r"\b(?:atom|red)\.\S*(?:\.f16|\.f32|\.f64|\.cas)\b")
_CALLED = re.compile(
    r"(?:calls|body|condition|to_apply|true_computation|false_computation)=%([\w.-]+)"
)
_A100_BYTES = 40e9
ROWS, COLUMNS, NEW_ROWS = 2000, 5, 1_000_000


def _set_flags(dump: str) -> None:
    nvcc = shutil.which("nvcc")
    if nvcc is None:
        raise SystemExit("nvcc is not on the PATH.")
    os.environ["JAX_PLATFORMS"] = "cpu"
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    os.environ["XLA_FLAGS"] = (
        "--xla_gpu_autotune_level=0 --xla_gpu_enable_cub_radix_sort=false "
        f"--xla_gpu_cuda_data_dir={Path(nvcc).resolve().parent.parent} --xla_dump_to={dump}"
    )


def count_control_flow(hlo: str) -> dict[str, int]:
    """Conditionals, those of them inside any loop, and loops of fixed and of unknown length."""
    bodies = dict(
        re.findall(r"^(?:ENTRY )?%([\w.-]+) [^\n]*\{\n(.*?)^\}", hlo, re.DOTALL | re.MULTILINE)
    )
    loops = re.findall(r"^.* while\(.*$", hlo, re.MULTILINE)
    in_loops, waiting = set(), [name for line in loops for name in _CALLED.findall(line)]
    while waiting:
        name = waiting.pop()
        if name not in in_loops:
            in_loops.add(name)
            waiting += _CALLED.findall(bodies[name])
    fixed = sum("known_trip_count" in line for line in loops)
    return {
        "Conditionals": hlo.count(" conditional("),
        "Of those, in loops": sum(bodies[name].count(" conditional(") for name in in_loops),
        "Fixed loops": fixed,
        "Open loops": len(loops) - fixed,
    }


def programs() -> dict[str, tuple[Callable[..., Any], list[tuple[int, ...]]]]:
    """Each function takes a key and arrays of the given shapes."""
    from numpyro.distributions import StudentT

    import sebr_jax as sj
    from sebr_jax.engine import registry

    def sampler(name: str) -> tuple[Callable[..., Any], list[tuple[int, ...]]]:
        entry = registry.lookup(name)
        width = 1 if entry.traits.covariates == ("x",) else COLUMNS
        rows = ROWS // 10 if entry.traits.locations else ROWS
        options = {"smooth": [0]} if entry.takes("smooth") else {}
        return lambda key, X, y: entry.function(key, X, y, **options), [(rows, width), (rows,)]

    def methods(key: Any, X: Any, y: Any, new: Any) -> Any:
        fit = sj.sblm(key, X, y)
        scores = fit.cdf(new, 1.0), fit.log_prob(new, 1.0), fit.g(y), fit.g_inv(y)
        return fit.interval(new), fit.mean(new), fit.predict(key, X), scores

    prior = {0: StudentT(3.0)}
    small, many = [(ROWS, COLUMNS), (ROWS,)], [(200, COLUMNS), (200, 20_000)]
    return {name: sampler(name) for name in registry.names_of(lambda _: True)} | {
        "sblm, weights": (lambda key, X, y, w: sj.sblm(key, X, y, weights=w), [*small, (ROWS,)]),
        "sblm, effect": (lambda key, X, y: sj.sblm(key, X, y).effect(X, y, 0), small),
        "sblm, prior": (lambda key, X, y: sj.sblm(key, X, y, prior=prior), small),
        "sblm, strata and entry": (
            lambda key, X, y, s, e: sj.sblm(key, X, y, strata=s, num_strata=4, entry=e),
            [*small, (ROWS,), (ROWS,)],
        ),
        "screen, strata": (
            lambda key, X, Y, s: sj.screen(X, Y, strata=s, num_strata=4),
            [*many, (200,)],
        ),
        "sbam, logistic": (
            lambda key, X, y: sj.sbam(key, X, y, noise="logistic", prior=prior),
            small,
        ),
        "screen": (lambda key, X, Y: sj.screen(X, Y, test=0), many),
        "screen, clusters": (lambda key, X, Y, c: sj.screen(X, Y, cluster=c), [*many, (200,)]),
        "sblm, paper": (lambda key, X, y: sj.sblm(key, X, y, method="paper"), small),
        "sblm, a million rows": (sj.sblm, [(NEW_ROWS, COLUMNS), (NEW_ROWS,)]),
        "sblm, methods at a million rows": (methods, [*small, (NEW_ROWS, COLUMNS)]),
    }


def compile_for_a100(
    function: Callable[..., Any], shapes: list[tuple[int, ...]], dump: Path
) -> dict[str, int]:
    import jax
    import numpy as np
    from jax.experimental import topologies

    description = Path(__file__).with_name("a100.txtpb").read_text()
    topology = topologies.get_topology_desc(
        platform="cuda", target_config=description, topology="1x1x1"
    )
    sharding = jax.sharding.SingleDeviceSharding(topology.devices[0])
    key = jax.ShapeDtypeStruct((2,), np.uint32, sharding=sharding)
    arrays = [jax.ShapeDtypeStruct(shape, np.float32, sharding=sharding) for shape in shapes]
    before = set(dump.glob("*.ptx"))
    hlo = jax.jit(function).lower(key, *arrays).compile().as_text()
    ptx = [path.read_text() for path in set(dump.glob("*.ptx")) - before]
    if not ptx:
        raise SystemExit("XLA wrote no PTX, so atomics cannot be counted.")
    return count_control_flow(hlo) | {
        "Float atomics": sum(len(_FLOAT_ATOMIC.findall(each)) for each in ptx)
    }


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--only", nargs="+", default=[""], help="how the programs' names begin")
    starts = tuple(arguments.parse_args().only)
    with tempfile.TemporaryDirectory() as dump:
        _set_flags(dump)
        from unittest import mock

        from benchmarks.common import print_table
        from sebr_jax.core import devices

        # A scatter must be found, or a count of zero would show nothing.
        control = compile_for_a100(lambda key, x: x.at[(x > 0) * 1].add(x), [(ROWS,)], Path(dump))
        assert control["Float atomics"]
        rows = []
        with mock.patch.multiple(devices, is_cpu=lambda: False, capacity=lambda: _A100_BYTES):
            for name, (function, shapes) in programs().items():
                if name.startswith(starts):
                    rows.append({"Program": name} | compile_for_a100(function, shapes, Path(dump)))
    print_table(rows)


if __name__ == "__main__":
    main()

"""Time and peak memory of `run_study`, with compilation, for `sblm` at p = 4 and three values of n.

Each size of study has a process of its own. Run it with nothing else running.
"""

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor

import jax

import sebr_jax as sj
from benchmarks.common import parser, print_table
from benchmarks.timing import peak_bytes, seconds, unit_seconds

SETTINGS = [{"n": n} for n in (80, 100, 120)]


def trial(key: jax.Array, n: int) -> dict[str, jax.Array]:
    data_key, fit_key = jax.random.split(key)
    data = sj.simulate(data_key, n, 4, n_test=0)
    fit = sj.sblm(fit_key, data.X, data.y)
    return {"slope": fit.theta[:, 0].mean(), "ok": fit.ok}


def measure(replicates: int) -> dict[str, object]:
    with tempfile.TemporaryDirectory() as folder:
        taken = seconds(lambda: sj.run_study(trial, SETTINGS, 0, replicates, out=folder))
    each = taken / (len(SETTINGS) * replicates)
    return {
        "Replicates of each": f"{replicates:,}",
        "Seconds": f"{taken:.1f}",
        "A fit, ms": f"{1000 * each:.2f}",
        "Units": f"{each / unit_seconds():.2f}",
        "Peak GB": f"{peak_bytes() / 1e9:.2f}",
    }


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--replicates", type=int, nargs="*", default=[1000, 10_000])
    rows = []
    for count in arguments.parse_args().replicates:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows.append(pool.submit(measure, count).result())
    print_table(rows)


if __name__ == "__main__":
    main()

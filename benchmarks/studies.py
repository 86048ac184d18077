"""Time and peak memory of `run_study`, with compilation, for `sblm` at p = 4 and three values of n.

With `--curve`, the time of a power curve of 20 points beside one setting with as many replicates in all.

Each size of study has a process of its own. Run it with nothing else running.
"""

import tempfile

import jax

import sebr_jax as sj
from benchmarks.common import parser, print_table
from benchmarks.timing import alone, peak_bytes, seconds, unit_seconds

SETTINGS = [{"n": n} for n in (80, 100, 120)]


def trial(key: jax.Array, n: int, effect: float = 0.0) -> dict[str, jax.Array]:
    data_key, fit_key = jax.random.split(key)
    data = sj.simulate(data_key, n, 4, n_test=0)
    fit = sj.sblm(fit_key, data.X, data.y + effect * data.X[:, 0])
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


def curve(points: int, replicates: int) -> float:
    settings = [{"n": 100, "effect": each / 20} for each in range(points)]
    traced = "effect" if points > 1 else False
    return seconds(lambda: sj.run_study(trial, settings, 0, replicates // points, traced=traced))


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--replicates", type=int, nargs="*", default=[1000, 10_000])
    arguments.add_argument("--curve", action="store_true")
    given = arguments.parse_args()
    if not given.curve:
        return print_table([alone(measure, count) for count in given.replicates])
    for count in given.replicates:
        one, many = (alone(curve, points, count) for points in (1, 20))
        times = {"One setting": f"{one:.1f} s", "20 points": f"{many:.1f} s"}
        print_table([{"Replicates in all": count} | times | {"Ratio": f"{many / one:.2f}"}])


if __name__ == "__main__":
    main()

"""Table 3: interval width and coverage on Lidar, over 100 splits; the spline is added."""

import functools
import warnings

import jax
import numpy as np

from benchmarks import common
from benchmarks.paper import models

LEVELS = (0.95, 0.9, 0.8)
MODELS = ("gp", "gp(box-cox)", "sbgp(fixed)", "sbgp", "sbgp refined", "sbsm", "sbsm refined")


def trial(key: jax.Array, x: np.ndarray, y: np.ndarray) -> dict[str, float]:
    (train, test), results = common.holdout(common.generator(key), len(y)), {}
    for model in MODELS:
        fit = models.fit(model, key, x[train], y[train])
        for level in LEVELS:
            lower, upper = np.asarray(fit.interval(x[test], level))
            results[f"width:{model}:{level}"] = np.mean(upper - lower)
            results[f"coverage:{model}:{level}"] = np.mean((lower <= y[test]) & (y[test] <= upper))
    return results


def main() -> None:
    lidar = common.read(common.parser(__doc__, data=True).parse_args().data, "lidar")
    warnings.simplefilter("default")
    run = functools.partial(trial, x=lidar["range"].to_numpy(), y=lidar["logratio"].to_numpy())
    means = models.study("table3", run, [{}], vectorize=False).mean(numeric_only=True)
    common.print_table(
        [
            {"Nominal": f"{level:.0%}"}
            | {
                m: f"{means[f'width:{m}:{level}']:.3f} ({means[f'coverage:{m}:{level}']:.1%})"
                for m in MODELS
            }
            for level in LEVELS
        ]
    )


if __name__ == "__main__":
    main()

"""Held-out scores of `sbgp` with fewer and more passes of its pilot than the default seven."""

import warnings
from unittest import mock

import jax
import numpy as np
import pandas as pd

import sebr_jax as sj
from benchmarks import common, designs
from sebr_jax.models.gp import kernel_pilot

N, TEST_ROWS, PASSES = 128, 200, (7, 3, 14)
DESIGNS = {
    "A wave, skewed y": (lambda x: 2 * np.sin(9 * x), designs.smooth),
    "A steep step, bounded y": (lambda x: 4 * np.tanh(12 * (x - 0.4)), designs.bounded),
    "A bump, half zeros": (lambda x: 4 * np.exp(-30 * (x - 0.6) ** 2), designs.zeros(0.5)),
}


def trial(name: str, seed: int) -> dict[str, float]:
    (f, to_y), rng = DESIGNS[name], np.random.default_rng(seed)
    x = rng.beta(1, 1.5, N + TEST_ROWS)
    z = f(x) + rng.normal(size=len(x))
    y = to_y(z, z[:N])
    fit = sj.sbgp(seed, x[:N], y[:N], num_draws=200)
    pit = np.asarray(sj.scores.pit(seed, fit, x[N:], y[N:]))
    crps = np.asarray(sj.scores.crps(fit.predict(seed, x[N:]), y[N:]))
    return {"crps": crps.mean(), "covered": np.mean(abs(pit - 0.5) < 0.45)}


def main() -> None:
    arguments = common.parser(__doc__)
    arguments.add_argument("--replicates", type=int, default=30)
    seeds, results = range(arguments.parse_args().replicates), {}
    warnings.simplefilter("ignore", sj.FitWarning)
    for passes in PASSES:
        jax.clear_caches()
        with mock.patch.dict(kernel_pilot._PASSES, refined=passes):
            for name in DESIGNS:
                results[name, passes] = pd.DataFrame([trial(name, seed) for seed in seeds])

    def change(name: str, passes: int) -> str:
        default = results[name, PASSES[0]].crps
        return common.with_error(100 * (results[name, passes].crps - default) / default.mean(), 1)

    common.print_table(
        [
            {"Design": name, "Coverage at 7": common.with_error(results[name, PASSES[0]].covered)}
            | {f"CRPS at {passes}, %": change(name, passes) for passes in PASSES[1:]}
            for name in DESIGNS
        ]
    )


if __name__ == "__main__":
    main()

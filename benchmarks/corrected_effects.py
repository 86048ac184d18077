"""Corrected effects: their coverage under right and wrong models, their width, and their cost."""

import functools
import time
import tracemalloc
import warnings
from collections.abc import Callable
from unittest import mock

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import sebr_jax as sj
from benchmarks import effect_tables
from benchmarks.common import parser, print_table
from benchmarks.effect_designs import Design, clustered, grouped, independent, smooth
from benchmarks.hidden_designs import dropout, survival, unreached
from sebr_jax.frames.reports.correction.sample import Sample
from sebr_jax.frames.reports.measure import Measure

FIRST_SEED = 10_000
"""Smaller seeds were used in development."""
DRAWS, ROWS = 200, 500
WRONG = "hurdle", "spread only", "one subgroup", "missed curve"

DESIGNS = {
    "right": {
        "Log-normal; plain x": independent("right", "plain", ROWS),
        "Log-normal; awkward x": independent("right", "awkward", ROWS),
        "Log-normal; rare treatment": independent("right", "rare", ROWS),
        "With zeros; awkward x": independent("right, with zeros", "awkward", ROWS),
        "Yes or no; awkward x": independent("right, yes or no", "awkward", ROWS),
        "Effect of a skewed number": independent("right", "awkward", ROWS, "age"),
        "Effect of a smooth term": smooth(ROWS),
    },
    "wrong": {
        f"{law}; {kind}": independent(law, kind, ROWS)
        for law in WRONG
        for kind in ("awkward", "rare")
    },
    "groups": {
        "30 groups of 6, sd 30": grouped(30, 6, 30),
        "30 pairs, sd 10": grouped(30, 2, 10),
        "18 groups of 10, with their own slopes": grouped(18, 10, 1, slope_sd=0.5),
        "12 groups of 8, treated whole; log-normal": grouped(12, 8, 1, between=True, log=True),
    },
    "clusters": {
        f"{count} clusters; {column}": clustered(count, column)
        for count, column in [(15, "treated"), (15, "x"), (40, "treated")]
    },
    "dropout": {
        "After earlier y; normal": dropout("normal"),
        "After earlier y; log-normal": dropout("log-normal"),
        "The same, over all visits": dropout("log-normal", by_visit=False),
        "The same, the effect of time": dropout("log-normal", by_visit=False, column="visit"),
        "By chance; the treatment changes only the spread": dropout("spread only"),
    },
    "censored": {
        f"{law}; {of[0]}; censored by {censoring}": survival(law, of, censoring)
        for law, censoring in [
            ("delayed benefit", "chance"),
            ("crossing", "arm"),
            ("proportional", "x"),
        ]
        for of in [("above", 1.5), ("restricted_mean", 1.5)]
    },
    "rare": {
        "Independent rows": unreached("y ~ treated"),
        "With a covariate": unreached("y ~ treated + x"),
        "Clusters": unreached("y ~ treated", {"cluster": "g"}, 0.4),
        "Group effects": unreached("y ~ treated + (1 | g)", None, 0.4),
    },
}


def fits(design: Design, trials: int):
    for seed in range(FIRST_SEED, FIRST_SEED + trials):
        frame = design.draw(np.random.default_rng(seed))
        yield (
            frame,
            sj.fit(design.formula, frame, seed=seed, num_draws=DRAWS, **design.options or {}),
        )


def effect(result: sj.Result, design: Design, robust: bool) -> list[float]:
    """The estimate, its interval, and whether it warned."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", sj.FitWarning)
        table = result.effect(design.column, design.values, robust=robust, **design.asked or {})
        return [*table.iloc[-1], bool(said)]


def covered(runs: np.ndarray, truth: float) -> str:
    estimate, lower, upper = runs.T[:3]
    share = np.mean((lower <= truth) & (truth <= upper))
    return f"{share:.3f} ({estimate.mean() / truth - 1:+.0%})"


def coverage(design: Design, trials: int, also: Callable | None = None) -> dict[str, object]:
    """The model's own answer, which is only a foil, is taken on a quarter of the data sets."""
    truth, corrected, own = design.truth(), [], []
    for number, (frame, result) in enumerate(fits(design, trials)):
        corrected.append(effect(result, design, robust=True))
        if number < trials // 4:
            own.append(effect(result, design, robust=False))
        if also:
            also(frame)
    corrected, own = np.array(corrected), np.array(own)
    widths = [np.mean(each[: len(own), 2] - each[: len(own), 1]) for each in (corrected, own)]
    return {
        "truth": f"{truth:.3g}",
        "corrected": covered(corrected, truth),
        "model-based": covered(own, truth),
        "width ratio": f"{widths[0] / widths[1]:.2f}",
        "model-based warns": f"{own[:, 3].mean():.2f}",
        "corrected warns": f"{corrected[:, 3].mean():.2f}",
    }


def population(name: str, trials: int) -> dict[str, object]:
    design, runs = effect_tables.sampled(name), []

    def least_squares(frame: pd.DataFrame) -> list[float]:
        fit = smf.ols(design.formula, frame).fit(cov_type="HC1")
        return [fit.params["treated"], *fit.conf_int().loc["treated"]]

    row = coverage(design, trials, also=lambda frame: runs.append(least_squares(frame)))
    truth = least_squares(effect_tables.rows_of(name))[0]
    return row | {"least squares": covered(np.array(runs), truth), "its truth": f"{truth:.3g}"}


def cpu_seconds(call: Callable[[], object]) -> float:
    """The least of three warm calls."""
    seconds = []
    for _ in range(4):
        start = time.process_time()
        call()
        seconds.append(time.process_time() - start)
    return min(seconds[1:])


def cost(formula: str, n: int, draws: int) -> dict[str, object]:
    """Against the model's own answer without its test of the model, which is itself a correction."""
    rng = np.random.default_rng(0)
    frame = independent("right", "plain", n).draw(rng).assign(g=rng.integers(n // 20, size=n))
    call = functools.partial(sj.fit(formula, frame, num_draws=draws).effect, "treated")
    no_sample = mock.Mock(result=call.func.__self__, panel=None)
    with (
        mock.patch.object(Measure, "warn_if_contradicted"),
        mock.patch.object(Sample, "of", return_value=no_sample),
    ):
        bare = cpu_seconds(lambda: call(robust=False))
    corrected, tested = cpu_seconds(call), cpu_seconds(lambda: call(robust=False))
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {
        "formula": formula,
        "rows, draws": f"{n:,}, {draws:,}",
        "uncorrected (ms)": f"{1000 * bare:.0f}",
        "corrected": f"{corrected / bare:.2f}",
        "model-based, with its test": f"{tested / bare:.2f}",
        "NumPy's peak (MB)": f"{peak / 1e6:.0f}",
    }


def costs() -> list[dict[str, object]]:
    linear = "y ~ treated + age + risk + member"
    cases = [(linear, 500, 200), (linear, 500, 1000), (linear, 10_000, 1000)]
    cases += [(linear, 100_000, 200), (linear, 100_000, 1000)]
    cases += [
        ("y ~ treated + member", 100_000, 1000),
        ("y ~ treated + s(age) + (1 | g)", 2000, 1000),
    ]
    return [cost(*each) for each in cases]


def main() -> None:
    options = parser(__doc__)
    options.add_argument("parts", nargs="*", default=[*DESIGNS, "tables", "cost"])
    options.add_argument("--trials", type=int, default=400)
    args = options.parse_args()
    warnings.simplefilter("ignore", sj.FitWarning)
    for part in args.parts:
        if part == "cost":
            print_table(costs())
        elif part == "tables":
            names = effect_tables.TABLES
            print_table([{"table": name} | population(name, args.trials) for name in names])
        else:
            designs = DESIGNS[part].items()
            print_table([{part: name} | coverage(each, args.trials) for name, each in designs])


if __name__ == "__main__":
    main()

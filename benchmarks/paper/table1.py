"""Table 1: selection rates of the linear models, with the widths and coverage of Figure 1."""

import time

import jax
import jax.numpy as jnp
import pandas as pd

import sebr_jax as sj
from benchmarks import common, competitors
from benchmarks.paper import models

DESIGNS, SIZES = ("beta", "step", "box-cox"), ((50, 10), (200, 50))
MODELS = (
    "blm",
    "blm(box-cox)",
    "blm(spline)",
    "ctm",
    "sblm(fixed)",
    "sblm(prior)",
    "sblm",
    "sblm refined",
)


def trial(key: jax.Array, n: int, p: int, model: str) -> dict[str, jax.Array]:
    """One data set of each design. Looping over them in JAX compiles the model once."""

    def score(inputs: tuple) -> dict[str, jax.Array]:
        key, X, y, X_test, y_test, truth = inputs
        if model == "ctm":
            theta, interval = None, competitors.conditional_transformation(X, y, X_test)[1]
        elif model == "blm(spline)":
            theta, draws = competitors.spline_transformation(key, X, y, X_test)
            kept = len(draws) // 20
            interval = jnp.stack([s * jax.lax.top_k(s * draws.T, kept)[0][:, -1] for s in (-1, 1)])
        else:
            fit = models.fit(model, key, X, y)
            theta, interval = fit.theta, fit.interval(X_test)
        rates = (
            {}
            if theta is None
            else dict(zip(("tpr", "tnr"), sj.scores.selection_rates(theta, truth), strict=True))
        )
        return rates | {
            "width": sj.scores.interval_width(interval),
            "coverage": sj.scores.coverage(interval, y_test),
        }

    keys = jax.random.split(key, len(DESIGNS))
    data = [sj.simulate(each, n, p, design) for each, design in zip(keys, DESIGNS, strict=True)]
    fields = [
        jnp.stack([getattr(d, name) for d in data])
        for name in ("X", "y", "X_test", "y_test", "theta")
    ]
    scores = jax.lax.map(score, (keys, *fields))
    return {
        f"{name}:{design}": each[i]
        for name, each in scores.items()
        for i, design in enumerate(DESIGNS)
    }


def run(model: str) -> pd.DataFrame:
    settings = [{"n": n, "p": p, "model": model} for n, p in SIZES]
    return models.study(f"table1/{model}", trial, settings)


def main() -> None:
    arguments = common.parser(__doc__)
    arguments.add_argument("--models", nargs="*", choices=MODELS, default=MODELS)
    means = {}
    for model in arguments.parse_args().models:
        start = time.perf_counter()
        means[model] = run(model).groupby(["n", "p"]).mean(numeric_only=True)
        print(
            f"{model}: {time.perf_counter() - start:.0f} s (less if it resumed from {models.OUT})"
        )
    for title, pair in (
        ("True positive / true negative rate", ("tpr", "tnr")),
        ("Width / coverage of 90% intervals", ("width", "coverage")),
    ):
        print(f"\n{title}\n")
        common.print_table(
            [
                {"(n, p)": size, "Design": design}
                | {
                    model: " / ".join(f"{table.loc[size, f'{name}:{design}']:.2f}" for name in pair)
                    for model, table in means.items()
                    if f"{pair[0]}:{design}" in table
                }
                for size in SIZES
                for design in DESIGNS
            ]
        )


if __name__ == "__main__":
    main()

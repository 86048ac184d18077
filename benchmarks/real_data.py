"""Held-out scores of both methods on real data, over random 80/20 splits."""

import functools
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import statsmodels.api as sm

import sebr_jax as sj
from benchmarks import common

LINEAR = ("sblm", "sblm_hs", "sblm_ssvs", "sblm_modelsel", "sbqr 0.1", "sbqr 0.5", "sbqr 0.9")
MODELS = {
    "trade_union": LINEAR,
    "ragweed": (*LINEAR, "sbgp", "sbsm"),
    "scallop": ("sblm", *LINEAR[4:], "sbgp"),
    "lidar": ("sblm", *LINEAR[4:], "sbgp", "sbsm"),
}
RESPONSES = {
    "trade_union": "wage",
    "ragweed": "ragweed",
    "scallop": "tot.catch",
    "lidar": "logratio",
}


@functools.cache
def load(folder: str, name: str) -> tuple[pd.DataFrame, np.ndarray]:
    frame = common.read(Path(folder), name)
    y = frame.pop(RESPONSES[name]).to_numpy(float)
    if name == "trade_union":  # experience is age − education − 6 in all rows but one
        frame = frame.drop(columns="years.experience")
        frame = pd.get_dummies(frame, columns=["race", "occupation", "sector"], drop_first=True)
    return frame.astype(float), y


def trial(
    key: jax.Array, folder: str, data: str, model: str, methods: list[str]
) -> dict[str, float]:
    (frame, y), (name, _, tau) = load(folder, data), model.partition(" ")
    train, test = common.holdout(common.generator(key), len(y))
    X = (frame[["day.in.seas"]] if (data, name) == ("ragweed", "sbsm") else frame).to_numpy()
    options: dict[str, object] = {"tau": float(tau)} if tau else {}
    if (data, name) == ("ragweed", "sbgp"):
        options["anisotropic"] = True
    results = {}
    for method in methods:
        fit = getattr(sj, name)(key, X[train], y[train], method=method, **options)
        if tau:
            score = sj.scores.check_loss(
                fit.tau_quantile(X[test]).mean(axis=0), y[test], float(tau)
            )
        else:
            score = sj.scores.crps(fit.predict(key, X[test]), y[test])
        results[method] = float(score.mean())
    if tau:
        columns = sm.add_constant((X - X.mean(axis=0)) / X.std(axis=0))
        classical = sm.QuantReg(y[train], columns[train]).fit(float(tau)).predict(columns[test])
        results["classical"] = float(sj.scores.check_loss(classical, y[test], float(tau)).mean())
    return results


def main() -> None:
    arguments = common.parser(__doc__, data=True)
    arguments.add_argument("--splits", type=int, default=20)
    arguments.add_argument("--only", default="", help="run the models whose name starts with this")
    arguments.add_argument("--methods", nargs="+", default=["paper", "refined"])
    options = arguments.parse_args()
    warnings.simplefilter("ignore")
    settings = [
        {"data": data, "model": model}
        for data, models in MODELS.items()
        for model in models
        if model.startswith(options.only)
    ]
    run = functools.partial(trial, folder=str(options.data), methods=options.methods)
    rows = pd.DataFrame(sj.run_study(run, settings, 0, options.splits, vectorize=False))
    if not rows.ok.all():
        print(rows[~rows.ok])
    table = []
    for (data, model), group in rows.groupby(["data", "model"], sort=False):
        row = {"Data": data, "Model": model}
        row |= {method.capitalize(): f"{group[method].mean():.4g}" for method in options.methods}
        if len(options.methods) > 1:
            change = 100 * (group.refined - group.paper) / group.paper.mean()
            row["Change, %"] = common.with_error(change, 1)
        table.append(row | ({"Classical": f"{group.classical.mean():.4g}"} if " " in model else {}))
    print("CRPS; for sbqr τ, check loss.\n")
    common.print_table(table)


if __name__ == "__main__":
    main()

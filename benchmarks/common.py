"""What the benchmarks share: the real data sets, and Markdown tables."""

import argparse
from pathlib import Path

import jax
import numpy as np
import pandas as pd

DATA_HELP = (
    "a folder with lidar.csv, ragweed.csv, scallop.csv and trade_union.csv (from R's SemiPar)"
)


def parser(description: str, data: bool = False) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    if data:
        result.add_argument("--data", type=Path, default=Path("../shared/data"), help=DATA_HELP)
    return result


def read(folder: Path, name: str) -> pd.DataFrame:
    path = Path(folder) / f"{name}.csv"
    if not path.exists():
        raise SystemExit(f"{path} is missing. Pass --data: {DATA_HELP}.")
    return pd.read_csv(path)


def generator(key: jax.Array) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def holdout(rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Training and test rows, 80% and 20%."""
    order = rng.permutation(n)
    return order[: round(0.8 * n)], order[round(0.8 * n) :]


def with_error(values: pd.Series, digits: int = 3) -> str:
    """The mean, and its Monte Carlo standard error."""
    return f"{values.mean():.{digits}f} ± {values.sem():.{digits}f}"


def print_table(rows: list[dict[str, object]]) -> None:
    if not rows:
        return
    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [columns, ["---"] * len(columns), *([row.get(c, "") for c in columns] for row in rows)]
    print(
        "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines),
        end="\n\n",
        flush=True,
    )

"""Results by batch, and their assembly into one table."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from sebr_jax.study.settings import Setting

Rows = dict[str, np.ndarray]


class Batch(NamedTuple):
    """Some replicates of one setting: all with results, or all with the same error."""

    setting: int
    replicates: np.ndarray
    results: dict[str, np.ndarray]
    error: str = ""


def join_alike(batches: Iterable[Batch]) -> list[Batch]:
    """One batch for all that share their setting, their error and the names of their results."""
    groups: dict[Any, list[Batch]] = {}
    for batch in batches:
        groups.setdefault((batch.setting, batch.error, frozenset(batch.results)), []).append(batch)
    return [
        Batch(
            setting=setting,
            replicates=np.concatenate([each.replicates for each in group]),
            results={
                name: np.concatenate([each.results[name] for each in group]) for name in names
            },
            error=error,
        )
        for (setting, error, names), group in groups.items()
    ]


def _setting_column(values: list[Any]) -> np.ndarray:
    kinds = {type(value) for value in values}
    if kinds <= {int, float} or kinds in ({str}, {bool}):
        return np.array(values)
    return np.fromiter(values, object, len(values))


def tabulate(settings: list[Setting], batches: Iterable[Batch]) -> Rows:
    """One row per setting and replicate, in that order. A result that a row lacks is NaN."""
    batches = list(batches)
    index = np.concatenate(
        [np.full(len(b.replicates), b.setting) for b in batches] or [np.zeros(0, int)]
    )
    rows = {
        name: _setting_column([setting.get(name) for setting in settings])[index]
        for name in dict.fromkeys(name for setting in settings for name in setting)
    }
    rows["replicate"] = np.concatenate([b.replicates for b in batches] or [index]).astype(int)
    for name in sorted({name for b in batches for name in b.results} - {"ok"}):
        parts = [
            b.results.get(name, np.full(len(b.replicates), np.nan, np.float32)) for b in batches
        ]
        rows[name] = np.concatenate(parts)
    errors = np.array([message for b in batches for message in _errors(b)], str)
    rows |= {"ok": errors == "", "failure": errors}
    _, kept = np.unique(np.column_stack([index, rows["replicate"]]), axis=0, return_index=True)
    return {name: column[kept] for name, column in rows.items()}


def _errors(batch: Batch) -> list[str]:
    errors = [batch.error] * len(batch.replicates)
    for name, values in sorted(batch.results.items(), reverse=True):
        for row in np.flatnonzero(np.isnan(values)):
            errors[row] = f"{name} is NaN"
        if name == "ok":
            for row in np.flatnonzero(values == 0):
                errors[row] = "ok is False"
    return errors

"""Results by batch, and their assembly into one table."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.tasks import JobError
from sebr_jax.study.settings import Setting

_ELEMENT = re.compile(r"(.+)\[(\d+(?:,\d+)*)\]")
_TOO_MANY_FOR_CHANCE = 5
"""Two batches do not agree by chance in a result that takes this many values in each."""


class Rows(dict[str, np.ndarray]):
    """A study's columns by name.

    A result that is an array has a column for each element, such as "slopes[0]", so that the rows are a
    table. Under its own name it is stacked again, with a first axis for the rows.
    """

    def __missing__(self, name: str) -> np.ndarray:
        if not (elements := elements_of(name, self)):
            raise KeyError(name)
        shape = np.max(list(elements), axis=0) + 1
        blank = np.full(len(self["ok"]), np.nan, np.float32)
        columns = [self[elements[at]] if at in elements else blank for at in np.ndindex(*shape)]
        return np.stack(columns, axis=1).reshape(-1, *shape)


def _parts(column: str) -> tuple[str, tuple[int, ...]]:
    """The name of a column's result, and its index in that."""
    match = _ELEMENT.fullmatch(column)
    return (match[1], tuple(map(int, match[2].split(",")))) if match else (column, ())


def elements_of(name: str, columns: Iterable[str]) -> dict[tuple[int, ...], str]:
    """The column of each element of the array of this name."""
    return {at: each for each in columns for stem, at in [_parts(each)] if at and stem == name}


def as_columns(results: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Results with a first axis for the replicates, as vectors."""
    columns = {}
    for name, values in results.items():
        for at in np.ndindex(values.shape[1:]):
            column = f"{name}[{','.join(map(str, at))}]" if at else name
            if at and column in results:
                raise JobError(
                    f"The trial returns {column!r} beside the array {name!r}; rename it."
                )
            columns[column] = values[:, *at]
    return columns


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
    for name in sorted({name for b in batches for name in b.results} - {"ok"}, key=_parts):
        parts = [
            b.results.get(name, np.full(len(b.replicates), np.nan, np.float32)) for b in batches
        ]
        rows[name] = np.concatenate(parts)
    errors = np.array([message for b in batches for message in _errors(b)], str)
    rows |= {"ok": errors == "", "failure": errors}
    _, kept = np.unique(np.column_stack([index, rows["replicate"]]), axis=0, return_index=True)
    return Rows({name: column[kept] for name, column in rows.items()})


def _errors(batch: Batch) -> list[str]:
    errors = [batch.error] * len(batch.replicates)
    for name, values in sorted(batch.results.items(), reverse=True):
        for row in np.flatnonzero(np.isnan(values)):
            errors[row] = f"{name} is NaN"
        if name == "ok":
            for row in np.flatnonzero(values == 0):
                errors[row] = "ok is False"
    return errors


def warn_of_repeats(batches: Iterable[Batch]) -> None:
    """Warn if two batches of a setting have the same varied results, as copies of a generator give."""
    seen = set()
    for batch in batches:
        for name, values in batch.results.items():
            if len(np.unique(values)) < _TOO_MANY_FOR_CHANCE:
                continue
            if (column := (batch.setting, name, values.tobytes())) in seen:
                checks.warn(
                    f"Different replicates gave the same run of values of {name!r}. If the trial draws "
                    "from a generator of its own, each worker has a copy of it. Make one from the key "
                    "instead: np.random.default_rng(np.asarray(jax.random.key_data(key)))."
                )
                return
            seen.add(column)

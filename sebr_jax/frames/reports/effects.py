"""Effects on the scale of y.

With a column set to the value v in every row, each posterior draw gives

    A(v) = Σᵢ wᵢ Q(xᵢ, v) / Σᵢ wᵢ,

where Q is a mean, quantile or chance of y at one row. An effect is A(v) − A(v₀), or their ratio.
The rows are held fixed, so its interval is for the average over these rows.
"""

import re
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from sebr_jax.core import checks
from sebr_jax.core.tracing import in_float64
from sebr_jax.frames.columns import reading, times
from sebr_jax.frames.columns.categories import as_known, as_level, rows_by_label
from sebr_jax.frames.columns.floats import widened_value
from sebr_jax.frames.columns.messages import MOST_LISTED
from sebr_jax.frames.design.encoding import Encoding
from sebr_jax.frames.fitting.fitted import FrameFit, Label
from sebr_jax.frames.fitting.weighting import weights_in
from sebr_jax.frames.reports.quantities import quantity_of
from sebr_jax.models.gp.predictors import PluginPredictor
from sebr_jax.posterior.totals import Total

_QUARTILES = 0.25, 0.75
_DIGITS = 4
"""The digits of a number in the label of a contrast, unless its whole part has more."""
_MOST_GROUPS = 100
"""A number with more distinct values than this is a measurement, and not a label."""


class _Population(NamedTuple):
    """The complete rows that an effect is averaged over."""

    data: pd.DataFrame
    rows: pd.Index
    shares: np.ndarray
    """Each row's weight, over that of its group."""
    group: np.ndarray
    labels: list[Label]
    """The label of each group."""


def effect_table(
    result: FrameFit,
    settings: dict[str, Any] | None,
    *,
    of: Any,
    ratio: bool,
    by: Any,
    data: Any,
    level: float,
) -> pd.DataFrame:
    """The effect of each column in `settings` at its values. None stands for the defaults of either."""
    settings = settings or dict.fromkeys(_default_columns(result))
    by = () if by is None else reading.names_in_by(by)
    quantity, ends = quantity_of(result, of), checks.interval_ends(level)
    ratio = checks.as_flag(ratio, "ratio")
    aliases = {name: _alias(result, name) for name in settings}
    unread = list(aliases.values()) if len(aliases) == 1 else []
    population = _population(result, data, by, unread)
    _warn_if_plugged_in(result)
    with jax.enable_x64(True):
        total = quantity.prepare()
    entries, messages = {}, []
    for name, alias in aliases.items():
        values = _values(result, alias, settings[name])
        base, *others = _shown(values, result._encoding, alias)
        with checks.gathering_warnings() as said:
            reference, *averages = _averages(result, total, population, alias, values)
        messages += said
        if ratio and (reference <= 0).any():
            raise ValueError(
                f"The {quantity.name} at {name} = {base} is not positive in every draw, so it has "
                "no ratio. Use ratio=False."
            )
        compared = np.divide if ratio else np.subtract
        for other, average in zip(others, averages, strict=True):
            estimates = compared(average.mean(axis=1), reference.mean(axis=1))
            lower, upper = np.quantile(compared(average, reference), ends, axis=1)
            for label, *entry in zip(population.labels, estimates, lower, upper, strict=True):
                entries[name, f"{other} vs {base}", *label] = entry
    _warn_once_of_each_kind(messages)
    index = pd.MultiIndex.from_tuples(list(entries), names=["covariate", "contrast", *by])
    columns = pd.Index(["estimate", "lower", "upper"])
    return pd.DataFrame(list(entries.values()), index, columns, dtype=float)


def _default_columns(result: FrameFit) -> list[str]:
    """The covariates, without those that only define the groups of terms such as (1 | g)."""
    encoding = result._encoding
    fixed = [part for part in encoding.covariates if not part.role or part.role.kind != "group"]
    used = {alias for part in fixed for alias in part.aliases}
    return [name for name, alias in encoding.covariate_aliases.items() if alias in used]


def _warn_once_of_each_kind(messages: list[str]) -> None:
    """Give the first of the warnings that differ only in their numbers, as each value repeats them."""
    first: dict[str, str] = {}
    for message in messages:
        first.setdefault(re.sub(r"-?\b\d[\d.,]*", "", message), message)
    for message in first.values():
        checks.warn(message)


def _alias(result: FrameFit, name: Any) -> str:
    known = result._encoding.covariate_aliases
    if not isinstance(name, str) or name not in known:
        raise ValueError(
            f"{name!r} is not a covariate of {result.formula!r}. Name one of its columns: "
            f"{list(known)[:MOST_LISTED]}."
        )
    return known[name]


def _warn_if_plugged_in(result: FrameFit) -> None:
    if isinstance(result.posterior._predictor, PluginPredictor):
        checks.warn(
            "This fit holds the Gaussian process at its estimate, so the intervals of its effects "
            "are too narrow. Fit sbgp with uncertainty='function'."
        )


def _population(
    result: FrameFit, frame: Any, by: tuple[str, ...], unread: list[str]
) -> _Population:
    """The rows to average over. A frame need not have the `unread` columns, which will be set."""
    if frame is None:
        data = result._data[list(result._encoding.covariate_aliases.values())]
        rows, weights = data.index, result._row_weights
    else:
        frame = reading.as_frame(frame)
        weights = weights_in(frame, result)
        frame, weights = frame[weights > 0], weights[weights > 0]
        placeholders = {result._encoding.label(each): np.nan for each in unread}
        data, rows = result._read(frame.assign(**placeholders), result._encoding.covariates)
    data = data.drop(columns=unread)
    group, labels = _groups(result, frame, by) if by else (np.zeros(len(data), int), [()])
    complete = data.notna().all(axis=1).to_numpy() & (group >= 0)
    if not complete.any():
        raise ValueError("data has no complete row to average over.")
    if not complete.all():
        checks.warn(f"{(~complete).sum():,} rows of data have a missing value, and are left out.")
    seen, group = np.unique(group[complete], return_inverse=True)
    return _Population(
        data=data[complete],
        rows=rows[complete],
        shares=weights[complete] / np.bincount(group, weights[complete])[group],
        group=group,
        labels=[labels[each] for each in seen],
    )


def _groups(result: FrameFit, frame: Any, by: tuple[str, ...]) -> tuple[np.ndarray, list[Label]]:
    """Each row's group, or −1 if it lacks a label, and the labels of the groups."""
    columns = [result._column(name, frame, advice="pass the frame as data=") for name in by]
    for name, column in zip(by, columns, strict=True):
        if column.dtype.kind in "fM" and column.nunique() > _MOST_GROUPS:
            raise ValueError(
                f"by={name!r} has {column.nunique():,} distinct values. Cut it into a few with "
                "pandas.cut, and pass that frame as data=."
            )
    members, group = rows_by_label(columns), np.full(len(columns[0]), -1)
    for number, rows in enumerate(members.values()):
        group[rows] = number
    return group, list(members)


def _values(result: FrameFit, alias: str, given: Any) -> pd.Series:
    """The values to set a column to, as the encoding holds them. The first is the reference."""
    if given is None:
        return _usual_values(result._data[alias], result._row_weights)
    name, kind = result._encoding.label(alias), result._encoding.kind(alias)
    if not pd.api.types.is_list_like(given) or isinstance(given, set | dict) or len(given) < 2:
        raise ValueError(f"values must list two or more values of {name}, not {given!r}.")
    column = pd.Series([widened_value(each) for each in getattr(given, "array", given)], name=name)
    if kind in times.DATES and pd.api.types.infer_dtype(column) == "string":
        column = pd.to_datetime(column)
    values = reading.read_as_fitted(column, kind)
    if kind == "category":
        values = as_known(values, result._data[alias].cat.categories.tolist(), name)
    if values.isna().any() or values.duplicated().any():
        raise ValueError(f"values must be distinct, and none missing, but are {given!r}.")
    return values


def _usual_values(column: pd.Series, weights: np.ndarray) -> pd.Series:
    """All levels of a category. The quartiles of a number, or its ends if those are equal."""
    if column.dtype == "category":
        return column.drop_duplicates().sort_values()
    quartiles = np.quantile(column, _QUARTILES, method="inverted_cdf", weights=weights)
    return pd.Series(quartiles if quartiles[0] < quartiles[1] else [column.min(), column.max()])


def _shown(values: pd.Series, encoding: Encoding, alias: str) -> list[str]:
    kind = encoding.kind(alias)
    if kind in times.DATES:
        dates = pd.DatetimeIndex(encoding.with_dates(alias, values.to_numpy())).round("s")
        return [str(as_level(each)) for each in dates]
    if kind == "category":
        return [str(each) for each in values]
    unit = " days" if kind == "duration" else ""
    short = [
        f"{each:.0f}{unit}" if abs(each) >= 10 ** (_DIGITS - 1) else f"{each:.{_DIGITS}g}{unit}"
        for each in values
    ]
    return short if len(set(short)) == len(short) else [f"{each}{unit}" for each in values]


def _averages(
    result: FrameFit, total: Total, population: _Population, alias: str, values: pd.Series
) -> list[np.ndarray]:
    """A(v) for each value, as (groups, draws). Rows that differ only in that column count as one."""
    others = population.data.drop(columns=alias, errors="ignore")
    first, pattern = _distinct(others.assign(group=population.group))
    others, rows, group = others.iloc[first], population.rows[first], population.group[first]
    shares = np.bincount(pattern, population.shares)
    members = np.split(np.argsort(group), np.bincount(group).cumsum()[:-1])

    def at(position: int) -> np.ndarray:
        data = others.assign(**{alias: values.array.take(np.full(len(others), position))})
        X = result._encoding.matrix(result._encoding.covariates, data, rows)
        return np.array([in_float64(total, X[each], shares[each]) for each in members])

    return [at(position) for position in range(len(values))]


def _distinct(data: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row first occurs, and which of them each row is."""
    pattern = data.groupby(list(data), observed=True, sort=False).ngroup().to_numpy()
    return np.unique(pattern, return_index=True)[1], pattern

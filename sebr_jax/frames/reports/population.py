"""The rows that an effect is averaged over, and their design with one column set to a value."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sebr_jax.core import checks
from sebr_jax.frames.columns import reading
from sebr_jax.frames.columns.categories import rows_by_label
from sebr_jax.frames.design.encoding import Part
from sebr_jax.frames.fitting.fitted import FrameFit, Label
from sebr_jax.frames.fitting.weighting import weights_in

_MOST_GROUPS = 100
"""A number with more distinct values than this is a measurement, and not a label."""
_FEW_VALUES = 8
"""With up to this many values, all rows are encoded at each, so a warning counts the rows it concerns."""


class Population(NamedTuple):
    """The complete rows that an effect is averaged over."""

    data: pd.DataFrame
    rows: pd.Index
    shares: np.ndarray
    """Each row's weight, over that of its group."""
    group: np.ndarray
    labels: list[Label]
    """The label of each group."""
    by: tuple[str, ...]


class Patterns(NamedTuple):
    """A population's distinct rows. Those that differ only in the column that is set count as one."""

    population: Population
    alias: str
    first: np.ndarray
    """The first row that has each pattern."""
    of_row: np.ndarray
    shares: np.ndarray
    members: list[np.ndarray]
    """The patterns of each group."""

    @classmethod
    def of(cls, population: Population, alias: str) -> "Patterns":
        others = population.data.drop(columns=alias, errors="ignore")
        first, of_row = distinct(others.assign(group=population.group))
        shares = np.bincount(of_row, population.shares)
        return cls(population, alias, first, of_row, shares, members_of(population.group[first]))

    def designs(self, result: FrameFit, values: pd.Series) -> Iterator[np.ndarray]:
        """X at each value in turn."""
        data, rows = self.population.data.iloc[self.first], self.population.rows[self.first]
        encoding = result._encoding

        def encoded(chosen: np.ndarray, positions: Any) -> np.ndarray:
            """These rows at each of these values: (values, rows, columns)."""
            copies = np.tile(chosen, len(positions))
            column = values.array.take(np.repeat(positions, len(chosen)))
            changed = data.iloc[copies].assign(**{self.alias: column})
            X = encoding.matrix(encoding.covariates, changed, rows[copies])
            return X.reshape(len(positions), len(chosen), -1)

        every_row = np.arange(len(data))
        yield (reference := encoded(every_row, [0])[0])
        # The columns that change depend only on those that share a term with the one that is set.
        partners = data.filter(_partners(encoding.covariates, self.alias))
        first, kind = distinct(partners.assign(constant=0))
        if len(values) <= _FEW_VALUES or len(first) * len(values) > len(data):
            yield from (encoded(every_row, [each])[0] for each in range(1, len(values)))
            return
        at_reference, *others = encoded(first, range(len(values)))
        for each in others:
            X, moved = reference.copy(), (each != at_reference).any(axis=0)
            X[:, moved] = each[:, moved][kind]
            yield X


def _partners(parts: list[Part], alias: str) -> list[str]:
    """The columns that share a term with this one, or a part of an additive formula."""
    terms = [Part([term]) for part in parts for term in part.terms if not part.role]
    shared = [each.aliases for each in terms + [part for part in parts if part.role]]
    return list({other for aliases in shared if alias in aliases for other in aliases})


def distinct(data: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row first occurs, and which of them each row is."""
    pattern = data.groupby(list(data), observed=True, sort=False).ngroup().to_numpy()
    return np.unique(pattern, return_index=True)[1], pattern


def members_of(group: np.ndarray) -> list[np.ndarray]:
    """The positions that hold each code, in order."""
    return np.split(np.argsort(group, kind="stable"), np.bincount(group).cumsum()[:-1])


def population_of(
    result: FrameFit, frame: Any, by: tuple[str, ...], unread: list[str], counted: Any = True
) -> Population:
    """The rows to average over. A frame need not have the `unread` columns, which will be set."""
    if frame is None:
        data = result._data[list(result._encoding.covariate_aliases.values())]
        rows, weights = data.index, result._row_weights * counted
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
    totals = np.bincount(group, weights[complete])
    return Population(
        data=data[complete],
        rows=rows[complete],
        shares=weights[complete] / np.where(totals > 0, totals, 1)[group],
        group=group,
        labels=[labels[each] for each in seen],
        by=by,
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

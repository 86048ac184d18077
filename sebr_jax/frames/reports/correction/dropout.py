"""The visits that the groups of a panel missed, as rows whose y the model fills in.

Who drops out often depends on earlier y, so the rows that are left are no fair sample. With μ a row's
mean given its own group's effects, and π the share of its like that were seen, the correction takes

    y* = μ + seen·(y − μ)/π

Its mean is that of the whole panel if the model is right, or if rows are missed by pure chance.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from sebr_jax.frames.fitting.fitted import FrameFit

_AT_BASELINE = 0.5
"""A column holds visits only if more than this share of the groups seen at its other values were
also seen at its commonest, the baseline."""
_ALIKE = 0.8
"""A column holds visits only if this share of the groups' visits have the same number of rows,
as the values of any other covariate do not."""
_LEAST_SEEN, _LEAST_SEEN_IF_ASKED = 0.1, 0.02
"""A visit that less than this share of the groups have is an extra one, and not one that the others missed.
The second share applies to a column that the user named in `by`."""


class Panel(NamedTuple):
    fit: FrameFit
    """With the missed rows after its own."""
    visit: np.ndarray
    seen: np.ndarray
    counted: np.ndarray
    """The rows that an effect is for: those seen, or if it is asked for by visit, all."""


def completed(result: FrameFit, levels: list[np.ndarray], by: list[str]) -> Panel | None:
    """None if no column holds visits that some groups missed. The columns `by` are tried first."""
    columns = result._data[list(result._encoding.covariate_aliases.values())]
    for alias, level in itertools.product(dict.fromkeys([*by, *columns]), levels):
        visit, num_groups = pd.factorize(columns[alias])[0], level.max() + 1
        cells, sizes = np.unique(visit * num_groups + level, return_counts=True)
        at, group = np.divmod(cells, num_groups)
        reached = np.bincount(at) / num_groups
        is_first = at == reached.argmax()
        has_baseline = np.isin(group[~is_first], group[is_first])
        is_regular = alias in by or np.bincount(sizes).max() >= _ALIKE * len(sizes)
        if not is_regular or has_baseline.sum() <= _AT_BASELINE * len(has_baseline):
            continue
        least = _LEAST_SEEN_IF_ASKED if alias in by else _LEAST_SEEN
        missed = np.flatnonzero((reached >= least) & (reached < 1))
        if len(missed):
            fit, donor = _with_rows(result, columns, level, visit, missed)
            seen = np.arange(len(donor)) < len(level)
            return Panel(fit, visit[donor], seen, seen | (alias in by))
    return None


def _with_rows(
    result: FrameFit,
    columns: pd.DataFrame,
    level: np.ndarray,
    visit: np.ndarray,
    missed: np.ndarray,
) -> tuple[FrameFit, np.ndarray]:
    """The fit with its missed rows, and each row's donor.

    A missed row has its group's constant columns, and a like group's others at that visit.
    Its group's last row would not do for those: when that was tells of its y.
    """
    by_reach = np.argsort(-np.bincount(visit)[visit], kind="stable")
    baseline = by_reach[np.unique(level[by_reach], return_index=True)[1]]
    places, own = _places(result, columns.iloc[baseline]), np.arange(len(level))
    sources, donors = [own], [own]
    for rows in (np.flatnonzero(visit == each) for each in missed):
        present = np.unique(level[rows])
        absent = np.setdiff1d(np.arange(len(baseline)), present)
        like = present[KDTree(places[present]).query(places[absent])[1]]
        pairs = pd.DataFrame({"like": like, "source": baseline[absent]}).merge(
            pd.DataFrame({"like": level[rows], "donor": rows})
        )
        sources, donors = [*sources, pairs["source"]], [*donors, pairs["donor"]]
    source, donor = np.concatenate(sources), np.concatenate(donors)
    data = result._data.iloc[source].reset_index(drop=True)
    for alias in columns.columns[(columns.groupby(level).nunique() > 1).any()]:
        data[alias] = columns[alias].array.take(donor)
    weights = result._weights and result._weights.of(source)
    clusters = result._clusters and result._clusters.of(source)
    fit = dataclasses.replace(result, _data=data, _weights=weights, _clusters=clusters, _index=None)
    return fit, donor


def _places(result: FrameFit, rows: pd.DataFrame) -> np.ndarray:
    """Numbers as their ranks and categories as their codes, without the labels of the groups."""
    places = [
        each.cat.codes if each.dtype == "category" else each.rank(pct=True)
        for alias, each in rows.items()
        if not result._defines_groups(alias)
    ]
    return np.column_stack([np.zeros(len(rows)), *places])


def chance_seen(panel: Panel, strata: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """π, among the rows of each row's stratum and visit."""
    cell = np.unique(strata * (panel.visit.max() + 1) + panel.visit, return_inverse=True)[1]
    return (np.bincount(cell, weights * panel.seen) / np.bincount(cell, weights))[cell]

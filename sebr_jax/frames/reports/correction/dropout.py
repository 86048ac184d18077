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

from sebr_jax.frames.fitting.fitted import FrameFit

_AT_BASELINE = 0.9
"""Some visit must have this share of the groups. Otherwise they were never meant to share visits."""
_LEAST_SEEN = 0.1
"""A visit that fewer groups have is an extra one, and not one that the others missed."""


class Panel(NamedTuple):
    fit: FrameFit
    """With the missed rows after its own."""
    source: np.ndarray
    """Each row's own number, or for a missed one that of its group's last row."""
    visit: np.ndarray

    @property
    def seen(self) -> np.ndarray:
        return self.source == np.arange(len(self.source))


def completed(result: FrameFit, levels: list[np.ndarray]) -> Panel | None:
    """A column holds the visits if no group has one of its values twice. None if none is missed."""
    columns = result._data[list(result._encoding.covariate_aliases.values())]
    for level, alias in itertools.product(levels, columns):
        visit, num_groups = pd.factorize(columns[alias])[0], level.max() + 1
        reached = np.bincount(visit) / num_groups
        if reached.max() < _AT_BASELINE or pd.Index(visit * num_groups + level).has_duplicates:
            continue
        usual = np.flatnonzero(reached >= _LEAST_SEEN)
        cells = (usual[:, None] * num_groups + np.arange(num_groups)).ravel()
        missed = np.setdiff1d(cells, visit * num_groups + level)
        if len(missed):
            return _with_rows(result, columns, level, visit, *np.divmod(missed, num_groups))
    return None


def _with_rows(
    result: FrameFit,
    columns: pd.DataFrame,
    level: np.ndarray,
    visit: np.ndarray,
    missed_visit: np.ndarray,
    missed_level: np.ndarray,
) -> Panel:
    """A missed row is its group's last one, with the columns that a visit determines set anew."""
    own = np.arange(len(level))
    source = np.concatenate([own, _last_rows(level)[missed_level]])
    at_visit = np.concatenate([own, _last_rows(visit)[missed_visit]])
    data = result._data.iloc[source].reset_index(drop=True)
    for alias in columns.columns[(columns.groupby(visit).nunique() == 1).all()]:
        data[alias] = columns[alias].array.take(at_visit)
    weights = result._weights and result._weights.of(source)
    clusters = result._clusters and result._clusters.of(source)
    fit = dataclasses.replace(result, _data=data, _weights=weights, _clusters=clusters, _index=None)
    return Panel(fit, source, visit[at_visit])


def _last_rows(codes: np.ndarray) -> np.ndarray:
    last = np.zeros(codes.max() + 1, int)
    np.maximum.at(last, codes, np.arange(len(codes)))
    return last


def chance_seen(panel: Panel, strata: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """π, among the rows of each row's stratum and visit."""
    cell = np.unique(strata * (panel.visit.max() + 1) + panel.visit, return_inverse=True)[1]
    return (np.bincount(cell, weights * panel.seen) / np.bincount(cell, weights))[cell]

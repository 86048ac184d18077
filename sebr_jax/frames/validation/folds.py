"""Assign a fit's rows to folds, and give the standard error of a mean of their scores.

The assignment depends on the seed, the response and the weights alone, so all formulas share it.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.randomness import as_key
from sebr_jax.core.typing import Seed
from sebr_jax.frames.columns import reading
from sebr_jax.frames.fitting.clustering import label_codes
from sebr_jax.frames.fitting.fitted import FrameFit, Rows


class Folds(NamedTuple):
    num_folds: int
    fold: np.ndarray
    """The fold of each row; for a row that stands for several copies, that of its first."""
    weights: np.ndarray
    further_copies: np.ndarray
    """How many copies each row has beyond the first. Each goes to a random fold."""
    group: np.ndarray | None
    entropy: np.random.SeedSequence

    @classmethod
    def of(cls, result: FrameFit, count: int, groups: Any, seed: Seed) -> "Folds":
        count, weights = checks.as_count(count, "folds", 2), result._row_weights
        for_rows, for_copies = np.random.SeedSequence(np.asarray(as_key(seed)).tolist()).spawn(2)
        group = _group_codes(result, groups)
        if group is None and result._encoding.is_late:
            _require_one_row_each(result._training_rows())
        unit = np.arange(len(weights)) if group is None else group
        order = np.random.default_rng(for_rows).permutation(unit.max() + 1)
        if result._levels and group is None:
            # Rows are assigned level by level, so that no fold takes all the rows of a rare one.
            codes = result._training_y()
            order = order[np.argsort(codes[order], kind="stable")]
        further = np.zeros(len(weights), int)
        if group is None and result._weights and result._weights.argument == "weights":
            further = np.maximum(np.floor(weights) - 1, 0).astype(int)
        count = min(count, len(order) + int(further.sum()))
        return cls(count, (order.argsort() % count)[unit], weights, further, group, for_copies)

    def require_whole_clusters(self, result: FrameFit) -> None:
        if not result._clusters:
            return
        assert self.group is not None
        pairs = np.column_stack([result._clusters.codes, self.group])
        if len(np.unique(pairs, axis=0)) > result._clusters.count:
            raise ValueError(
                "The groups that are held out split a cluster of the fit, whose other rows would "
                "flatter the scores. Pass groups= that hold whole clusters."
            )

    def held_out(self) -> Iterator[np.ndarray]:
        """For each fold, the weight that it takes from each row."""
        rng, left = np.random.default_rng(self.entropy), self.further_copies
        for number in range(self.num_folds):
            taken = rng.binomial(left, 1 / (self.num_folds - number))
            left = left - taken
            yield taken + (self.weights - self.further_copies) * (self.fold == number)

    def mean_and_error(self, values: np.ndarray) -> tuple[float, float]:
        """The weighted mean of the scores that are not NaN, and its standard error by group or copy."""
        known = ~np.isnan(values)
        if not known.any():
            return np.nan, np.nan
        values, weights = values[known], self.weights[known]
        mean = np.average(values, weights=weights)
        if not np.isfinite(mean):
            return mean, np.nan
        totals, copies = weights * (values - mean), self.further_copies[known] + 1
        if self.group is not None:
            totals = np.bincount(np.unique(self.group[known], return_inverse=True)[1], totals)
            copies = np.ones_like(totals)
        units = copies.sum()
        inflation = units / (units - 1) if units > 1 else np.nan
        return mean, np.sqrt(inflation * (totals**2 / copies).sum()) / weights.sum()


def _require_one_row_each(rows: Rows) -> None:
    """A row that starts where another stops may be the same person's, whose rows must stay together."""
    late = rows.entry[rows.entry > rows.entry.min()]
    follows = np.isin(late, rows.y)
    advice = "Pass groups= a label for each person, so that whole people are held out."
    if follows.any() and follows.all():
        raise ValueError(
            f"Every late row starts where another stops, as a person's rows do. {advice} "
            "If each has one row, groups=range(n) will do."
        )
    if follows.any():
        checks.warn(f"Each row is held out alone, which is wrong if a person has several. {advice}")


def _group_codes(result: FrameFit, groups: Any) -> np.ndarray | None:
    """The groups to hold out whole, which by default are the fit's clusters."""
    clusters = result._clusters
    if groups is None or (clusters and isinstance(groups, str) and groups == clusters.column):
        return clusters.codes if clusters else None
    if isinstance(groups, str):
        groups = result._column(groups, None, advice=f"pass groups=frame[{groups!r}]")
    else:
        reading.warn_if_reordered(groups, "groups", result._index)
    if np.shape(groups) != (result.num_rows,):
        raise ValueError(
            f"groups must hold one label for each of the {result.num_rows:,} fitted rows, but has "
            f"shape {np.shape(groups)}. Leave out the rows with a missing value or a weight of 0."
        )
    codes = label_codes(reading.as_labels(groups, "groups"), "groups")
    if (codes < 0).any():
        raise ValueError(f"groups is missing in row {codes.argmin()} of the fitted rows.")
    if not codes.any():
        raise ValueError("groups has only one label, so no group can be held out.")
    return codes

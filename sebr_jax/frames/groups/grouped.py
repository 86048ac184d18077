"""The fits of one formula to the groups of a frame."""

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.extras import require
from sebr_jax.core.typing import Data, Seed
from sebr_jax.frames.fitting.fitted import GroupFits, Label
from sebr_jax.frames.fitting.problem import plain_seed
from sebr_jax.frames.groups.labels import seed_of, series, shown, warn_once
from sebr_jax.frames.result import Result
from sebr_jax.frames.storage import archive

if TYPE_CHECKING:
    from pandas import DataFrame, Index, Series

Method = Callable[[Label, "DataFrame"], Any]


@dataclass(frozen=True, eq=False, repr=False)
class GroupedResult(GroupFits, Mapping[Any, Result]):
    """What `sebr_jax.fit` returns with `by`: a mapping from each fitted group's label to its `Result`.

    Methods that take a frame send each row to its group's fit. A row whose label is missing, or
    whose group failed, gives NaN; a label that the training rows lacked is an error.
    """

    @property
    def failures(self) -> "Series":
        """Why each group that has no fit has none, by its label."""
        return series(list(self._failures.items()), self._by, "cause")

    @property
    def warnings(self) -> "Series":
        """Each warning of a fitted group, by its label."""
        entries = [(label, text) for label, texts in self._warnings.items() for text in texts]
        return series(entries, self._by, "warning")

    def summary(self, level: float = 0.95) -> "DataFrame":
        """Summarize every group's coefficients.

        Args:
            level: Of the highest posterior density intervals.

        Returns:
            The columns of `Result.summary`, indexed by group and coefficient.
        """
        from sebr_jax.frames.reports.summary import summarize_groups

        return summarize_groups(self, level)

    def predict(self, frame: Any, level: float = 0.9, *, entry: Any = None) -> "DataFrame":
        """Predict each row from its own group's fit.

        Args:
            frame: The rows, as a pandas or Polars frame with the formula's columns.
            level: The chance that the interval holds y.
            entry: Condition on y > entry: one value for all rows, or the name of a column.

        Returns:
            The columns of `Result.predict`, on the frame's index.
        """
        return self._table(
            frame, lambda label, rows: self._fits[label].predict(rows, level, entry=entry)
        )

    def probabilities(self, frame: Any) -> "DataFrame":
        """The predictive chance of each level, as for `Result.probabilities`.

        Args:
            frame: The rows, as a pandas or Polars frame with the formula's columns.

        Returns:
            A frame with a column for each level.
        """
        table = self._table(frame, lambda label, rows: self._fits[label].probabilities(rows))
        if next(iter(self._fits.values()))._levels:
            return table
        # The levels of a number are those of its group, which gives the others no chance.
        return table.sort_index(axis=1).fillna(0).where(table.notna().any(axis=1), axis=0)

    def quantile(self, frame: Any, q: Data, *, entry: Any = None) -> "DataFrame":
        """Predictive quantiles.

        Args:
            frame: The rows, as a pandas or Polars frame with the formula's columns.
            q: Probabilities, strictly between 0 and 1.
            entry: Condition on y > entry: one value for all rows, or the name of a column.

        Returns:
            A frame with a column for each probability.
        """
        return self._table(
            frame, lambda label, rows: self._fits[label].quantile(rows, q, entry=entry)
        )

    def cdf(self, frame: Any, *, entry: Any = None) -> "Series":
        """The predictive CDF at each row's own response.

        Args:
            frame: The rows, with their response. Of a `Surv`, only the time is needed.
            entry: Condition on y > entry: one value for all rows, or the name of a column.

        Returns:
            A series on the frame's index.
        """
        return self._table(frame, lambda label, rows: self._fits[label].cdf(rows, entry=entry))

    def log_prob(self, frame: Any) -> "Series":
        """The log predictive density, or mass at an atom or level, of each row's own response.

        Args:
            frame: The rows, with their response.

        Returns:
            A series on the frame's index.
        """
        return self._table(frame, lambda label, rows: self._fits[label].log_prob(rows))

    def sample(self, frame: Any, seed: Seed = 0, *, entry: Any = None) -> np.ndarray:
        """Posterior predictive draws, independent between groups.

        Args:
            frame: The rows, as a pandas or Polars frame with the formula's columns.
            seed: A JAX key of either kind, or an int.
            entry: Condition on y > entry: one value for all rows, or the name of a column.

        Returns:
            An array (draws, rows).
        """
        pd, number = require("pandas", "formula"), plain_seed(seed)

        def draws(label: Label, rows: "DataFrame") -> "DataFrame":
            values = self._fits[label].sample(rows, seed_of(number, label), entry=entry)
            return pd.DataFrame(values.T, dtype=values.dtype)

        return self._table(frame, draws).to_numpy().T

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all groups, with their failures and warnings, to one file for `sebr_jax.load`.

        Args:
            path: The file to write.
        """
        archive.save(self, path)

    def __getitem__(self, label: Any) -> Result:
        from sebr_jax.frames.columns.categories import as_level

        key = tuple(map(as_level, label if isinstance(label, tuple) else (label,)))
        if key in self._failures:
            raise KeyError(f"Group {label!r} could not be fitted: {self._failures[key]}")
        if key not in self._fits:
            by, first = ", ".join(self._by), next(iter(self))
            raise KeyError(f"There is no group {label!r} of {by}; the first is {first!r}.")
        return self._fits[key]

    def __iter__(self) -> Iterator[Any]:
        return map(shown, self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _table(self, frame: Any, method: Method) -> Any:
        from sebr_jax.frames.columns import reading
        from sebr_jax.frames.columns.categories import rows_by_label

        frame = reading.as_frame(frame)
        columns = [reading.find_column(frame, name) for name in self._by]
        routes = self._routes(rows_by_label(self._with_known_labels(columns)), frame.index)
        # Where no row has a fit, any fit can tell what the columns are.
        routes = routes or {next(iter(self._fits)): np.zeros(0, int)}
        tables, messages = [], {}
        for label, positions in routes.items():
            with checks.gathering_warnings() as messages[label]:
                tables.append(method(label, frame.iloc[positions]).set_axis(positions))
        warn_once({label: texts for label, texts in messages.items() if texts})
        table = require("pandas", "formula").concat(tables)
        return table.reindex(range(len(frame))).set_axis(frame.index)

    def _with_known_labels(self, columns: list["Series"]) -> list["Series"]:
        """The columns of `by`, with each label in the type that the fitted rows gave it."""
        from sebr_jax.frames.columns.categories import as_category, as_known

        known = [
            list(dict.fromkeys(each)) for each in zip(*self._fits, *self._failures, strict=True)
        ]
        triples = zip(columns, known, self._by, strict=True)
        return [
            as_known(as_category(each), labels, name).rename(name) for each, labels, name in triples
        ]

    def _routes(self, members: dict[Label, np.ndarray], index: "Index") -> dict[Label, np.ndarray]:
        for label, positions in members.items():
            if label not in self._fits and label not in self._failures:
                raise ValueError(
                    f"Row {index[positions[0]]} is in the group {shown(label)!r} of "
                    f"{', '.join(self._by)}, which the training rows lacked. Drop those rows."
                )
        if failed := [label for label in members if label in self._failures]:
            count = sum(len(members[label]) for label in failed)
            checks.warn(
                f"{count:,} of {len(index):,} rows give NaN, as their groups could not be fitted, "
                f"such as {shown(failed[0])!r}; see .failures."
            )
        return {label: rows for label, rows in members.items() if label in self._fits}

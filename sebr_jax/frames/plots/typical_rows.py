"""A plot's covariates by column, alike for a frame and a matrix, and the design of rows made from them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sebr_jax.core import checks
from sebr_jax.frames.fitting.fitted import FrameFit
from sebr_jax.posterior.fit import Posterior


class Table(NamedTuple):
    data: dict[Any, Any]
    """Each column, under its name or its position."""
    categories: list[Any]
    strata: list[Any]
    """The columns that define the strata."""
    column: Callable[[Any], Any]
    """From what the user called a column to its key."""
    label: Callable[[Any], str]
    on_axis: Callable[[Any, np.ndarray], np.ndarray]
    """Turns numbers of days back into dates, for a column of them."""
    matrix: Callable[[dict[Any, Any]], np.ndarray]
    """The design, from a value or an array for each column."""

    @classmethod
    def of_frame(cls, result: FrameFit, rows: Any) -> "Table":
        import pandas as pd

        from sebr_jax.frames.columns.reading import missing_column

        encoding, data = result._encoding, rows.data
        used = {
            encoding.label(alias): alias for part in encoding.covariates for alias in part.aliases
        }

        def column(name: Any) -> str:
            if name not in used:
                raise missing_column(name, list(used))
            return used[name]

        def matrix(values: dict[Any, Any]) -> np.ndarray:
            frame = pd.DataFrame(values).astype(data.dtypes[list(values)].to_dict())
            return encoding.matrix(encoding.covariates, frame, frame.index)

        categories = [alias for alias in used.values() if data[alias].dtype == "category"]
        own = {a: data[a].array if a in categories else data[a].to_numpy() for a in used.values()}
        strata = encoding.strata_aliases
        return cls(own, categories, strata, column, encoding.label, encoding.with_dates, matrix)

    @classmethod
    def of_matrix(cls, fit: Posterior, X: Any) -> "Table":
        values, names = np.asarray(fit._new_rows(X), float), fit._names or ()
        strata = [values.shape[1] - 1] * hasattr(fit, "strata")

        def matrix(columns: dict[Any, Any]) -> np.ndarray:
            rows = np.column_stack(np.broadcast_arrays(*columns.values()))
            # A user's model takes some columns as integers.
            is_code = fit._user.program.covariates.is_code if hasattr(fit, "_user") else False
            return np.where(is_code, np.round(rows), rows)

        return cls(
            data=dict(enumerate(values.T)),
            categories=strata,
            strata=strata,
            column=lambda given: checks.column_number(given, "column", names, values.shape[1]),
            label=lambda j: (j < len(names) and names[j]) or ("x" if j == 0 else f"x[{j}]"),
            on_axis=lambda _, x: x,
            matrix=matrix,
        )

    def numeric(self, given: Any) -> Any:
        """The key of this column, which must hold numbers. By default it is the first that does."""
        numbers = [each for each in self.data if each not in self.categories]
        key = self.column(given) if given is not None else next(iter(numbers), None)
        if key not in numbers:
            raise ValueError("curve needs a numeric column.")
        return key

    def typical(self, rows: np.ndarray) -> dict[Any, Any]:
        """Among these rows, each number's median and each category's commonest label."""

        def of(key: Any) -> Any:
            if key not in self.categories:
                return np.quantile(self.data[key][rows], 0.5, method="nearest")
            column = self.data[key][rows]
            _, first, counts = np.unique(getattr(column, "codes", column), True, return_counts=True)
            return column[first[counts.argmax()]]

        return {key: of(key) for key in self.data}

"""From a frame to matrices, as in training. The state is plain data and can be stored."""

import dataclasses
import re
from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import C

from sebr_jax.core.checks import warn
from sebr_jax.frames.columns import reading, times
from sebr_jax.frames.columns.categories import as_category, as_known, from_codes, known_codes
from sebr_jax.frames.columns.floats import widened
from sebr_jax.frames.design import cells
from sebr_jax.frames.design.censored import Censored
from sebr_jax.frames.design.factors import Category, Evaluator
from sebr_jax.frames.design.levels import Levels
from sebr_jax.frames.design.redundancy import Redundancy
from sebr_jax.frames.syntax import expressions
from sebr_jax.frames.syntax.roles import Role

_BLOCK_ROWS = 2**16
"""Rows are encoded this many at a time. Formulaic makes several copies of a block,
and spends a fixed time on each of its columns."""
_COLUMN_OR_DIFFERENCE = re.compile(r"(?:I\()?(_\d+_)(?: - (_\d+_))?\)?")


@dataclass(frozen=True)
class Part:
    """The response, the covariates, or the linear mean of a Gaussian process."""

    terms: list[list[str]]
    """Each a product of checked expressions in the aliases of the columns."""
    transform_state: dict[str, Any] = dataclasses.field(default_factory=dict)
    levels: dict[str, list[Any]] = dataclasses.field(default_factory=dict)
    names: list[str] = dataclasses.field(default_factory=list)
    """The names of the columns that the model gets."""
    redundancy: Redundancy | None = None
    role: Role | None = None
    """What the part is in an additive formula; None for the linear terms."""

    def __post_init__(self) -> None:
        # A part may come from a file, so it is checked here and not only when it is parsed.
        for factor in self.factors:
            if expressions.rewrite(factor, _existing_alias) != factor:
                raise ValueError(f"Cannot use {factor!r} in a formula.")

    @property
    def factors(self) -> list[str]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def aliases(self) -> list[str]:
        return expressions.aliases_in(" ".join(self.factors))


class Design(NamedTuple):
    """Complete rows as a sampler takes them, with a matrix for each part of the right side."""

    encoding: "Encoding"
    data: pd.DataFrame
    rows: pd.Index
    matrices: list[np.ndarray]
    y: np.ndarray


def _existing_alias(name: str, _: str | None) -> str:
    if not expressions.ALIAS.fullmatch(name):
        raise ValueError(f"{name} is not a column")
    return name


class _Extrapolations:
    """Rows that the training data do not cover, gathered so that each kind is reported once."""

    def __init__(self) -> None:
        self.counts = Counter[str]()
        self.examples: dict[str, str] = {}

    def add(self, reason: str, flags: Any, example: str) -> None:
        self.counts[reason] += int(flags.sum())
        self.examples.setdefault(reason, example)

    def report(self, num_rows: int) -> None:
        for reason, count in self.counts.items():
            warn(f"In {count:,} of {num_rows:,} rows, such as {self.examples[reason]}, {reason}.")


@dataclass(frozen=True)
class Encoding:
    formula: str
    columns: list[str]
    kinds: list[str]
    """Each column's `reading.Column.kind`."""
    response: Part
    covariates: list[Part]
    orders: dict[str, list[Any]] = dataclasses.field(default_factory=dict)
    """The declared levels of each ordered column, under its alias."""
    response_levels: Levels | None = None
    """The levels of the response; None where it is a number."""

    def read(self, frame: Any, parts: list[Part]) -> tuple[pd.DataFrame, pd.Index]:
        """The columns that the parts use, under their aliases, and the labels of the rows."""
        names = {alias: self.label(alias) for part in parts for alias in part.aliases}
        frame = reading.as_frame(frame, names.values())
        ends = self.end_aliases
        read = {
            alias: reading.read_as_fitted(
                reading.find_column(frame, name), self.kind(alias), alias in ends
            )
            for alias, name in names.items()
        }
        return pd.DataFrame(read, pd.RangeIndex(len(frame)), copy=False), frame.index

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each column of the design matrix."""
        return tuple(name for part in self.covariates for name in part.names)

    @property
    def strata(self) -> list[str]:
        """The labels of the strata, if there are any. The last column of the design has their codes."""
        role = self.covariates[-1].role
        return list(map(cells.stratum_label, role.cells)) if role and role.kind == "strata" else []

    @property
    def strata_aliases(self) -> list[str]:
        return self.covariates[-1].aliases if self.strata else []

    @property
    def is_late(self) -> bool:
        """Whether entry is delayed."""
        return bool(self.censored and self.censored.start)

    def by_part(self, X: np.ndarray) -> list[np.ndarray]:
        """The design matrix, split into one for each part."""
        return np.split(X, np.cumsum([len(part.names) for part in self.covariates])[:-1], axis=1)

    @property
    def covariate_aliases(self) -> dict[str, str]:
        """The alias of each column of the right side, by its name, in the order of the formula."""
        used = {alias for part in self.covariates for alias in part.aliases}
        aliases = map(expressions.alias_of, range(len(self.columns)))
        return {self.label(alias): alias for alias in aliases if alias in used}

    @property
    def end_aliases(self) -> set[str]:
        """The columns that only a `Between` uses, and that may thus be missing or infinite."""
        if not self.censored or self.censored.function != "Between":
            return set()
        return set(self.response.aliases).difference(self.covariate_aliases.values())

    def label(self, text: str) -> str:
        return expressions.with_names(text, self.columns)

    def alias(self, name: str) -> str:
        return expressions.alias_of(self.columns.index(name))

    def kind(self, alias: str) -> str:
        return self.kinds[int(alias.strip("_"))]

    def with_dates(self, alias: str, values: np.ndarray) -> np.ndarray:
        """Values of a column: as dates again if it held dates, and else as they are."""
        is_date = self.kind(alias) in times.DATES
        return pd.to_datetime(values, unit="D").to_numpy() if is_date else values

    def evaluator(self, part: Part, data: pd.DataFrame, rows: pd.Index) -> Evaluator:
        return Evaluator(
            data.reset_index(drop=True), rows, part.transform_state, self.orders, self.label
        )

    @property
    def censored(self) -> Censored | None:
        return Censored.of(self.response.factors[0])

    @property
    def response_kind(self) -> str:
        """The kind of column that y is. A difference of two dates is a duration."""
        text = self.censored.first if self.censored else self.response.factors[0]
        match = _COLUMN_OR_DIFFERENCE.fullmatch(text)
        kinds = [self.kind(alias) for alias in match.groups() if alias] if match else ["number"]
        if len(kinds) == 1:
            return kinds[0]
        return "duration" if kinds[0] == kinds[1] and kinds[0] in times.UNITS else "number"

    def response_numbers(self, values: Any) -> Any:
        """Values of y as the fit holds them, with dates and durations in days."""
        column = reading.as_labels(values, "y")
        kind = times.kind_of(column)
        if kind and kind != self.response_kind:
            raise ValueError(
                f"{column.iloc[0]} is a {kind}, but {self.response.names[0]} is a "
                f"{self.response_kind}. Give a {self.response_kind} in its place."
            )
        numbers = times.in_days(column, kind) if kind else widened(column).to_numpy()
        return numbers.reshape(np.shape(values)) if numbers.dtype.kind == "f" else values

    def require_plain_start(self, name: str) -> None:
        """Refuse this column as an entry time if the formula computes its start from it."""
        start = self.censored and self.censored.start
        if not start or name not in self.columns or start == self.alias(name):
            return
        if self.alias(name) in expressions.aliases_in(start):
            raise ValueError(
                f"The formula's start is {self.label(start)}, so the column {name!r} is not in the "
                "units of y. Pass the computed values as entry=."
            )

    def missing(self, data: pd.DataFrame) -> pd.DataFrame:
        """The values for lack of which a row is incomplete."""
        ends = self.end_aliases
        if self.censored and ends and ends <= set(data):
            return self.censored.disqualifying(data.isna(), ends)
        return data.isna()

    def upper(self, data: pd.DataFrame, rows: pd.Index) -> np.ndarray | None:
        """The upper ends of complete rows, if the response is censored."""
        if not self.censored:
            return None
        return self.censored.ends(self.evaluator(self.response, data, rows))[1]

    def entry(self, data: pd.DataFrame, rows: pd.Index) -> np.ndarray | None:
        """The entries of complete rows, if those are delayed."""
        return self.censored and self.censored.entry(self.evaluator(self.response, data, rows))

    def y(self, data: pd.DataFrame, rows: pd.Index) -> np.ndarray:
        """The response of complete rows; for levels, their codes; if censored, their lower ends."""
        if self.censored:
            return self.censored.ends(self.evaluator(self.response, data, rows))[0]
        if self.response_levels is None:
            return self.matrix([self.response], data, rows)[:, 0]
        value = self.evaluator(self.response, data, rows).factor(self.response.factors[0])
        if not isinstance(value, Category):
            return np.asarray(value, float)
        return self.response_codes(value.values).astype(float)

    def response_codes(self, labels: Any) -> np.ndarray:
        assert self.response_levels is not None
        known, name = self.response_levels.labels, self.response.names[0]
        category = as_known(as_category(reading.as_labels(labels, name)), known, name)
        return known_codes(category, known, name)

    def design(self, data: pd.DataFrame, rows: pd.Index) -> Design:
        matrices = [self.matrix([part], data, rows) for part in self.covariates]
        return Design(self, data, rows, matrices, self.y(data, rows))

    def matrix(self, parts: list[Part], data: pd.DataFrame, rows: pd.Index) -> np.ndarray:
        """Encode complete rows; `rows` are their labels, for messages."""
        matrix = np.empty((len(data), sum(len(part.names) for part in parts)))
        notes = _Extrapolations()
        for start in range(0, len(data), _BLOCK_ROWS):
            block = slice(start, start + _BLOCK_ROWS)
            matrix[block] = np.hstack(
                [self._block(part, data.iloc[block], rows[block], notes) for part in parts]
            )
        notes.report(len(data))
        return matrix

    def terms_of_columns(self, part: Part, data: pd.DataFrame) -> np.ndarray:
        """The number of each column's term. That is not stored, and encoding one row tells it."""
        row = data[:1]
        evaluator = self.evaluator(part, row, row.index)
        values = {factor: evaluator.factor(factor) for factor in part.factors}
        numbers = self.expand(part, values, row.index)[2]
        return np.delete(numbers, part.redundancy.columns if part.redundancy else [])

    def columns_by_name(self, part: Part, data: pd.DataFrame) -> dict[str, list[int]]:
        """The columns of each coefficient and term. A variable stands for the terms that use it alone."""
        known = {name: [column] for column, name in enumerate(part.names)}
        for column, number in enumerate(self.terms_of_columns(part, data)):
            term = part.terms[number]
            aliases = Part([term]).aliases
            for label in {":".join(term), *(aliases if len(aliases) == 1 else ())}:
                if column not in (own := known.setdefault(self.label(label), [])):
                    own.append(column)
        return known

    def _block(
        self, part: Part, data: pd.DataFrame, rows: pd.Index, notes: _Extrapolations
    ) -> np.ndarray:
        evaluator = self.evaluator(part, data, rows)
        values = {factor: evaluator.factor(factor) for factor in part.factors}
        if not part.factors:
            return np.ones((len(data), len(part.names)))
        if part.role and part.role.kind in cells.KINDS:
            name = self.label(":".join(part.factors))
            return cells.encode(part.role.kind, part.role.cells, values, name)
        matrix, names, _ = self.expand(part, values, rows)
        for spline, beyond in evaluator.extended.items():
            if np.any(beyond):
                reason = (
                    f"{self.label(spline)} is beyond its fitted range, and is extended straight"
                )
                notes.add(reason, beyond, f"row {rows[beyond.argmax()]}")
        if part.redundancy:
            self._note_empty_cells(part, part.redundancy.broken(matrix), evaluator, notes)
            matrix = part.redundancy.kept(matrix)
            names = np.delete(np.array(names, object), part.redundancy.columns).tolist()
        if names != part.names:
            raise ValueError(
                "The formula no longer gives the columns that the model was fitted to."
            )
        return matrix

    def _note_empty_cells(
        self, part: Part, broken: np.ndarray, evaluator: Evaluator, notes: _Extrapolations
    ) -> None:
        assert part.redundancy is not None
        terms = np.array(part.redundancy.terms)
        for number in np.unique(terms[broken.any(axis=0)]):
            term, flags = part.terms[number], broken[:, terms == number].any(axis=1)
            row = flags.argmax()
            cell = ", ".join(
                f"{self.label(alias)} = {evaluator.data[alias][row]}"
                for alias in Part([term]).aliases
            )
            reason = (
                f"the training rows do not determine {self.label(':'.join(term))}, as in an empty "
                "cell. The prediction rests on the other columns, and its interval is too narrow"
            )
            notes.add(reason, flags, f"row {evaluator.rows[row]} ({cell})")

    def expand(
        self, part: Part, values: dict[str, Any], rows: pd.Index
    ) -> tuple[np.ndarray, list[str], np.ndarray]:
        """All columns but the intercept from the factors' values, with each one's name and term."""
        context = {
            factor: self._contrasts(factor, value, part.levels[factor])
            if isinstance(value, Category)
            else value
            for factor, value in values.items()
        }
        terms = [Term([Factor(each, eval_method="lookup") for each in term]) for term in part.terms]
        intercept = Term([Factor("1", eval_method="literal")])
        spec = formulaic.ModelSpec(
            formula=formulaic.SimpleFormula([intercept, *terms], _ordering="none"),
            na_action="ignore",
            output="pandas",
        )
        try:
            with np.errstate(all="ignore"):
                built: Any = spec.get_model_matrix(
                    pd.DataFrame(index=range(len(rows))), context=context
                )
        except (FormulaicError, TypeError, ValueError) as error:
            raise ValueError(f"Cannot evaluate the formula: {self.label(str(error))}") from error
        matrix = built.to_numpy(float)[:, 1:]
        names = [self.label(name) for name in built.columns[1:]]
        if not np.isfinite(matrix).all():
            row, column = np.argwhere(~np.isfinite(matrix))[0]
            raise ValueError(
                f"{names[column]} is not finite in row {rows[row]}. "
                "Change the transformation, or drop the row."
            )
        counts = [len(each.columns) for each in built.model_spec.structure[1:]]
        return matrix, names, np.repeat(np.arange(len(counts)), counts)

    def _contrasts(self, factor: str, category: Category, levels: list[Any]) -> Any:
        name = self.label(str(category.values.name or factor))
        codes = known_codes(category.values, levels, name)
        return C(from_codes(codes, levels), **category.options)

"""Learn a formula's encoding from the training rows."""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sebr_jax.core.checks import warn
from sebr_jax.core.devices import require_memory
from sebr_jax.frames.columns import reading, times
from sebr_jax.frames.columns.categories import require_distinct
from sebr_jax.frames.columns.messages import MOST_LISTED
from sebr_jax.frames.design import cells, factors, redundancy, response
from sebr_jax.frames.design.encoding import Encoding, Part
from sebr_jax.frames.design.factors import Category, Evaluator
from sebr_jax.frames.syntax import parsing, size
from sebr_jax.frames.syntax.expressions import ALIAS, LARGEST_EXACT_INTEGER, alias_of
from sebr_jax.frames.syntax.roles import INTERCEPT

_COPIES = 3
"""A model holds at least this many copies of the matrix while it centres and factorizes it."""
_CELLS_SHOWN = 5


class Learned(NamedTuple):
    encoding: Encoding
    data: pd.DataFrame
    """The complete rows, under the aliases."""
    rows: pd.Index
    """Their labels."""
    complete: np.ndarray
    """Which rows of the frame they are."""


def learn(formula: str, frame: pd.DataFrame, reserved: tuple[str, ...] = ()) -> Learned:
    parsed = parsing.parse(formula, frame, (*reserved, *reading.blank_columns(frame)))
    left = Part([[parsed.response]])
    covariates = [Part(terms, role=role) for terms, role in parsed.parts]
    encoding = Encoding(formula, list(parsed.uses), [], left, covariates)
    if set(left.aliases).intersection(encoding.covariate_aliases.values()):
        warn(f"The formula {formula!r} uses a column on both sides.")
    if not left.aliases:
        raise ValueError(f"The response of {formula!r} uses no column.")

    columns, declared, ends = {}, set(), encoding.end_aliases
    grouping = {
        factor
        for part in covariates
        if part.role and part.role.kind in cells.KINDS
        for factor in part.factors
    }
    for number, (name, uses) in enumerate(parsed.uses.items()):
        alias, source = alias_of(number), reading.find_column(frame, name)
        wanted = _wanted(source, uses, is_response=parsed.response == alias)
        columns[alias], kind = reading.read_column(source, wanted, alias in ends)
        encoding.kinds.append(kind)
        if wanted == "category" and alias in grouping:
            reading.warn_of_likely_typos(source, in_terms=True)
        if source.dtype == "category" and kind == "category":
            declared.add(alias)
            if source.cat.ordered:
                encoding.orders[alias] = columns[alias].cat.categories.tolist()
    data, complete = _complete_rows(encoding, pd.DataFrame(columns))
    rows = frame.index[complete]
    limit = size.column_limit(frame.shape[1])
    encoding = _learn_response(encoding, data, rows, is_categorical=left.aliases[0] in declared)
    covariates = [_learn_part(encoding, part, data, rows, limit) for part in covariates]
    return Learned(dataclasses.replace(encoding, covariates=covariates), data, rows, complete)


def relearn(encoding: Encoding, data: pd.DataFrame, rows: pd.Index) -> Encoding:
    """The encoding with the centres, scales and knots of these rows alone."""
    if encoding.response.transform_state:
        blank = dataclasses.replace(encoding, response=Part(encoding.response.terms))
        encoding = _learn_response(blank, data, rows, is_categorical=False)
    limit = size.column_limit(data.shape[1])
    covariates = [
        _learn_part(encoding, Part(part.terms, role=part.role), data, rows, limit)
        if part.transform_state
        else part
        for part in encoding.covariates
    ]
    return dataclasses.replace(encoding, covariates=covariates)


def _wanted(column: pd.Series, uses: set[str | None], is_response: bool) -> str | None:
    if "category" in uses and len(uses) > 1 and _has_long_integers(column):
        raise ValueError(
            f"Column {column.name!r} is used both as labels and as a number, and its integers are "
            "too long to stay apart as numbers. Use it one way, or copy it to a second column."
        )
    if "number" in uses:
        return "number"
    if "category" in uses:
        # A column of numbers or dates that is used both bare and in C() stays so; C() converts it.
        return "number" if None in uses and column.dtype.kind in "biufmM" else "category"
    return response.wanted(column) if is_response else None


def _has_long_integers(column: pd.Series) -> bool:
    is_integer = pd.api.types.infer_dtype(column) == "integer"
    return is_integer and (column.dropna().abs() >= LARGEST_EXACT_INTEGER).any()


def _complete_rows(encoding: Encoding, data: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    missing = encoding.missing(data)
    keep = ~missing.any(axis=1).to_numpy()
    counts = ", ".join(f"{encoding.label(alias)}: {n}" for alias, n in missing.sum().items() if n)
    if not keep.any():
        raise ValueError(
            f"Every row has a missing value ({counts})." if counts else "The frame has no rows."
        )
    if not keep.all():
        warn(f"Dropped {(~keep).sum()} of {len(keep)} rows with missing values ({counts}).")
    data = data[keep].reset_index(drop=True)
    for alias in data.select_dtypes("category"):
        data[alias] = data[alias].cat.remove_unused_categories()
    return data, keep


def _trainer(encoding: Encoding, part: Part, data: pd.DataFrame, rows: pd.Index) -> Evaluator:
    return dataclasses.replace(encoding.evaluator(part, data, rows), is_training=True)


def _evaluate(encoding: Encoding, part: Part, data: pd.DataFrame, rows: pd.Index) -> dict[str, Any]:
    """The value of each factor in the training rows. This fills the part's `transform_state`."""
    evaluator = _trainer(encoding, part, data, rows)
    return {factor: evaluator.factor(factor) for factor in part.factors}


def _learn_response(
    encoding: Encoding, data: pd.DataFrame, rows: pd.Index, is_categorical: bool
) -> Encoding:
    part = encoding.response
    if encoding.censored:
        lower = encoding.censored.ends(_trainer(encoding, part, data, rows))[0]
        _require_like_times(encoding)
        encoding.entry(data, rows)  # a bad row is named here, where it has the frame's label
        _warn_of_negative_times(encoding, lower, rows)
        names = [encoding.label(encoding.censored.quantity)]
        return dataclasses.replace(encoding, response=dataclasses.replace(part, names=names))
    values = _evaluate(encoding, part, data, rows)
    ((factor, value),) = values.items()
    name = encoding.label(factor)
    if isinstance(value, Category):
        name = encoding.label(str(value.values.name or factor))
    levels = response.levels_of(value, name, is_categorical)
    names = [name] if levels else encoding.expand(part, values, rows)[1]
    return dataclasses.replace(
        encoding, response=dataclasses.replace(part, names=names), response_levels=levels
    )


def _require_like_times(encoding: Encoding) -> None:
    censored = encoding.censored
    assert censored is not None
    if not censored.start or not all(map(ALIAS.fullmatch, (censored.start, censored.first))):
        return
    start, stop = encoding.kind(censored.start), encoding.kind(censored.first)
    if (start in times.DATES) != (stop in times.DATES):
        raise ValueError(
            f"{encoding.label(censored.start)} is a {start}, but {encoding.label(censored.first)} is "
            f"a {stop}. Count both from one origin."
        )


def _warn_of_negative_times(encoding: Encoding, time: np.ndarray, rows: pd.Index) -> None:
    """Name the rows of a `Surv` whose time is negative, unless it is a logarithm or a date."""
    censored, negative = encoding.censored, rows[time < 0]
    assert censored is not None
    may_be = "log" in censored.first or encoding.response_kind in times.DATES
    if censored.function == "Surv" and len(negative) and not may_be:
        warn(
            f"{encoding.label(censored.first)} is negative in {len(negative):,} of {len(rows):,} rows: "
            f"{negative[:MOST_LISTED].tolist()}. Predicted times can then be negative too. Correct "
            "or drop those rows; a response that is not a time is written Between(lower, upper)."
        )


def _learn_part(
    encoding: Encoding, part: Part, data: pd.DataFrame, rows: pd.Index, limit: int
) -> Part:
    values = _evaluate(encoding, part, data, rows)
    if not part.factors:
        return dataclasses.replace(part, names=[INTERCEPT] * len(part.terms))
    if part.role and part.role.kind == "by" and cells.is_number(*values.values()):
        part = dataclasses.replace(part, role=dataclasses.replace(part.role, kind="times"))
    if part.role and part.role.kind in cells.KINDS:
        known_cells, names = cells.learn(part.role.kind, values, encoding.label(":".join(values)))
        return dataclasses.replace(
            part, names=names, role=dataclasses.replace(part.role, cells=known_cells)
        )
    _check_role(encoding, part, values)
    levels = {factor: each.levels for factor, each in values.items() if isinstance(each, Category)}
    for factor, known in levels.items():
        _check_levels(encoding.label(factor), known)
    part = dataclasses.replace(part, levels=levels)
    _check_size(encoding, part, values, len(rows), limit)

    matrix, names, terms = encoding.expand(part, values, rows)
    generated = np.array([_generates_columns(term, values) for term in part.terms])[terms]
    found = redundancy.find(matrix, terms, generated) if generated.any() else None
    if found:
        for number, count in Counter(found.terms).items():
            _warn_of_left_out(encoding, part.terms[number], values, count, (terms == number).sum())
        names = np.delete(np.array(names, object), found.columns).tolist()
        if not names:
            raise ValueError(f"No covariate of {encoding.formula!r} varies; add one that does.")
    return dataclasses.replace(part, names=names, redundancy=found)


def _check_role(encoding: Encoding, part: Part, values: dict[str, Any]) -> None:
    if part.role is None:
        return
    for factor, value in values.items():
        name = encoding.label(factor)
        if part.role.kind == "smooth" and factors.width(value) != (1, False):
            raise ValueError(
                f"s({name}) needs one column of numbers, and {name} is not one. For a curve in "
                "each level of a factor, write s(x, by=factor)."
            )
        if isinstance(value, Category) and not part.role.intercept:
            raise ValueError(
                f"The category {name} can vary by group only with the intercept, as in "
                f"(1 + {name} | g); or give each cell its own effect, as in (1 | g:{name})."
            )


def _check_levels(name: str, levels: list[Any]) -> None:
    if len(levels) < 2:
        raise ValueError(f"{name} has only the category {levels[0]!r}; drop it.")
    require_distinct(levels, name)


def _check_size(
    encoding: Encoding, part: Part, values: dict[str, Any], num_rows: int, limit: int
) -> None:
    widths = {factor: factors.width(value) for factor, value in values.items()}
    for factor, width in widths.items():
        if width.columns < (2 if width.spans_intercept else 1):
            raise ValueError(f"{encoding.label(factor)} gives no column; raise its df or degree.")
    counts: dict[str, int] = {}
    total = 0
    for term, count in zip(part.terms, size.new_columns(part.terms, widths, limit), strict=True):
        counts[encoding.label(":".join(term))] = count
        total += count
        if total > limit:
            break
    widest = max(counts, key=lambda term: counts[term])
    culprit = f"{widest}, with {counts[widest]:,} columns,"
    if total > limit:
        raise size.too_wide(culprit, limit)
    task = f"A matrix of {num_rows:,} rows and {total:,} columns"
    advice = f"The term {culprit} is the widest."
    require_memory(_COPIES * num_rows * total, float, task, advice, on_host=True)


def _generates_columns(term: list[str], values: dict[str, Any]) -> bool:
    """Whether a redundant column of this term is one that the user cannot drop."""
    value = values[term[0]]
    if len(term) > 1:
        return True
    if isinstance(value, Category):
        return len(value.levels) > value.values.nunique()
    return isinstance(value, dict)


def _warn_of_left_out(
    encoding: Encoding, term: list[str], values: dict[str, Any], count: int, total: int
) -> None:
    empty = list(itertools.islice(_empty_cells(encoding, term, values), _CELLS_SHOWN + 1))
    if empty:
        more = " and others" if len(empty) > _CELLS_SHOWN else ""
        cause = f"no row has {' or '.join(empty[:_CELLS_SHOWN])}{more}"
    else:
        cause = "its values are too few or too tied, or other terms already cover it"
    warn(
        f"The data cannot determine all of {encoding.label(':'.join(term))}: {cause}. "
        f"The fit leaves out {count} of its {total} columns."
    )


def _empty_cells(encoding: Encoding, term: list[str], values: dict[str, Any]) -> Iterator[str]:
    """Combinations of the term's categories and indicators that no row has, as text."""
    observed, levels = {}, {}
    for factor in term:
        value = values[factor]
        if isinstance(value, Category):
            observed[factor], levels[factor] = value.values, value.levels
        elif np.ndim(value) == 1 and np.isin(value, (0, 1)).all():
            observed[factor], levels[factor] = np.asarray(value, int), [0, 1]
    seen = set(pd.DataFrame(observed).drop_duplicates().itertuples(index=False, name=None))
    for cell in itertools.product(*levels.values()):
        if cell and cell not in seen:
            pairs = zip(levels, cell, strict=True)
            yield f"({', '.join(f'{encoding.label(factor)} = {level!r}' for factor, level in pairs)})"

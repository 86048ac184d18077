"""What the user asks of each column of X, checked and turned into column numbers."""

import dataclasses
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.tracing import is_traced
from sebr_jax.models.spline.basis import LEAST_SPLINES

Column = int | str

_MEAN_SPLINES, _SPREAD_SPLINES = (15, 8), (6, 4)
"""By default a curve, and each side of a surface, has this many splines.
The spread gets fewer, since data say much less about it than about the mean."""


@dataclasses.dataclass(frozen=True)
class Smooth:
    """A penalized curve in one column or surface in two, for `sbam`'s `smooth` or `spread`.

    Args:
        column: Its number in X, or its name if X is a data frame; a pair for a surface. A surface
            leaves out the curve of either column that another term has.
        k: Basis functions for each column, at least 4; one number or a pair. By default 15 in the
            mean and 6 in the spread, and for a surface 8 and 4.
        by: A column that multiplies the term. With zeros and ones, the term applies only where
            it is 1. With other numbers, it is how that column's slope varies.
        period: After which the curve repeats. For a surface a pair, with None for no period.
        among: The columns of zeros and ones of all levels of a factor, of which `by` is one. The
            term is then that level's departure from a common one. List that too, and each level's.
    """

    column: Column | Sequence[Column]
    k: int | Sequence[int] | None = None
    by: Column | None = None
    period: float | Sequence[float | None] | None = None
    among: Sequence[Column] = ()


@dataclasses.dataclass(frozen=True)
class Group:
    """Effects that vary by the levels of a factor, for `sbam`'s `groups`.

    Args:
        column: The column of X that holds the factor, as integer codes.
        slopes: Columns whose slopes vary by level. A level's effects are correlated.
        intercept: Whether the intercept varies by level.
        num_levels: The codes are 0 to num_levels − 1. It is needed only if X is traced.
    """

    column: Column
    slopes: Sequence[Column] = ()
    intercept: bool = True
    num_levels: int | None = None


class Variable(NamedTuple):
    column: int
    k: int
    period: float | None


class Term(NamedTuple):
    """A `Smooth`, checked."""

    variables: tuple[Variable, ...]
    by: int | None
    among: tuple[int, ...]

    @property
    def columns(self) -> tuple[int, ...]:
        return tuple(each.column for each in self.variables)

    @property
    def domain(self) -> tuple[tuple[int, float | None], ...]:
        return tuple((each.column, each.period) for each in self.variables)


class Terms(NamedTuple):
    """With every column as a number, and every default filled in."""

    linear: tuple[int, ...]
    smooth: tuple[Term, ...]
    groups: tuple[Any, ...]
    spread_linear: tuple[int, ...]
    spread_smooth: tuple[Term, ...]


class _Reader(NamedTuple):
    width: int
    names: checks.Names

    def number(self, column: Any, argument: str) -> int:
        if isinstance(column, str) and column in (self.names or ()):
            return list(self.names or ()).index(column)
        whole = isinstance(column, numbers.Integral) and not isinstance(column, bool)
        if whole and -self.width <= column < self.width:
            return int(column) % self.width
        known = f", or one of the names {list(self.names)}" if self.names else ""
        raise ValueError(
            f"{argument} names the column {column!r}, which X does not have. "
            f"Give a number from 0 to {self.width - 1}{known}."
        )

    def numbers(self, columns: Any, argument: str) -> tuple[int, ...]:
        found = tuple(self.number(each, argument) for each in _listed(columns))
        self.require_distinct([(each,) for each in found], argument)
        return found

    def smooths(self, entries: Any, argument: str, defaults: tuple[int, int]) -> tuple[Term, ...]:
        given = [each if isinstance(each, Smooth) else Smooth(each) for each in entries]
        found = tuple(self.smooth(each, argument, defaults) for each in given)
        keys = [(min(each.columns), set(each.domain), each.by) for each in found]
        self.require_distinct(keys, argument)
        for term in found:
            listed = {(each.by, each.among) for each in found if each.domain == term.domain}
            if term.among and not listed >= {(None, ()), *((by, term.among) for by in term.among)}:
                raise ValueError(
                    f"{argument} has a departure in column "
                    f"{checks.column_label(term.columns[0], self.names)}, so it also needs that "
                    "term without `by`, and one with the same `among` for each of those columns."
                )
        return found

    def smooth(self, given: Smooth, argument: str, defaults: tuple[int, int]) -> Term:
        columns = [self.number(each, argument) for each in _listed(given.column)]
        if len(columns) not in (1, 2) or len(set(columns)) < len(columns):
            labels = ", ".join(checks.column_label(each, self.names) for each in columns)
            raise ValueError(
                f"A smooth term takes one column or two different ones, not ({labels}). "
                "For more, use sbgp."
            )
        sizes = _listed(defaults[len(columns) - 1] if given.k is None else given.k)
        sizes = sizes * len(columns) if len(sizes) == 1 else sizes
        periods = [None] * len(columns) if given.period is None else _listed(given.period)
        if len(sizes) != len(columns) or len(periods) != len(columns):
            raise ValueError(
                f"A smooth term of {len(columns)} column(s) has k={given.k} and "
                f"period={given.period}. Give one for each column, as in period=(24, None)."
            )
        variables = tuple(
            Variable(column, checks.as_count(k, "k", LEAST_SPLINES), _period(period))
            for column, k, period in zip(columns, sizes, periods, strict=True)
        )
        by = None if given.by is None else self.number(given.by, "by")
        among = tuple(sorted(self.numbers(given.among, "among")))
        if among and (by not in among or len(among) < 2):
            raise ValueError(f"among must list `by` and the other levels, not {given.among}.")
        return Term(variables, by, among)

    def group(self, entry: Any) -> Group:
        given = entry if isinstance(entry, Group) else Group(entry)
        column, slopes = self.number(given.column, "groups"), self.numbers(given.slopes, "slopes")
        intercept = checks.as_flag(given.intercept, "intercept")
        if not intercept and not slopes:
            label = checks.column_label(column, self.names)
            raise ValueError(f"The group {label} has no intercept and no slopes; give it one.")
        if given.num_levels is not None:
            checks.as_count(given.num_levels, "num_levels", minimum=2)
        return dataclasses.replace(given, column=column, slopes=slopes, intercept=intercept)

    def require_distinct(self, keys: list[tuple[Any, ...]], argument: str) -> None:
        for place, key in enumerate(keys):
            if key in keys[:place]:
                label = checks.column_label(key[0], self.names)
                raise ValueError(f"{argument} has the same term in column {label} twice; drop one.")


def _period(period: Any) -> float | None:
    if is_traced(period):
        raise ValueError("period cannot be traced; make it a static argument.")
    return None if period is None else float(checks.as_scalar(period, "period", float))


def _listed(entries: Any) -> list[Any]:
    if entries is None:
        return []
    single = isinstance(entries, str) or not np.iterable(entries)
    return [entries] if single else list(entries)


def _varying(group: Group) -> list[tuple[Any, ...]]:
    """A key for each effect that varies by the group's levels."""
    keys = [(group.column, slope) for slope in group.slopes]
    return [*keys, (group.column, None)] if group.intercept else keys


def read_terms(
    width: int, names: checks.Names, linear: Any, smooth: Any, groups: Any, spread: Any
) -> Terms:
    reader = _Reader(width, names)
    curves = reader.smooths(_listed(smooth), "smooth", _MEAN_SPLINES)
    factors: tuple[Any, ...] = tuple(map(reader.group, _listed(groups)))
    reader.require_distinct([key for each in factors for key in _varying(each)], "groups")
    if linear is None:
        taken = {each.column for each in factors}
        # The intercept is the height of a factor's first level.
        taken |= {column for each in curves for column in (*each.columns, *each.among[:1])}
        linear = [column for column in range(width) if column not in taken]
    spread = _listed(spread)
    return Terms(
        linear=reader.numbers(linear, "linear"),
        smooth=curves,
        groups=factors,
        spread_linear=reader.numbers([c for c in spread if not isinstance(c, Smooth)], "spread"),
        spread_smooth=reader.smooths(
            [each for each in spread if isinstance(each, Smooth)], "spread", _SPREAD_SPLINES
        ),
    )

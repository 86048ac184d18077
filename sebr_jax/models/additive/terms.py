"""What the user asks of each column of X, checked and turned into column numbers."""

import dataclasses
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

from sebr_jax.core import checks
from sebr_jax.models.spline.basis import LEAST_SPLINES

Column = int | str

_MEAN_SPLINES, _SPREAD_SPLINES = 15, 6
"""Data say much less about a spread than about a mean."""


@dataclasses.dataclass(frozen=True)
class Smooth:
    """A penalized cubic spline in one column, for `sbam`'s `smooth` or `spread`.

    Args:
        column: Its number in X, or its name if X is a data frame.
        k: B-splines, at least 4. By default 15 in the mean and 6 in the spread.
        by: A column of zeros and ones. The curve then applies only where it is 1.
    """

    column: Column
    k: int | None = None
    by: Column | None = None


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


class Terms(NamedTuple):
    """With every column as a number, and every default filled in."""

    linear: tuple[int, ...]
    smooth: tuple[Any, ...]
    groups: tuple[Any, ...]
    spread_linear: tuple[int, ...]
    spread_smooth: tuple[Any, ...]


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

    def smooths(self, entries: Any, argument: str, default: int) -> tuple[Smooth, ...]:
        given = [each if isinstance(each, Smooth) else Smooth(each) for each in entries]
        found = tuple(
            Smooth(
                column=self.number(each.column, argument),
                k=checks.as_count(default if each.k is None else each.k, "k", LEAST_SPLINES),
                by=None if each.by is None else self.number(each.by, "by"),
            )
            for each in given
        )
        self.require_distinct([(each.column, each.by) for each in found], argument)
        return found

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


def _listed(entries: Any) -> list[Any]:
    if entries is None:
        return []
    single = isinstance(entries, str) or not hasattr(entries, "__iter__")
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
        taken = {each.column for each in (*curves, *factors)}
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

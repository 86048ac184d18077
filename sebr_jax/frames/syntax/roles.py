"""What each part of an additive formula is to the model, and the arguments that say so.

The first part holds the linear terms, if any. A "by" or "times" part follows its "smooth" part,
and a "slopes" part its "group" part. The model gets all their columns side by side. A "strata" part,
which a linear formula may have, comes last.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sebr_jax.models.additive.terms import Group, Smooth

INTERCEPT = "Intercept"
TERM_ARGUMENTS = ("linear", "smooth", "groups")
"""The sampler's arguments that list the terms of the mean, by their columns."""


@dataclass(frozen=True)
class Role:
    kind: str
    """One of "smooth", "by", "times" for a `by` that the data show to be a number, "group",
    "slopes", "spread" for the spread's linear terms, and "strata"."""
    in_spread: bool = False
    k: Any = None
    intercept: bool = True
    cells: list[tuple[Any, ...]] = field(default_factory=list)
    """The labels of a "by", "group" or "strata" part's levels, one for each of its factors."""
    period: Any = None

    @property
    def periods(self) -> Sequence[Any]:
        """The period of a "smooth" part's first variable, and of its second."""
        return self.period if isinstance(self.period, tuple) else (self.period,) * 2


class SmoothTerm(NamedTuple):
    term: Smooth
    part: Any
    in_spread: bool
    level: str | None = None
    """The name of its level of a factor `by`."""
    times: str | None = None
    """The name of a numeric `by`."""

    @property
    def whole(self) -> str:
        """The name without `by`."""
        period = [] if self.term.period is None else [f"period={self.term.period}"]
        return f"s({', '.join(self.part.names + period)})"

    @property
    def name(self) -> str:
        return self.whole if self.term.by is None else f"{self.whole}:{self.level or self.times}"

    def values(self, X: Any) -> Any:
        """The term's variables, in the rows to which it applies, as a column each."""
        x = X[:, self.term.column].reshape(len(X), -1)
        return x if self.term.by is None else x[X[:, self.term.by] != 0]


class GroupTerm(NamedTuple):
    name: str
    term: Group
    effects: list[str]
    cells: list[tuple[Any, ...]]


class Structure(NamedTuple):
    linear: list[int]
    smooths: list[SmoothTerm]
    groups: list[GroupTerm]
    spread: dict[str, int]

    @classmethod
    def of(cls, parts: Sequence[Any]) -> "Structure":
        found = cls(list(range(len(parts[0].names))), [], [], {})
        start = len(found.linear)
        first: dict[Any, int] = {}
        for part in parts[1:] if has_roles(parts) else ():
            columns = list(range(start, start + len(part.names)))
            if part.role.kind in ("smooth", "by", "times"):
                # The model knows that two terms share a variable only if they name one column.
                keys = zip(itertools.cycle(map(tuple, part.terms)), part.names)
                columns = list(map(first.setdefault, keys, columns))
            found._add(part, columns)
            start += len(part.names)
        return found._replace(smooths=[found._among_levels(each) for each in found.smooths])

    def _among_levels(self, smooth: SmoothTerm) -> SmoothTerm:
        """A level's curve is a departure if the formula also has the curve for all rows."""
        has_common = any(
            each.term.by is None
            and (each.term.column, each.term.period) == (smooth.term.column, smooth.term.period)
            for each in self.smooths_of(smooth.in_spread)
        )
        if not smooth.level or not has_common:
            return smooth
        among = tuple(each.term.by for each in self.smooths if each.part is smooth.part)
        return smooth._replace(term=dataclasses.replace(smooth.term, among=among))  # type: ignore[arg-type]

    def _add(self, part: Any, columns: list[int]) -> None:
        role, first = part.role, part.names[0]
        if role.kind == "smooth":
            column = columns[0] if len(columns) == 1 else tuple(columns)
            term = Smooth(column, role.k, period=role.period)
            self.smooths.append(SmoothTerm(term, part, role.in_spread))
        elif role.kind in ("by", "times"):
            whole = self.smooths.pop()
            for name, column in zip(part.names, columns, strict=True):
                own = whole._replace(term=dataclasses.replace(whole.term, by=column))
                is_level = role.kind == "by"
                self.smooths.append(
                    own._replace(level=name) if is_level else own._replace(times=name)
                )
        elif role.kind == "group":
            group = Group(columns[0], intercept=role.intercept)
            self.groups.append(GroupTerm(first, group, [INTERCEPT][: role.intercept], role.cells))
        elif role.kind == "slopes":
            last = self.groups.pop()
            group = Group(last.term.column, tuple(columns), last.term.intercept)
            self.groups.append(last._replace(term=group, effects=last.effects + part.names))
        else:
            self.spread.update(zip(part.names, columns, strict=True))

    def smooths_of(self, spread: bool) -> list[SmoothTerm]:
        return [each for each in self.smooths if each.in_spread == spread]

    @property
    def arguments(self) -> dict[str, list[Any]]:
        return {
            "linear": self.linear,
            "smooth": [each.term for each in self.smooths_of(spread=False)],
            "groups": [each.term for each in self.groups],
            "spread": [
                *self.spread.values(),
                *(each.term for each in self.smooths_of(spread=True)),
            ],
        }


def has_roles(parts: Sequence[Any]) -> bool:
    """Whether the parts are those of an additive formula."""
    return any(part.role and part.role.kind != "strata" for part in parts)

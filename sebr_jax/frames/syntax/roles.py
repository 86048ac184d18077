"""What each part of an additive formula is to the model, and the arguments that say so.

The first part holds the linear terms, if any. A "by" part follows its "smooth" part, and a
"slopes" part its "group" part. The model gets all their columns side by side.
"""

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
    """One of "smooth", "by", "group", "slopes", and "spread" for the spread's linear terms."""
    in_spread: bool = False
    k: int | None = None
    intercept: bool = True
    cells: list[tuple[Any, ...]] = field(default_factory=list)
    """The labels of a "by" or "group" part's levels, one for each of its factors."""


class SmoothTerm(NamedTuple):
    name: str
    term: Smooth
    part: Any
    in_spread: bool

    def values(self, X: Any) -> Any:
        """The values of the term's variable, in the rows to which it applies."""
        x = X[:, self.term.column]
        return x if self.term.by is None else x[X[:, self.term.by] == 1]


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
        for part in parts[1:] if has_roles(parts) else ():
            found._add(part, range(start, start + len(part.names)))
            start += len(part.names)
        return found

    def _add(self, part: Any, columns: range) -> None:
        role, first = part.role, part.names[0]
        if role.kind == "smooth":
            term = Smooth(columns[0], role.k)
            self.smooths.append(SmoothTerm(f"s({first})", term, part, role.in_spread))
        elif role.kind == "by":
            whole = self.smooths.pop()
            for name, column in zip(part.names, columns, strict=True):
                term = Smooth(whole.term.column, whole.term.k, by=column)
                self.smooths.append(whole._replace(name=f"{whole.name}:{name}", term=term))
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
    return any(part.role for part in parts)

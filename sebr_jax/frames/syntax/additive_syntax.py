"""Take s(x), (1 + x | g), strata(g) and the spread out of a formula's text, which Formulaic cannot read."""

import ast
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

QUOTED = r"""`[^`]*`|'[^']*'|"[^"]*\""""
_SPREAD = re.compile(r"\s*spread\s*~")
_SMOOTH = re.compile(r"(?<![\w.])(s|te)\s*\(")
_STRATA = re.compile(r"\s*\+?\s*strata\s*(?=\()")
_KEYWORD = re.compile(r"\s*(\w+)\s*=(?!=)(.*)", re.DOTALL)


class SmoothText(NamedTuple):
    of: list[str]
    k: Any
    by: str | None
    period: Any


class GroupText(NamedTuple):
    effects: str
    factors: str
    correlated: bool


class Side(NamedTuple):
    plain: str
    """What is left for Formulaic."""
    smooths: list[SmoothText]
    groups: list[GroupText]


def _masked(text: str) -> str:
    """The text with underscores in place of all that is quoted, so that nothing there is matched."""
    return re.sub(QUOTED, lambda match: "_" * len(match[0]), text)


def _depths(text: str) -> Iterator[tuple[int, str, int]]:
    """Each character with its place, and the number of brackets around it."""
    depth = 0
    for place, character in enumerate(_masked(text)):
        depth -= character in ")]}"
        yield place, character, depth
        depth += character in "([{"


def _cut(text: str, marks: str) -> list[str]:
    """The pieces between marks outside brackets. Each but the first begins with its mark."""
    places = [place for place, each, depth in _depths(text) if not depth and each in marks]
    return [text[start:end] for start, end in zip([0, *places], [*places, None], strict=True)]


def _inside(text: str) -> str | None:
    """What one pair of brackets around the whole text holds."""
    outermost = [each for _, each, depth in _depths(text.strip()) if not depth]
    return text.strip()[1:-1] if outermost == ["(", ")"] else None


def _numbers(text: str) -> Any:
    """A number or None, or a tuple of them."""
    value = ast.literal_eval(text)
    entries = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not all(isinstance(each, int | float | None) for each in entries):
        raise ValueError(f"{text} is not a number")
    return entries[0] if len(entries) == 1 else entries


def _smooth(piece: str) -> SmoothText | None:
    call = _SMOOTH.match(piece)
    inside = _inside(piece[call.end() - 1 :]) if call else None
    if inside is None:
        return None
    arguments = [each.removeprefix(",").strip() for each in _cut(inside, ",")]
    keywords = [_KEYWORD.fullmatch(each) for each in arguments]
    variables = [each for each, keyword in zip(arguments, keywords, strict=True) if not keyword]
    given = {each[1]: each[2].strip() for each in keywords if each}
    known = len(given) + len(variables) == len(arguments) and set(given) <= {"k", "by", "period"}
    try:
        k, period = (_numbers(given.get(name, "None")) for name in ("k", "period"))
    except (SyntaxError, TypeError, ValueError):
        known = False
    if not known or len(variables) not in (1, 2) or not all(variables):
        raise ValueError(
            f"Cannot read {piece}. A smooth term has one variable or two, and may have `by`, and "
            "plain numbers for `k` and `period`, as in s(age, k=10, by=sex), s(hour, period=24) or "
            "s(hour, day, k=(8, 5), period=(24, None)). For more variables, use model='sbgp'."
        )
    return SmoothText(variables, k, given.get("by"), period)


def _group(piece: str) -> GroupText | None:
    effects, *bars = _cut(_inside(piece) or "", "|")
    if not bars:
        return None
    if bars[:-1] not in ([], ["|"]) or not effects.strip() or not bars[-1][1:].strip():
        raise ValueError(f"Cannot read {piece}. Write group effects as (1 | g) or (1 + x | g).")
    return GroupText(effects.strip(), bars[-1][1:].strip(), correlated=len(bars) == 1)


def read_side(text: str) -> Side:
    plain, smooths, groups = "", [], []
    for piece in _cut(text, "+-"):
        term = piece.removeprefix("+").strip()
        if smooth := _smooth(term):
            smooths.append(smooth)
        elif group := _group(term):
            groups.append(group)
        elif _SMOOTH.search(_masked(term)):
            raise ValueError(
                f"Cannot use s() inside {term}. A smooth term is added on its own; for a curve in "
                "each level of a factor, write s(x, by=factor)."
            )
        else:
            plain += piece
    return Side(f"1 {plain}" if not plain.strip() or plain[0] in "+-" else plain, smooths, groups)


def without_strata(right: str) -> tuple[str, list[str]]:
    """The right side less its terms strata(…), and the arguments of those."""
    (mean, *spread), rest, arguments = _cut(right, ","), "", []
    for piece in _cut(mean, "+-"):
        call = _STRATA.match(piece)
        if inside := call and _inside(piece[call.end() :]):
            arguments += [each.removeprefix(",").strip() for each in _cut(inside, ",")]
        else:
            rest += piece
    if arguments and rest.strip()[:1] in "+-":
        rest = f"1 {rest}"
    return "".join([rest, *spread]), arguments


def with_spread(formula: Any, spread: Any) -> Any:
    """The formula with its spread appended, so that one text can be shown, stored and fitted again."""
    if spread is None or not isinstance(formula, str):
        return formula
    if not isinstance(spread, str) or not spread.strip(" ~"):
        raise ValueError(f"spread must be terms as text, such as 'x + s(age)', not {spread!r}.")
    return f"{formula}, spread ~ {spread.strip().removeprefix('~').strip()}"


def without_spread(right: str) -> tuple[str, str | None]:
    """The right side of the mean, and that of the spread."""
    mean, *others = _cut(right, ",")
    marks = [_SPREAD.match(each[1:]) for each in others]
    if not others or not all(marks):
        return right, None
    if len(others) > 1:
        raise ValueError("The formula has a spread already; give it once.")
    return mean, others[0].partition("~")[2]


def is_balanced(text: str) -> bool:
    bare = re.sub(QUOTED, "", text)
    return bare.count("(") + bare.count("{") == bare.count(")") + bare.count("}")


def for_formulaic(text: str) -> str:
    """The text with Q("name") for each name in backticks that is inside brackets.

    Formulaic restores such a name by replacing substrings, so that `B` would spoil Between().
    """

    def call(match: re.Match[str]) -> str:
        is_inner_name = match[0][0] == "`" and not is_balanced(text[: match.start()])
        return f"Q({match[0][1:-1]!r})" if is_inner_name else match[0]

    return re.sub(QUOTED, call, text)


def is_additive(formula: Any) -> bool:
    if not isinstance(formula, str):
        return False
    mean, spread = without_spread("".join(_cut(formula, "~")[1:])[1:])
    side = read_side(mean)
    return spread is not None or bool(side.smooths or side.groups)

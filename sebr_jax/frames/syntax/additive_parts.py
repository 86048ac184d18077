"""Split an additive formula into parts: its linear terms, smooth terms, group effects and spread."""

import itertools
import re

from sebr_jax.frames.syntax import additive_syntax
from sebr_jax.frames.syntax.additive_syntax import GroupText, SmoothText
from sebr_jax.frames.syntax.expressions import ALIAS, aliases_in
from sebr_jax.frames.syntax.roles import Role
from sebr_jax.frames.syntax.terms import NULL_MODEL, TermReader, Terms

Parts = list[tuple[Terms, Role | None]]

_CODED = re.compile(rf"^C\(({ALIAS.pattern})(?:,.*)?\)$")


def read_parts(right: str, reader: TermReader) -> Parts:
    mean, spread = additive_syntax.without_spread(right)
    linear, others = (
        (NULL_MODEL, []) if mean.strip() == "1" else _side(reader, mean, in_spread=False)
    )
    parts: Parts = [(linear, None), *others]
    if not linear and not others:
        raise ValueError("The mean has no term; add one, or write y ~ 1 for none.")
    if spread is not None:
        linear, others = _side(reader, spread, in_spread=True)
        if not linear and not others:
            raise ValueError("The spread has no term; leave it out for noise of one size.")
        parts += [(linear, Role("spread", in_spread=True))] * bool(linear) + others
    return parts


def _side(reader: TermReader, text: str, in_spread: bool) -> tuple[Terms, Parts]:
    """The linear terms of the mean or of the spread, and its other parts."""
    side = additive_syntax.read_side(text)
    if in_spread and side.groups:
        raise ValueError("The spread cannot have group effects; give it the factor as a term.")
    parts = [part for each in side.smooths for part in _smooth(reader, each, in_spread)]
    parts += [part for each in side.groups for part in _group(reader, each)]
    taken = [terms for terms, role in parts if role and role.kind in ("smooth", "group")]
    used = aliases_in(str(taken))
    without = tuple(name for name, alias in reader.aliases.items() if alias in used)
    linear = _without_bar(reader.linear(side.plain, without), side.plain)
    # A curve is centred, so the levels of `by` need their own intercepts, and a number its slope.
    for terms, role in parts:
        if role and role.kind == "by" and not _has_main_effect(linear + _trends(parts), terms[0]):
            linear += terms
    return linear, parts


def _trends(parts: Parts) -> Terms:
    """The variables whose straight line a smooth term holds."""
    return [
        term
        for (terms, role), (_, following) in itertools.pairwise([*parts, ([], None)])
        if role and role.kind == "smooth" and not (following and following.kind == "by")
        for term, period in zip(terms, role.periods, strict=False)
        if period is None
    ]


def _without_bar(sides: list[Terms], text: str) -> Terms:
    if len(sides) > 1:
        raise ValueError(
            f"Cannot use the bar in {text.strip()!r}: with smooth terms, groups or a spread, "
            "a bar belongs in brackets, as in (1 | g)."
        )
    return sides[0]


def _variable(reader: TermReader, text: str) -> Terms:
    terms = _without_bar(reader.sides(text)[0], text)
    if [len(term) for term in terms] != [1]:
        raise ValueError(
            f"s() takes one column or one function, not {text!r}. For arithmetic write I({text})."
        )
    return terms


def _smooth(reader: TermReader, text: SmoothText, in_spread: bool) -> Parts:
    variables = [term for each in text.of for term in _variable(reader, each)]
    if variables[:1] == variables[1:]:
        raise ValueError(f"s({', '.join(text.of)}) has the same variable twice; drop one.")
    parts: Parts = [(variables, Role("smooth", in_spread, text.k, period=text.period))]
    return parts if text.by is None else [*parts, (_variable(reader, text.by), Role("by"))]


def _group(reader: TermReader, text: GroupText) -> Parts:
    sides, intercept = reader.sides(text.effects)
    slopes = _without_bar(sides, text.effects)
    factors = _without_bar(reader.sides(text.factors, use="category")[0], text.factors)
    if not factors or not (slopes or intercept):
        raise ValueError(f"({text.effects} | {text.factors}) lacks an effect or a factor.")
    sets = [(intercept, slopes)]
    if not text.correlated:
        sets = [(True, [])][:intercept] + [(False, [each]) for each in slopes]
    parts: Parts = []
    for factor in factors:
        for has_intercept, own in sets:
            parts.append(([factor], Role("group", intercept=has_intercept)))
            if own:
                parts.append((own, Role("slopes", intercept=has_intercept)))
    return parts


def _has_main_effect(linear: Terms, by: list[str]) -> bool:
    """Whether a term is that factor, in any coding. Another function of its column may join levels."""
    coded = [_uncoded(term) for term in linear if term[0].startswith("C(")]
    return by in linear or _uncoded(by) in coded


def _uncoded(term: list[str]) -> list[str]:
    return [_CODED.sub(r"\1", each) for each in term]

"""From the text of an additive formula's terms to its parts, in the aliases of their columns."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from sebr_jax.core.checks import warn
from sebr_jax.frames.syntax import additive_syntax
from sebr_jax.frames.syntax.additive_syntax import GroupText, SmoothText
from sebr_jax.frames.syntax.expressions import ALIAS
from sebr_jax.frames.syntax.roles import Role

Terms = list[list[str]]
Parts = list[tuple[Terms, Role | None]]

_CODED = re.compile(rf"^C\(({ALIAS.pattern})(?:,.*)?\)$")


class Reader(NamedTuple):
    parse: Callable[[str, tuple[str, ...]], Any]
    """Formulaic's terms on each side of a bar, with a dot that leaves out the given columns."""
    aliases: Any

    def terms(
        self, text: str, use: str | None = None, without: tuple[str, ...] = ()
    ) -> tuple[Terms, bool]:
        """And whether an intercept is among them. `use` is what a bare column must be."""
        first, *others = self.parse(text, without)
        if others:
            raise ValueError(
                f"Cannot use the bar in {text.strip()!r}: with smooth terms, groups or a spread, "
                "a bar belongs in brackets, as in (1 | g)."
            )
        terms = [
            [self._factor(each, use) for each in term.factors] for term in first if term != "1"
        ]
        return terms, any(term == "1" for term in first)

    def _factor(self, factor: Any, use: str | None) -> str:
        if factor.eval_method.value == "lookup":
            return self.aliases.alias(factor.expr, use)
        return self.aliases.rewrite(factor)

    def variable(self, text: str) -> Terms:
        terms = self.terms(text)[0]
        if [len(term) for term in terms] != [1]:
            raise ValueError(
                f"s() takes one column or one function, not {text!r}. For arithmetic write I({text})."
            )
        return terms

    def smooth(self, text: SmoothText, in_spread: bool) -> Parts:
        parts: Parts = [(self.variable(text.of), Role("smooth", in_spread, text.k))]
        return parts if text.by is None else [*parts, (self.variable(text.by), Role("by"))]

    def group(self, text: GroupText) -> Parts:
        slopes, intercept = self.terms(text.effects)
        factors = self.terms(text.factors, use="category")[0]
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

    def side(self, text: str, in_spread: bool) -> tuple[Terms, Parts]:
        """The linear terms, and the other parts."""
        side = additive_syntax.read_side(text)
        if in_spread and side.groups:
            raise ValueError("The spread cannot have group effects; give it the factor as a term.")
        parts = [part for each in side.smooths for part in self.smooth(each, in_spread)]
        parts += [part for each in side.groups for part in self.group(each)]
        taken = _columns(
            [terms for terms, role in parts if role and role.kind in ("smooth", "group")]
        )
        names = list(self.aliases.numbers)
        linear, intercept = self.terms(side.plain, without=tuple(names[number] for number in taken))
        if not intercept:
            warn("The intercept cannot be removed: g absorbs any constant. It is kept.")
        # Each level's curve is centred, so the levels need their own heights.
        for terms, role in parts:
            if role and role.kind == "by" and not _has_heights(linear, terms[0]):
                linear += terms
        return linear, parts


def _has_heights(linear: Terms, by: list[str]) -> bool:
    """Whether a term is that factor, in any coding. Another function of its column may join levels."""
    coded = [_levels_of(term) for term in linear if term[0].startswith("C(")]
    return by in linear or _levels_of(by) in coded


def _levels_of(term: list[str]) -> list[str]:
    return [_CODED.sub(r"\1", each) for each in term]


def _columns(parts: list[Terms]) -> set[int]:
    return {int(number) for number in ALIAS.findall(str(parts))}


def read_parts(right: str, reader: Reader) -> Parts:
    mean, spread = additive_syntax.without_spread(right)
    linear, others = reader.side(mean, in_spread=False)
    parts: Parts = [(linear, None), *others]
    if not linear and not others:
        raise ValueError("The mean has no term; add at least one.")
    if spread is not None:
        linear, others = reader.side(spread, in_spread=True)
        if not linear and not others:
            raise ValueError("The spread has no term; leave it out for noise of one size.")
        parts += [(linear, Role("spread", in_spread=True))] * bool(linear) + others
    return parts

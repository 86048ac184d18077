"""Formulaic's operators on terms, made to stop at a limit and to report what would vanish."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet, Term

from sebr_jax.core.checks import warn
from sebr_jax.frames.syntax import size

Terms = Any
"""An `OrderedSet` of `Term`s."""
_TERMS_SHOWN = 4
"""A message shows a sum of more than this many terms by its first and last alone."""


@dataclass
class CheckedOperators(DefaultOperatorResolver):
    limit: int = size.MAX_COLUMNS
    response_columns: tuple[str, ...] = ()
    """A dot leaves these out already, but removing them from it is no mistake."""

    @property
    def operators(self) -> list[Operator]:
        own: dict[tuple[str, int], Callable[..., Terms]] = {
            ("-", 1): self._negate,
            ("-", 2): self._remove,
            (":", 2): self._interact,
            ("*", 2): self._cross,
            ("/", 2): self._nest,
            ("**", 2): self._power,
            ("^", 2): self._power,
        }
        return [
            _with_rule(each, own[each.symbol, each.arity])
            if (each.symbol, each.arity) in own
            else each
            for each in super().operators
        ]

    def _negate(self, terms: Terms) -> Terms:
        return self._remove(OrderedSet(), terms)

    def _remove(self, left: Terms, right: Terms) -> Terms:
        harmless = ("1", *self.response_columns)
        absent = [term for term in right if term not in left and _text(term) not in harmless]
        present = {factor for term in left for factor in term.factors}
        is_stray = any(not present.issuperset(term.factors) for term in absent)
        # Removing a block, as in (a + b + c)**2 - a*b*c, may well name more than is there.
        if is_stray or len(absent) == len(right):
            before = [term for term in left if term != "1"][-1:]
            arithmetic = f"{_written(before)} - {_written(absent)}".strip()
            warn(
                f"A minus removes terms, but {_written(absent)} is not among those before it, so "
                f"it has no effect. Check the name, or for arithmetic write I({arithmetic})."
            )
        return left - right

    def _interact(self, left: Terms, right: Terms) -> Terms:
        if len(left) == len(right) == 1:
            (first,), (second,) = left, right
            for factor in set(first.factors) & set(second.factors):
                _warn_of_lost_power(factor.expr, 2)
        return self._products(left, right, f"{_written(left)}:{_written(right)}")

    def _cross(self, left: Terms, right: Terms) -> Terms:
        return left | right | self._interact(left, right)

    def _nest(self, parents: Terms, nested: Terms) -> Terms:
        if not parents:
            raise SyntaxError("Nothing stands before the /.")
        common = OrderedSet([functools.reduce(operator.mul, parents)])
        return parents | self._interact(common, nested)

    def _power(self, base: Terms, exponent: Terms) -> Terms:
        written = f"{_written(base)}**{_written(exponent)}"
        if not _written(exponent).isdecimal():
            raise ValueError(
                f"In {written}, ** gives the order of interactions, which must be a positive "
                f"integer. For a power, write I({written})."
            )
        order = int(_written(exponent))
        if len(base) == 1 and order > 1:
            _warn_of_lost_power(_written(base), order)
        terms = newest = base
        for _ in range(min(order, len(base)) - 1):
            newest = self._products(newest, base, written) - terms
            terms = terms | newest
            if len(terms) > self.limit:
                raise size.too_wide(written, self.limit)
        return terms

    def _products(self, left: Terms, right: Terms, written: str) -> Terms:
        products: dict[Term, None] = {}
        for first, second in itertools.product(left, right):
            products[first * second] = None
            if len(products) > self.limit:
                raise size.too_wide(written, self.limit)
        return OrderedSet(products)


def _with_rule(original: Operator, rule: Callable[..., Terms]) -> Operator:
    return Operator(
        original.symbol,
        arity=original.arity,
        precedence=original.precedence,
        associativity=original.associativity,
        fixity=original.fixity,
        to_terms=rule,
    )


def _warn_of_lost_power(base: str, order: int) -> None:
    warn(
        f"In a formula, {base} crossed with itself is just {base}, so no power is fitted. "
        f"For the power, write I({base}**{order})."
    )


def _text(term: Term) -> str:
    return ":".join(factor.expr for factor in term.factors)


def _written(terms: Iterable[Term]) -> str:
    texts = [_text(term) for term in terms]
    if len(texts) > _TERMS_SHOWN:
        texts = [texts[0], "…", texts[-1]]
    return f"({' + '.join(texts)})" if len(texts) > 1 else "".join(texts)

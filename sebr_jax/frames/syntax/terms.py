"""Read the terms of a formula's right side, and give each column an alias as it is met."""

from dataclasses import dataclass, field
from typing import Any

import formulaic
import pandas as pd
from formulaic.parser import DefaultFormulaParser

from sebr_jax.core.checks import warn
from sebr_jax.frames.columns import reading
from sebr_jax.frames.syntax import expressions, rowwise, size
from sebr_jax.frames.syntax.additive_syntax import for_formulaic
from sebr_jax.frames.syntax.operators import CheckedOperators

Terms = list[list[str]]
"""Each term is a product of factors, which are checked expressions in the aliases."""
NULL_MODEL: Terms = [[]]
"""The terms of `y ~ 1`: one product of no factors, which is a column of ones."""


@dataclass
class TermReader:
    frame: pd.DataFrame
    reserved: tuple[str, ...]
    """The columns that a dot leaves out, such as the weights, besides those of the response."""
    response_columns: tuple[str, ...] = ()
    aliases: dict[str, str] = field(default_factory=dict)
    uses: dict[str, set[str | None]] = field(default_factory=dict)
    """What the expressions demand of each column, in the order of the aliases."""

    def factor(self, factor: Any, use: str | None = None) -> str:
        """One of Formulaic's factors as a checked expression. `use` is what a bare column must be."""
        if factor.eval_method.value == "lookup":
            return self._alias(factor.expr, use)
        expression = expressions.rewrite(factor.expr, self._alias)
        try:
            return rowwise.checked(expression)
        except ValueError as error:
            raise ValueError(f"Cannot use {factor.expr!r} in a formula: {error}.") from error

    def sides(
        self, text: str, use: str | None = None, without: tuple[str, ...] = ()
    ) -> tuple[list[Terms], bool]:
        """The terms on each side of a bar, and whether the first side has an intercept."""
        limit = size.column_limit(self.frame.shape[1])
        operators = CheckedOperators(limit=limit, response_columns=self.response_columns)
        left_out = (*self.response_columns, *self.reserved, *without)
        in_dot = [name for name in self.frame.columns if name not in left_out]
        parsed: Any = formulaic.Formula(
            f"_response_ ~ {for_formulaic(text)}",
            _parser=DefaultFormulaParser(operator_resolver=operators),
            _context={"__formulaic_variables_available__": in_dot},
        )
        sides = parsed.rhs if isinstance(parsed.rhs, tuple) else (parsed.rhs,)
        terms = [
            [[self.factor(each, use) for each in term.factors] for term in side if term != "1"]
            for side in sides
        ]
        return terms, any(term == "1" for term in sides[0])

    def linear(self, text: str, without: tuple[str, ...] = ()) -> list[Terms]:
        """The linear terms on each side of a bar, which always come with an intercept."""
        sides, has_intercept = self.sides(text, without=without)
        if not has_intercept:
            warn("The intercept cannot be removed: g absorbs any constant. It is kept.")
        return sides

    def _alias(self, name: str, use: str | None) -> str:
        name = reading.column_name(name, self.frame)
        self.uses.setdefault(name, set()).add(use)
        return self.aliases.setdefault(name, expressions.alias_of(len(self.aliases)))

"""From the text of a formula to terms in the aliases of its columns."""

import re
from typing import Any, NamedTuple

import formulaic
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.sanitize_tokens import sanitize_tokens
from formulaic.parser.algos.tokenize import tokenize

from sebr_jax.core.checks import warn
from sebr_jax.frames.columns import reading
from sebr_jax.frames.syntax import additive_parts, additive_syntax, expressions, rowwise, size
from sebr_jax.frames.syntax.operators import CheckedOperators
from sebr_jax.frames.syntax.roles import Role

_QUOTED = additive_syntax.QUOTED
_PLACEHOLDER = "_response_"


class Parsed(NamedTuple):
    response: str
    covariates: list[list[list[str]]]
    """For each side of a bar, its terms; each is a product of expressions."""
    uses: dict[str, set[str | None]]
    """What the expressions demand of each column, in the order of the aliases."""
    roles: list[Role | None] | None = None
    """Of the parts of an additive formula, which then take the place of a bar's sides."""


def parse(formula: str, frame: pd.DataFrame, reserved: tuple[str, ...] = ()) -> Parsed:
    """A dot stands for all columns but the response's and those `reserved` for another role."""
    left, right = _sides(formula, frame)
    aliases = _Aliases(frame)
    try:
        # The response is read first, so that "." leaves out its column even inside a function.
        response = aliases.rewrite(_only_factor(left))
        if additive_syntax.is_additive(formula):
            return _parse_additive(response, right, aliases, reserved)
        parts = _right_side(right, frame, tuple(aliases.uses), reserved)
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"Cannot read the formula {formula!r}: {str(error).splitlines()[0]} "
            "Put a name with spaces or symbols in backticks, and arithmetic in I()."
        ) from error
    if not any(term == "1" for term in parts[0]):
        warn("The intercept cannot be removed: g absorbs any constant. It is kept.")
    covariates = [
        [[aliases.rewrite(each) for each in term.factors] for term in part if term != "1"]
        for part in parts
    ]
    if not all(covariates):
        raise ValueError(f"The formula {formula!r} has no covariate; add at least one.")
    return Parsed(response, covariates, aliases.uses)


def _parse_additive(
    response: str, right: str, aliases: "_Aliases", reserved: tuple[str, ...]
) -> Parsed:
    left = tuple(aliases.uses)

    def parse_side(text: str, without: tuple[str, ...]) -> Any:
        return _right_side(text, aliases.frame, left, (*reserved, *without))

    parts = additive_parts.read_parts(right, additive_parts.Reader(parse_side, aliases))
    return Parsed(
        response, [terms for terms, _ in parts], aliases.uses, [role for _, role in parts]
    )


def _sides(formula: str, frame: pd.DataFrame) -> tuple[str, str]:
    text = _quote_dotted(formula, frame) if isinstance(formula, str) else ""
    tildes = [each.start() for each in re.finditer(f"{_QUOTED}|~", text) if each[0] == "~"]
    # Inside brackets, a tilde negates a comparison.
    outside = [at for at in tildes if _is_balanced(text[:at])]
    if not outside:
        raise ValueError(f"The formula must be text such as 'y ~ x1 + x2', not {formula!r:.80}.")
    left, right = text[: outside[0]].strip(), text[outside[0] + 1 :]
    if not left:
        raise ValueError(f"The formula {formula!r} has no response; put one before the ~.")
    return left, right


def _is_balanced(text: str) -> bool:
    bare = re.sub(_QUOTED, "", text)
    return bare.count("(") + bare.count("{") == bare.count(")") + bare.count("}")


def _quote_dotted(formula: str, frame: pd.DataFrame) -> str:
    """Put backticks round names such as is.member, which Python cannot parse inside a call."""

    def quote(match: re.Match[str]) -> str:
        return f"`{match[0]}`" if match[1] and match[0] in frame.columns else match[0]

    return re.sub(_QUOTED + r"|([^\W\d]\w*(?:\.\w*)+)", quote, formula)


def _only_factor(left: str) -> Any:
    """The response. An operator there would act on terms, so that a - b would be a."""
    tokens = [each for each in sanitize_tokens(tokenize(left)) if each.token not in ("(", ")")]
    if len(tokens) != 1 or tokens[0].kind.value not in ("name", "python"):
        raise ValueError(
            f"The response must be one column or one function, not {left!r}. For arithmetic or a "
            f"comparison write I({left.replace('^', '**')}), and put a name with spaces or symbols "
            "in backticks."
        )
    return tokens[0].to_factor()


def _right_side(
    right: str, frame: pd.DataFrame, response_columns: tuple[str, ...], reserved: tuple[str, ...]
) -> Any:
    operators = CheckedOperators(
        limit=size.column_limit(frame.shape[1]), response_columns=response_columns
    )
    others = [name for name in frame.columns if name not in (*response_columns, *reserved)]
    parsed: Any = formulaic.Formula(
        f"{_PLACEHOLDER} ~ {right}",
        _parser=DefaultFormulaParser(operator_resolver=operators),
        _context={"__formulaic_variables_available__": others},
    )
    return parsed.rhs if isinstance(parsed.rhs, tuple) else (parsed.rhs,)


class _Aliases:
    """Numbers the columns as they are met."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self.numbers: dict[str, int] = {}
        self.uses: dict[str, set[str | None]] = {}

    def alias(self, name: str, use: str | None) -> str:
        name = reading.spelled(name, self.frame)
        self.uses.setdefault(name, set()).add(use)
        return expressions.alias_of(self.numbers.setdefault(name, len(self.numbers)))

    def rewrite(self, factor: Any) -> str:
        if factor.eval_method.value == "lookup":
            return self.alias(factor.expr, None)
        expression = expressions.rewrite(factor.expr, self.alias)
        try:
            return rowwise.checked(expression)
        except ValueError as error:
            raise ValueError(f"Cannot use {factor.expr!r} in a formula: {error}.") from error

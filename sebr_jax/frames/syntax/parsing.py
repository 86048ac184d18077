"""From the text of a formula to terms in the aliases of its columns."""

import re
from typing import Any, NamedTuple

import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.algos.sanitize_tokens import sanitize_tokens
from formulaic.parser.algos.tokenize import tokenize

from sebr_jax.frames.syntax.additive_parts import Parts, read_parts
from sebr_jax.frames.syntax.additive_syntax import (
    QUOTED,
    for_formulaic,
    is_additive,
    is_balanced,
    without_strata,
)
from sebr_jax.frames.syntax.roles import Role
from sebr_jax.frames.syntax.terms import NULL_MODEL, TermReader


class Parsed(NamedTuple):
    response: str
    parts: Parts
    """The terms on each side of a bar; in an additive formula, of each part, with its role."""
    uses: dict[str, set[str | None]]
    """What the expressions demand of each column, in the order of the aliases."""


def parse(formula: str, frame: pd.DataFrame, reserved: tuple[str, ...]) -> Parsed:
    """The response and terms of a formula, whose dot leaves out the `reserved` columns."""
    left, right = _sides(formula, frame)
    reader = TermReader(frame, reserved)
    try:
        # The response is read first, so that "." leaves out its column even inside a function.
        response = reader.factor(_only_factor(left))
        reader.response_columns = tuple(reader.uses)
        right, arguments = without_strata(right)
        strata = _strata(reader, arguments) if arguments else []
        if is_additive(formula):
            return Parsed(response, read_parts(right, reader) + strata, reader.uses)
        sides = [NULL_MODEL] if right.strip() == "1" else reader.linear(right)
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"Cannot read the formula {formula!r}: {str(error).splitlines()[0]} "
            "Put a name with spaces or symbols in backticks, and arithmetic in I()."
        ) from error
    if not all(sides):
        raise ValueError(
            f"The formula {formula!r} has no covariate; add one, or write y ~ 1 for none."
        )
    return Parsed(response, [(terms, None) for terms in sides] + strata, reader.uses)


def _strata(reader: TermReader, arguments: list[str]) -> Parts:
    """One part, whose cells are the combinations of the arguments. A dot leaves their columns out."""
    factors = []
    for text in arguments:
        sides = reader.sides(text, use="category")[0]
        if [len(terms) for terms in sides] != [1]:
            raise ValueError(
                f"strata() takes columns, as in strata(site) or strata(site, sex), not {text!r}."
            )
        factors += sides[0][0]
    reader.reserved += tuple(reader.uses)
    return [([list(dict.fromkeys(factors))], Role("strata"))]


def _sides(formula: str, frame: pd.DataFrame) -> tuple[str, str]:
    text = _quote_dotted(formula, frame) if isinstance(formula, str) else ""
    tildes = [each.start() for each in re.finditer(f"{QUOTED}|~", text) if each[0] == "~"]
    # Inside brackets, a tilde negates a comparison.
    outside = [at for at in tildes if is_balanced(text[:at])]
    if not outside:
        raise ValueError(f"The formula must be text such as 'y ~ x1 + x2', not {formula!r:.80}.")
    left, right = text[: outside[0]].strip(), text[outside[0] + 1 :]
    if not left:
        raise ValueError(f"The formula {formula!r} has no response; put one before the ~.")
    return left, right


def _quote_dotted(formula: str, frame: pd.DataFrame) -> str:
    """Put backticks round names such as is.member, which Python cannot parse inside a call."""

    def quote(match: re.Match[str]) -> str:
        return f"`{match[0]}`" if match[1] and match[0] in frame.columns else match[0]

    return re.sub(QUOTED + r"|([^\W\d]\w*(?:\.\w*)+)", quote, formula)


def _only_factor(left: str) -> Any:
    """The response. An operator there would act on terms, so that a - b would be a."""
    every_token = sanitize_tokens(tokenize(for_formulaic(left)))
    tokens = [each for each in every_token if each.token not in ("(", ")")]
    if len(tokens) != 1 or tokens[0].kind.value not in ("name", "python"):
        raise ValueError(
            f"The response must be one column or one function, not {left!r}. For arithmetic or a "
            f"comparison write I({left.replace('^', '**')}), and put a name with spaces or symbols "
            "in backticks."
        )
    return tokens[0].to_factor()

"""What a formula may say, so that a stored one can never run other code.

Columns are renamed to `_0_`, `_1_`, … before anything is evaluated. So any column name
works, and no column can be mistaken for a function.
"""

import ast
import re
from collections.abc import Callable
from typing import Any

from sebr_jax.frames.syntax.advice import instead_of

_ELEMENTWISE = (
    "abs absolute arcsin arcsinh arctan arctanh cbrt ceil clip cos cosh exp exp2 expm1 floor log "
    "log10 log1p log2 maximum minimum power round sign sin sinh sqrt square tan tanh where"
)
_CONTRASTS = (
    "contr.treatment contr.sum contr.helmert contr.diff contr.poly contr.SAS "
    "Treatment Sum Helmert Diff Poly"
)
_FORMULAIC = "C I bs cc cr cs center exp log log10 log2 poly scale standardize"
CENSORED = {"Surv": ("time", "event"), "Between": ("lower", "upper")}
"""The calls that make a censored response, with their arguments."""
FUNCTIONS = frozenset(
    [
        *CENSORED,
        *_FORMULAIC.split(),
        *_CONTRASTS.split(),
        *(f"np.{name}" for name in _ELEMENTWISE.split()),
    ]
)
_CONSTANTS = ("np.pi", "np.e")
_OPERATORS = (
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr),
    *(ast.USub, ast.UAdd, ast.Invert, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)
_STRUCTURE = (
    ast.BinOp,
    ast.UnaryOp,
    ast.Compare,
    ast.List,
    ast.Tuple,
    ast.keyword,
    ast.Load,
    *_OPERATORS,
)
ALIAS = re.compile(r"\b_(\d+)_\b")
LARGEST_EXACT_INTEGER = 2**53
"""Beyond this integer, float64 merges neighbouring integers."""


class _Advice(ValueError):
    """A refusal that already says what to write instead."""


def alias_of(number: int) -> str:
    return f"_{number}_"


def aliases_in(text: str) -> list[str]:
    return sorted({match[0] for match in ALIAS.finditer(text)})


def dotted_name(node: ast.AST) -> str | None:
    if isinstance(node, ast.Attribute):
        base = dotted_name(node.value)
        return base and f"{base}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


class _Rewriter(ast.NodeTransformer):
    def __init__(self, alias: Callable[[str, str | None], str], quoted: list[str]) -> None:
        self.alias, self.quoted = alias, quoted

    def column(self, node: ast.AST, use: str | None) -> Any:
        name = dotted_name(node)
        if isinstance(node, ast.Call) and dotted_name(node.func) == "Q" and len(node.args) == 1:
            name = str(ast.literal_eval(node.args[0]))
        if name is None or name in _CONSTANTS:
            return node if name else self.visit(node)
        return ast.Name(self.alias(self.unquoted(name), use))

    def unquoted(self, name: str) -> str:
        quoted = re.fullmatch(r"__quoted_(\d+)", name)
        return self.quoted[int(quoted[1])] if quoted else name

    def visit_Name(self, node: ast.AST) -> Any:
        return self.column(node, "number") if dotted_name(node) else self.generic_visit(node)

    visit_Attribute = visit_Name

    def visit_Constant(self, node: ast.Constant) -> Any:
        return node

    def visit_Compare(self, node: ast.Compare) -> Any:
        is_long_label = any(
            isinstance(each, ast.Constant)
            and isinstance(each.value, int)
            and each.value >= LARGEST_EXACT_INTEGER
            for each in (node.left, *node.comparators)
        )
        use = "category" if is_long_label and isinstance(node.ops[0], ast.Eq | ast.NotEq) else None
        node.left = self.column(node.left, use)
        node.comparators = [self.column(each, use) for each in node.comparators]
        return self._allowed(node, *node.ops)

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        if isinstance(node.op, ast.BitXor):
            raise _Advice("inside a function, a power is written with **, as in I(a**2).")
        self.generic_visit(node)
        # Repeating a list, or a tower of integer powers, could exhaust memory.
        for side in (node.left, node.right):
            if isinstance(side, ast.List | ast.Tuple) or isinstance(
                getattr(side, "value", 0), str | bytes
            ):
                raise ValueError("arithmetic needs numbers")
        if isinstance(node.op, ast.Pow) and not ALIAS.search(ast.unparse(node)):
            for each in ast.walk(node):
                if isinstance(each, ast.Constant) and isinstance(each.value, int):
                    each.value = float(each.value)
        return node

    def visit_Call(self, node: ast.Call) -> Any:
        name = dotted_name(node.func)
        if name == "Q" and len(node.args) == 1:
            return self.column(node, "number")
        if name not in FUNCTIONS:
            columns = [self.unquoted(ast.unparse(each)) for each in node.args]
            if advice := instead_of(name, columns):
                raise _Advice(advice)
            raise ValueError(
                f"{ast.unparse(node.func)} is not one of the functions that a formula may call"
            )
        node.args = [self.argument(name, *each) for each in enumerate(node.args)]
        for keyword in node.keywords:
            keyword.value = self.argument(name, keyword.arg, keyword.value)
        if any(
            each.arg is None or each.arg.startswith("_") or each.arg == "out"
            for each in node.keywords
        ):
            raise ValueError("that argument is not allowed")
        return node

    def argument(self, function: str | None, place: int | str | None, node: ast.expr) -> Any:
        """The rewritten argument at a position or keyword. Most must be numbers."""
        if function == "C" and place == 0:
            return self.column(node, "category")
        if function == "C" and dotted_name(node) in _CONTRASTS.split():
            return node
        # An event may be a column of labels, so that its refusal can list them.
        is_event = function == "Surv" and place in (1, "event")
        return self.column(node, None) if is_event else self.visit(node)

    def generic_visit(self, node: ast.AST) -> Any:
        return super().generic_visit(self._allowed(node, node))

    @staticmethod
    def _allowed(node: ast.AST, *parts: ast.AST) -> Any:
        for part in parts:
            if not isinstance(part, _STRUCTURE):
                raise ValueError(f"{type(part).__name__} syntax is not allowed")
        return node


def rewrite(expression: str, alias: Callable[[str, str | None], str]) -> str:
    """Check a Python expression, and replace each column by `alias(name, use)`.

    `use` is "number" or "category" where the expression demands one, else None.
    """
    quoted: list[str] = []

    def hold(match: re.Match[str]) -> str:
        quoted.append(match[1])
        return f"__quoted_{len(quoted) - 1}"

    try:
        tree = ast.parse(re.sub(r"`([^`]*)`", hold, expression).strip(), mode="eval")
        return ast.unparse(_Rewriter(alias, quoted).column(tree.body, None))
    except _Advice as error:
        raise ValueError(f"Cannot use {expression!r} in a formula: {error}") from error
    except (SyntaxError, ValueError) as error:
        raise ValueError(
            f"Cannot use {expression!r} in a formula: {error}. Compute it as a column of the frame instead."
        ) from error


def with_names(text: str, columns: list[str]) -> str:
    """The text with each alias replaced by the name of its column."""
    return ALIAS.sub(
        lambda match: columns[int(match[1])] if int(match[1]) < len(columns) else match[0], text
    )

"""Make a new formula's expressions mean the same arithmetic in every row."""

import ast
from typing import Any

import numpy as np

from sebr_jax.frames.syntax.expressions import ALIAS, CENSORED, dotted_name

_ARGUMENTS = {"I": (1, 1), "clip": (1, 3), "round": (1, 2), "where": (3, 3)}
"""Each elementwise function that is not a ufunc takes at least and at most this many arguments.
One more would be `out`."""


def checked(expression: str) -> str:
    """The expression, once no row's value can depend on its position or on the other rows."""
    tree = ast.parse(expression, mode="eval")
    for node in ast.walk(tree):
        if isinstance(node, ast.Call):
            _check_call(node)
        elif isinstance(node, ast.Compare):
            _refuse_lists([node.left, *node.comparators])
    return ast.unparse(_CountTruths().visit(tree))


def _check_call(node: ast.Call) -> None:
    name = str(dotted_name(node.func)).removeprefix("np.")
    if name in CENSORED:
        return _refuse_lists([*node.args, *(each.value for each in node.keywords)])
    keywords = [each.value for each in node.keywords]
    function = getattr(np, name, None)
    if not isinstance(function, np.ufunc) and name not in _ARGUMENTS:
        if any(ALIAS.search(ast.unparse(each)) for each in [*node.args[1:], *keywords]):
            raise ValueError(f"only the first argument of {name} may use a column")
        _refuse_lists(node.args[:1] if ALIAS.search(ast.unparse(node)) else [])
        return
    least, most = (function.nin,) * 2 if isinstance(function, np.ufunc) else _ARGUMENTS[name]
    if not least <= len(node.args) + len(keywords) <= most:
        count = most if least == most else f"at most {most}"
        raise ValueError(f"{name} takes {count} argument{'s' if most > 1 else ''} here")
    _refuse_lists([*node.args, *keywords])


def _refuse_lists(operands: list[ast.expr]) -> None:
    if any(isinstance(each, ast.List | ast.Tuple) for each in operands):
        raise ValueError("a list would be matched to the rows by position")


class _CountTruths(ast.NodeTransformer):
    """For NumPy, True + True is True, and for pandas −True is False. A formula counts them."""

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        self.generic_visit(node)
        if (
            isinstance(node.op, ast.Add | ast.Sub)
            and _is_truth(node.left)
            and _is_truth(node.right)
        ):
            node.left = _counted(node.left)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub) and _is_truth(node.operand):
            node.operand = _counted(node.operand)
        return node


def _counted(node: ast.expr) -> ast.expr:
    return ast.BinOp(ast.Constant(1), ast.Mult(), node)


def _is_truth(node: ast.expr) -> bool:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr | ast.Mult):
        return _is_truth(node.left) and _is_truth(node.right)
    if isinstance(node, ast.UnaryOp):
        return _is_truth(node.operand)
    if isinstance(node, ast.Call) and dotted_name(node.func) == "I":
        return any(map(_is_truth, node.args))
    return isinstance(node, ast.Compare)

"""Evaluate a formula's checked expressions on a block of rows.

Formulaic would hand the stored state to only one copy of a repeated call, and the other copy would
learn again from the new rows. Here every copy of a call finds the one state under its text.
"""

import ast
import functools
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from sebr_jax.core.checks import warn
from sebr_jax.frames.columns.categories import as_category, as_level, from_codes, known_codes
from sebr_jax.frames.columns.messages import MOST_LISTED, suggestion
from sebr_jax.frames.design import bases
from sebr_jax.frames.syntax.expressions import ALIAS, CENSORED, dotted_name
from sebr_jax.frames.syntax.size import Width

_OPERATIONS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Invert: operator.invert,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


@dataclass(frozen=True)
class Category:
    """A factor with levels, before it becomes columns."""

    values: pd.Series
    order: list[Any] | None = None
    """All levels from least to greatest, where the frame or the formula declares that."""
    options: dict[str, Any] = field(default_factory=dict)
    """The other arguments of C()."""

    @property
    def levels(self) -> list[Any]:
        """The levels that get columns."""
        return list(self.options.get("levels") or self.values.cat.categories.tolist())


def width(value: Any) -> Width:
    if isinstance(value, Category):
        return Width(len(value.levels), value.options.get("spans_intercept", True))
    if isinstance(value, dict):
        metadata = getattr(value, "__formulaic_metadata__", None)
        return Width(len(value), bool(metadata and metadata.spans_intercept))
    return Width(value.shape[1] if value.ndim > 1 else 1, spans_intercept=False)


@dataclass
class Evaluator:
    data: pd.DataFrame
    """Complete rows, under the aliases and on a plain index."""
    rows: pd.Index
    """Their labels, for errors."""
    state: dict[str, Any]
    """What each stateful call has learned, under its text. Calls that are not in it are added."""
    orders: Mapping[str, list[Any]]
    label: Callable[[str], str]
    is_training: bool = False
    extended: dict[str, Any] = field(default_factory=dict)
    """For each spline, the rows beyond its range."""

    def factor(self, expression: str) -> Any:
        """A `Category`, or one or more columns of numbers."""
        try:
            with np.errstate(all="ignore"):
                value = self._value(ast.parse(expression, mode="eval").body)
                if isinstance(value, Category | dict):
                    return value
                if not np.ndim(value):
                    return np.full(len(self.data), value, float)
                if np.asarray(value).dtype.kind not in "biuf":
                    raise ValueError("it gives text; put it in C() to make that a category")
                return value
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            reason = self.label(str(error)).rstrip(".")
            raise ValueError(f"Cannot evaluate {self.label(expression)}: {reason}.") from error

    def _value(self, node: Any) -> Any:
        match node:
            case ast.Constant():
                return node.value
            case ast.List() | ast.Tuple():
                return [self._value(each) for each in node.elts]
            case ast.UnaryOp():
                return _OPERATIONS[type(node.op)](self._number(node.operand))
            case ast.BinOp():
                return _OPERATIONS[type(node.op)](self._number(node.left), self._number(node.right))
            case ast.Compare():
                sides = [self._value(each) for each in (node.left, *node.comparators)]
                return functools.reduce(
                    operator.and_, map(self._compare, node.ops, sides, sides[1:])
                )
            case ast.Call():
                return self._call(node)
        return self._named(str(dotted_name(node)))

    def _number(self, node: ast.expr) -> Any:
        value = self._value(node)
        if isinstance(value, Category | str | bytes | list):
            raise ValueError("arithmetic needs numbers")
        return value

    def _named(self, name: str) -> Any:
        if not ALIAS.fullmatch(name):
            first, *attributes = name.split(".")
            return functools.reduce(getattr, attributes, TRANSFORMS[first])
        column = self.data[name]
        return Category(column, self.orders.get(name)) if column.dtype == "category" else column

    def _call(self, node: ast.Call) -> Any:
        name = str(dotted_name(node.func))
        if name in CENSORED:
            raise ValueError(f"{name} must be the whole of the response, as in {name}(…) ~ x")
        args = [self._value(each) for each in node.args]
        options = {str(each.arg): self._value(each.value) for each in node.keywords}
        if name == "C":
            return self._category(*args, **options)
        if name != "I" and any(isinstance(each, Category) for each in args):
            raise ValueError(f"{name} needs numbers")
        if name not in bases.STATEFUL:
            return self._named(name)(*args, **options)
        text = ast.unparse(node)
        value, self.extended[text] = bases.apply(
            name, args, options, self.state.setdefault(text, {})
        )
        return value

    def _category(self, data: Any, contrasts: Any = None, **options: Any) -> Category:
        options["contrasts"] = contrasts
        if not isinstance(data, Category):
            codes, levels = pd.factorize(np.asarray(data), sort=True)
            if (codes < 0).any():
                raise ValueError(f"it is not finite in row {self.rows[codes.argmin()]}")
            data = Category(from_codes(codes, levels.tolist()))
        return Category(data.values, options.get("levels") or data.order, options)

    def _compare(self, comparison: ast.cmpop, left: Any, right: Any) -> Any:
        categories = [each for each in (left, right) if isinstance(each, Category)]
        is_equality = isinstance(comparison, ast.Eq | ast.NotEq)
        if not categories:
            if isinstance(left, str) != isinstance(right, str):
                raise ValueError("it compares numbers with text; a date is a number of days")
        elif is_equality:
            left, right = _labels(left), _labels(right)
        else:
            left, right = (_ranks(each, categories[0].order) for each in (left, right))
        if is_equality and self.is_training:
            _warn_of_absent_label(left, right)
        return _OPERATIONS[type(comparison)](left, right)


def _warn_of_absent_label(left: Any, right: Any) -> None:
    column, label = (left, right) if np.ndim(left) else (right, left)
    if np.ndim(column) == 1 and not np.ndim(label) and not np.any(column == label):
        known = as_category(pd.Series(column)).cat.categories.tolist()
        warn(
            f"The formula compares a column with {label!r}, but no row has that label. "
            + suggestion(label, known)
        )


def _labels(side: Any) -> Any:
    if isinstance(side, Category):
        return side.values.astype(object)
    return side if np.ndim(side) else as_level(side)


def _ranks(side: Any, order: list[Any] | None) -> Any:
    if order is None:
        raise ValueError(
            "the labels have no order; declare one with an ordered categorical or an Enum"
        )
    if isinstance(side, Category):
        return pd.Series(known_codes(side.values, order, str(side.values.name)))
    if np.ndim(side) or as_level(side) not in order:
        raise ValueError(
            f"an ordered category can be compared only with one of its levels, {order[:MOST_LISTED]}"
        )
    return order.index(as_level(side))

"""One smooth term as columns: a curve or a surface, times its `by` column if it has one.

A function of one variable is a constant, a line and a curved rest. A term is a sum of *products*,
each of one such factor for each variable: the ANOVA decomposition of a smoothing spline. A product
with a curved factor is a block, with an sd of its own, so a surface can be rough in one direction
and straight in the other. The other products are trends, which have the prior of a slope.
"""

import dataclasses
import functools
import itertools
import math
import operator
from typing import Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.records import record, static
from sebr_jax.core.tracing import namespace, widen
from sebr_jax.core.typing import Array, Float
from sebr_jax.models.additive.margins import CyclicBasis, Margin, margin_of
from sebr_jax.models.additive.terms import Term
from sebr_jax.transform.response.observations import DataSet

CONSTANT, LINE, CURVED = range(3)
Product = tuple[int, ...]
"""The factor of each variable."""


@record
class SmoothBasis:
    margins: tuple[Margin, ...]
    columns: tuple[int, ...] = static()
    by: int | None = static()
    trends: tuple[Product, ...] = static()
    blocks: tuple[Product, ...] = static()
    among: tuple[int, ...] = static(default=())
    by_scale: Float[Array, ""] | None = None
    """The root mean square of `by` where it is not zero, which frees the prior from its units."""
    centers: tuple[Array, ...] = ()
    """The means of a surface's trends and then of its blocks. A curve's are zero already."""

    @classmethod
    def of(cls, data: DataSet, term: Term, terms: tuple[Term, ...]) -> tuple["SmoothBasis", Any]:
        """The basis of one of the terms, and whether the data allow it."""
        X, names, weighting = data.covariates["X"], data.names["X"], data.weighting
        values, where, by_scale, ok = (
            [X[:, each, None] for each in term.columns],
            "",
            None,
            np.True_,
        )
        if term.among:
            ok = _is_indicator(X[:, term.by], checks.column_label(term.by or 0, names))
        elif term.by is not None:
            by, member = widen(X[:, term.by]), X[:, term.by] != 0
            # The other rows copy a member, so that the knots span the members alone.
            values = [namespace(X).where(member[:, None], x, x[member.argmax()]) for x in values]
            weighting = dataclasses.replace(weighting, weight=weighting.weight * member)
            where = f" where {checks.column_label(term.by, names)} is not 0"

        margins = []
        for x, variable in zip(values, term.variables, strict=True):
            label = checks.column_label(variable.column, names) + where
            margin, usable = margin_of(x, variable, weighting, data.dtype, label)
            margins.append(margin)
            ok = ok & usable
        if where:
            by_scale = (weighting.mean(by * by) ** 0.5).astype(data.dtype)

        products = _own_products(term, terms)
        # The departures' lines would add up to the common one, so only a penalty tells them apart.
        trends = () if term.among else tuple(each for each in products if CURVED not in each)
        blocks = tuple(each for each in products if each not in trends)
        basis = cls(tuple(margins), term.columns, term.by, trends, blocks, term.among, by_scale)
        if len(margins) > 1:
            parts = basis.trends_at(values) + basis.blocks_at(values)
            centers = tuple(weighting.mean(each.T).astype(data.dtype) for each in parts)
            basis = dataclasses.replace(basis, centers=centers)
        return basis, ok

    @property
    def widths(self) -> tuple[int, ...]:
        """The number of columns of each block."""
        return tuple(
            math.prod(m.width for m, kind in zip(self.margins, each, strict=True) if kind == CURVED)
            for each in self.blocks
        )

    def is_over(self, other: "SmoothBasis") -> bool:
        """Whether both terms have the same variables, with the same periods."""
        mine, others = ([getattr(m, "period", 0) for m in each.margins] for each in (self, other))
        return self.columns == other.columns and mine == others

    def trends_at(self, values: list[Any]) -> list[Any]:
        """A column for each trend, in the variables' own units, from a column for each variable."""
        factors = [{LINE: _centered(*pair)} for pair in zip(self.margins, values, strict=True)]
        return _products(self.trends, factors, self.centers[: len(self.trends)])

    def blocks_at(self, values: list[Any]) -> list[Any]:
        """The columns of each block, from a column for each variable."""
        factors = [_factors(*pair) for pair in zip(self.margins, values, strict=True)]
        blocks = _products(self.blocks, factors, self.centers[len(self.trends) :])
        return blocks if self.by_scale is None else [each / self.by_scale for each in blocks]

    def trend_columns(self, X: Any) -> list[Any]:
        values = [X[:, each, None] for each in self.columns]
        if self.by is None and len(values) == 1:
            # `Columns` centres a bare column without losing digits, even in a traced fit.
            return [widen(values[0]) for _ in self.trends]
        return self._times_by(self.trends_at(values), X)

    def block_columns(self, X: Any) -> list[Any]:
        return self._times_by(self.blocks_at([X[:, each, None] for each in self.columns]), X)

    def _times_by(self, parts: list[Any], X: Any) -> list[Any]:
        if self.by is None:
            return parts
        return [each * X[:, self.by, None].astype(each.dtype) for each in parts]


def _is_indicator(by: Any, label: str) -> Any:
    valid = (by == 0) | (by == 1)
    checks.require(valid, by, f"Column {label}", "In `among`, it must hold zeros and ones.")
    return valid.all()


def _all_products(term: Term) -> dict[Any, Product]:
    """Each product but the constant, under a key that is the same in any term that has it."""
    kinds = [(CONSTANT, CURVED) if v.period else (CONSTANT, LINE, CURVED) for v in term.variables]
    found = {}
    for product in filter(any, itertools.product(*kinds)):
        pairs = zip(term.variables, product, strict=True)
        found[term.by, frozenset((v.column, v.period, kind) for v, kind in pairs if kind)] = product
    return found


def _own_products(term: Term, terms: tuple[Term, ...]) -> list[Product]:
    """The products that no curve and no earlier surface has, so that s(x) + s(x, z) has x once."""
    ordered = sorted(terms, key=lambda each: len(each.variables))
    taken = {key for each in ordered[: ordered.index(term)] for key in _all_products(each)}
    return [product for key, product in _all_products(term).items() if key not in taken]


def _centered(margin: Margin, x: Any) -> Any:
    if isinstance(margin, CyclicBasis):
        return None
    return (widen(x) - margin.columns.center[0]) - margin.columns.center[1]


def _factors(margin: Margin, x: Any) -> dict[int, Any]:
    encoded = margin.encode(x)
    if isinstance(margin, CyclicBasis):
        return {CURVED: encoded}
    return {LINE: encoded[:, :1], CURVED: encoded[:, 1:]}


def _products(
    products: tuple[Product, ...], factors: list[dict[int, Any]], centers: tuple[Array, ...]
) -> list[Any]:
    """For each product, every column of one factor times every column of the other, centred."""
    found = [
        functools.reduce(
            _outer, (own[kind] for own, kind in zip(factors, each, strict=True) if kind)
        )
        for each in products
    ]
    return list(map(operator.sub, found, centers)) if centers else found


def _outer(left: Any, right: Any) -> Any:
    return (left[:, :, None] * right[:, None]).reshape(len(left), left.shape[1] * right.shape[1])

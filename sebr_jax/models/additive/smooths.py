"""One smooth term as columns: a curve or a surface, times its `by` column if it has one.

A function of one variable is a constant, a line and a curved rest. A term is a sum of *products*,
each of one such factor for each variable: the ANOVA decomposition of a smoothing spline. Products
that are curved in the same variables form a block, with an sd of its own. A surface thus has three:
curved in x, in z, and in both. The other products are trends, which have the prior of a slope.
"""

import dataclasses
import functools
import itertools
from typing import Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.linalg import full_precision
from sebr_jax.core.records import record, static
from sebr_jax.core.tracing import is_traced, namespace, widen
from sebr_jax.core.typing import Array, Float
from sebr_jax.core.weighting import Weighting
from sebr_jax.models.additive.margins import CyclicBasis, Margin, frequencies, margin_of
from sebr_jax.models.additive.terms import Term
from sebr_jax.models.additive.variances import CURVE_PRIOR, SdPrior
from sebr_jax.models.spline.basis import LEAST_ROWS, PRIOR_SPREAD
from sebr_jax.transform.response.observations import DataSet

CONSTANT, LINE, CURVED = range(3)
Product = tuple[int, ...]
"""A product gives each variable's factor: `CONSTANT`, `LINE` or `CURVED`."""
_DEPARTURE_PRIOR = SdPrior(power=0.5, scale=0.5)
"""The prior of the sd of a level's departure has more mass near zero than a curve's,
since many levels have no departure and each adds noise."""
_DECAY = 1.4
"""A column's prior sd falls as this power of its frequency: a penalty on the gradient has 1,
and one on curvature 2. In simulations, bands were too narrow at 2, and errors too large at 1."""
_LINE_SCALE = 2.0
"""A departure's line has this many times the prior sd of its first curved column,
as it has about half the frequency."""


@record
class SmoothBasis:
    margins: tuple[Margin, ...]
    columns: tuple[int, ...] = static()
    by: int | None = static()
    trends: tuple[Product, ...] = static()
    penalized: tuple[Product, ...] = static()
    widths: tuple[int, ...] = static()
    """The number of penalized columns in each block."""
    among: tuple[int, ...] = static(default=())
    centers: tuple[Array, ...] = ()
    """The means of a surface's trends and then of its other products. A curve's are zero already."""
    scale: Float[Array, " penalized"] | None = None
    """What multiplies each penalized column. A curve without `by` keeps its margin's own."""

    @classmethod
    @full_precision()
    def of(cls, data: DataSet, term: Term, terms: tuple[Term, ...]) -> tuple["SmoothBasis", Any]:
        """The basis of one of the terms, and whether the data allow it."""
        X, names, weighting = data.covariates["X"], data.names["X"], data.weighting
        values, where, ok = [X[:, each, None] for each in term.columns], "", np.True_
        if term.by is not None and term.among:
            ok = _check_level(X[:, term.by], weighting, checks.column_label(term.by, names))
        elif term.by is not None:
            member = X[:, term.by] != 0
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

        trends, blocks = _trends_and_blocks(term, terms)
        scales = [np.concatenate([_flatter(each, margins) for each in block]) for block in blocks]
        scale: Any = np.concatenate(scales)
        if term.by is not None and not term.among:
            by = widen(X[:, term.by])
            if len(margins) == 1:  # one level's curve is like any other curve
                scale = namespace(by).where(_is_binary(by).all(), 1, scale)
            # The prior must not depend on the units of `by`.
            scale = scale / weighting.mean(by * by) ** 0.5
        is_plain = len(margins) == 1 and term.by is None
        basis = cls(
            margins=tuple(margins),
            columns=term.columns,
            by=term.by,
            trends=trends,
            penalized=tuple(itertools.chain(*blocks)),
            widths=tuple(map(len, scales)),
            among=term.among,
            scale=None if is_plain else scale.astype(data.dtype),
        )
        if len(margins) > 1:
            parts = basis.trends_at(values) + basis._unscaled(values)
            centers = tuple(weighting.mean(each.T).astype(data.dtype) for each in parts)
            basis = dataclasses.replace(basis, centers=centers)
        return basis, ok

    @property
    def prior(self) -> SdPrior:
        """Of each block's sd."""
        return _DEPARTURE_PRIOR if self.among else CURVE_PRIOR

    def is_over(self, other: "SmoothBasis") -> bool:
        """Whether both terms have the same variables, with the same periods."""
        mine, others = ([getattr(m, "period", 0) for m in each.margins] for each in (self, other))
        return self.columns == other.columns and mine == others

    def trends_at(self, values: list[Any]) -> list[Any]:
        """A column for each trend, in the variables' own units, from a column for each variable."""
        factors = [{LINE: _centered(*pair)} for pair in zip(self.margins, values, strict=True)]
        return _products(self.trends, factors, self.centers[: len(self.trends)])

    def _unscaled(self, values: list[Any]) -> list[Any]:
        factors = [_factors(*pair) for pair in zip(self.margins, values, strict=True)]
        return _products(self.penalized, factors, self.centers[len(self.trends) :])

    def penalized_at(self, values: list[Any]) -> Any:
        """The columns of all blocks, from a column for each variable."""
        parts = self._unscaled(values)
        columns = namespace(parts).concatenate(parts, axis=1)
        return columns if self.scale is None else columns * self.scale

    def trend_columns(self, X: Any) -> list[Any]:
        values = [X[:, each, None] for each in self.columns]
        if self.by is None and len(values) == 1:
            # `Columns` centres a bare column without losing digits, even in a traced fit.
            return [widen(values[0]) for _ in self.trends]
        return [self._times_by(each, X) for each in self.trends_at(values)]

    def penalized_columns(self, X: Any) -> Any:
        return self._times_by(self.penalized_at([X[:, each, None] for each in self.columns]), X)

    def _times_by(self, columns: Any, X: Any) -> Any:
        return columns if self.by is None else columns * X[:, self.by, None].astype(columns.dtype)


def _is_binary(by: Any) -> Any:
    return (by == 0) | (by == 1)


def _check_level(by: Any, weighting: Weighting, label: str) -> Any:
    """Whether a level can have a departure. With few rows, its prior would blur the common curve."""
    valid, enough = _is_binary(by), weighting.weight @ by >= LEAST_ROWS
    checks.require(valid, by, f"Column {label}", "In `among`, it must hold zeros and ones.")
    if not is_traced(enough) and not enough:
        raise ValueError(
            f"The level {label} has fewer than {LEAST_ROWS} rows, so it cannot have a smooth term. "
            "Join it to another level, or drop its rows."
        )
    return valid.all() & enough


def _all_products(term: Term) -> dict[Any, Product]:
    """Each product but the constant, under a key that is the same in any term that has it."""
    kinds = [(CONSTANT, CURVED) if v.period else (CONSTANT, LINE, CURVED) for v in term.variables]
    found = {}
    for product in filter(any, itertools.product(*kinds)):
        pairs = zip(term.variables, product, strict=True)
        found[term.by, frozenset((v.column, v.period, kind) for v, kind in pairs if kind)] = product
    return found


def _trends_and_blocks(
    term: Term, terms: tuple[Term, ...]
) -> tuple[tuple[Product, ...], list[list[Product]]]:
    """The products that no curve and no earlier surface has, so that s(x) + s(x, z) has x once."""
    ordered = sorted(terms, key=lambda each: len(each.variables))
    taken = {key for each in ordered[: ordered.index(term)] for key in _all_products(each)}
    blocks: dict[tuple[bool, ...], list[Product]] = {}
    for key, product in _all_products(term).items():
        if key not in taken:
            blocks.setdefault(tuple(kind == CURVED for kind in product), []).append(product)
    trends = blocks.pop((False,) * len(term.variables), [])
    first, *others = blocks.values()
    # The departures' lines would add up to the common one, so only a penalty tells them apart.
    return ((), [trends + first, *others]) if term.among else (tuple(trends), [first, *others])


def _flatter(product: Product, margins: list[Margin]) -> np.ndarray:
    """What multiplies each column of a product, so that its amplitude falls as `_DECAY` says.

    In a margin, a column of frequency ω has an amplitude of 1/ω². A product of two would fall far
    too quickly along the diagonal, so it gets a power of the length of its pair of frequencies.
    """
    curved = [frequencies(m) for m, kind in zip(margins, product, strict=True) if kind == CURVED]
    if not curved:
        return np.full(1, _LINE_SCALE)
    squares = np.array(list(itertools.product(*curved))).reshape(-1, len(curved)) ** 2
    return (squares / PRIOR_SPREAD**0.5).prod(axis=1) / squares.sum(axis=1) ** (_DECAY / 2)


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
    return [each - mean for each, mean in zip(found, centers, strict=True)] if centers else found


def _outer(left: Any, right: Any) -> Any:
    return (left[:, :, None] * right[:, None]).reshape(
        left.shape[0], left.shape[1] * right.shape[1]
    )

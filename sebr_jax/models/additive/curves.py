"""A sum of straight and smooth terms, as centred columns: the mean has one, and so has the spread.

The straight columns come first, among them each smooth term's linear trend. Then come the curved
columns of each smooth term, whose penalty is their plain sum of squares.
"""

import dataclasses
import itertools
from typing import Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.columns import Columns, standardize, whiten
from sebr_jax.core.records import record, static
from sebr_jax.core.tracing import is_traced, namespace, widen
from sebr_jax.core.typing import Array, Float
from sebr_jax.models.spline.basis import LEAST_SPLINES, SplineBasis, spline_basis
from sebr_jax.transform.response.observations import DataSet


@record
class SmoothBasis:
    spline: SplineBasis
    column: int = static()
    by: int | None = static()

    @classmethod
    def of(cls, data: DataSet, term: Any) -> tuple["SmoothBasis", Any]:
        X, weighting = data.covariates["X"], data.weighting
        label = checks.column_label(term.column, data.names["X"])
        x, ok = X[:, term.column, None], np.True_
        if term.by is not None:
            member, ok = _members(X[:, term.by], term.by, data.names["X"])
            # The other rows copy a member, so that the knots span the members alone.
            x = namespace(X).where(member[:, None], x, x[member.argmax()])
            weighting = dataclasses.replace(weighting, weight=weighting.weight * member)
            label += f" where {checks.column_label(term.by, data.names['X'])} is 1"
        distinct = term.k if is_traced(x) else len(np.unique(x))
        if distinct == 1:
            raise ValueError(f"Column {label} has one value, so it cannot have a smooth term.")
        if distinct == 2:
            # Two values allow a trend but no curve, so any increasing knots will do.
            columns, usable = standardize(x, weighting, data.dtype, None)
            knots: Any = np.arange(2 * LEAST_SPLINES, dtype=data.dtype)
            no_curves: Any = np.zeros((LEAST_SPLINES, 0), data.dtype)
            spline = SplineBasis(columns, knots, no_curves)
        else:
            count = max(min(term.k, distinct), LEAST_SPLINES)
            try:
                spline, usable = spline_basis(x, weighting, data.dtype, None, "x", count)
            except ValueError as error:
                raise ValueError(f"Column {label} cannot have a smooth term. {error}") from error
        return cls(spline, term.column, term.by), ok & usable

    @property
    def width(self) -> int:
        return self.spline.rotation.shape[-1]

    def centered(self, x: Any) -> Any:
        center = self.spline.columns.center
        return (widen(x) - center[0]) - center[1]

    def trend(self, X: Any) -> Any:
        x = X[:, self.column, None]
        return widen(x) if self.by is None else self.centered(x) * X[:, self.by, None]

    def curved(self, X: Any) -> Any:
        curved = self.spline.encode(X[:, self.column, None])[:, 1:]
        return curved if self.by is None else curved * X[:, self.by, None].astype(curved.dtype)


def _members(by: Any, column: int, names: checks.Names) -> tuple[Any, Any]:
    label = f"Column {checks.column_label(column, names)}"
    valid = (by == 0) | (by == 1)
    checks.require(valid, by, label, "As a smooth term's `by`, it must hold zeros and ones.")
    return by == 1, valid.all()


@record
class Curves:
    columns: Columns | None
    """Of the straight columns; None if there are none."""
    unit: Float[Array, ""]
    """The factor that gives them variance 1."""
    smooths: tuple[SmoothBasis, ...]
    linear: tuple[int, ...] = static()

    @classmethod
    def of(
        cls, data: DataSet, linear: tuple[int, ...], terms: tuple[Any, ...], whitened: bool
    ) -> tuple["Curves", Any]:
        smooths, ok = [], np.True_
        for term in terms:
            smooth, usable = SmoothBasis.of(data, term)
            smooths.append(smooth)
            ok = ok & usable
        unit: Any = data.weighting.total**0.5 if whitened else np.ones(())
        curves = cls(None, unit.astype(data.dtype), tuple(smooths), linear)
        if not curves.num_straight:
            return curves, ok
        X = data.covariates["X"]
        columns, usable = (whiten if whitened else standardize)(
            curves._straight(X), data.weighting, data.dtype, curves._labels(data)
        )
        return dataclasses.replace(curves, columns=columns), ok & usable

    @property
    def num_straight(self) -> int:
        return len(self.linear) + len(self.smooths)

    @property
    def widths(self) -> tuple[int, ...]:
        return tuple(each.width for each in self.smooths)

    @property
    def width(self) -> int:
        return self.num_straight + sum(self.widths)

    def _labels(self, data: DataSet) -> tuple[Any, ...]:
        names = data.names["X"] or range(data.covariates["X"].shape[1])
        trends = (
            f"s({names[each.column]}{'' if each.by is None else f', by={names[each.by]}'})"
            for each in self.smooths
        )
        return (*(names[column] for column in self.linear), *trends)

    def _straight(self, X: Any) -> Any:
        parts = [X[:, np.array(self.linear, int)], *(each.trend(X) for each in self.smooths)]
        return namespace(parts).concatenate(parts, axis=1)

    def encode(self, X: Any) -> Float[Array, "rows width"]:
        if self.columns is None:
            return np.zeros((len(X), 0), self.unit.dtype)  # type: ignore[return-value]
        parts = [self.columns.encode(self._straight(X)) * self.unit]
        parts += [each.curved(X) for each in self.smooths]
        return namespace(parts).concatenate(parts, axis=1)

    def _straight_slopes(self, coefficients: Float[Array, "draws width"]) -> Array:
        if self.columns is None:
            return coefficients
        return self.columns.slopes(coefficients[:, : self.num_straight] * self.unit)[0]

    def slopes(self, coefficients: Float[Array, "draws width"]) -> tuple[Array, Array]:
        """The slopes of the linear columns in their own units, and xᵀθ at their centre."""
        theta = self._straight_slopes(coefficients)[:, : len(self.linear)]
        if self.columns is None:
            return theta, theta.sum(axis=1)
        return theta, theta @ self.columns.center[0, : len(self.linear)]

    def freedom_of_smooths(self, by_column: Float[Array, " width"]) -> Float[Array, " smooths"]:
        """Each smooth term's sum, over its trend and its curved columns."""
        own = np.eye(len(self.smooths), dtype=by_column.dtype)
        members = np.concatenate([own, np.repeat(own, np.array(self.widths, int), axis=0)])
        return by_column[len(self.linear) :] @ members

    def curve(self, coefficients: Array, number: int, x: Any) -> Float[Array, "draws len"]:
        """One smooth term at the values x. Its mean over the rows that were fitted is zero."""
        smooth = self.smooths[number]
        edges = list(itertools.accumulate(self.widths, initial=self.num_straight))
        slope = self._straight_slopes(coefficients)[:, len(self.linear) + number, None]
        curved = smooth.spline.encode(x[:, None])[:, 1:]
        trend = slope * smooth.centered(x).astype(slope.dtype)
        return trend + coefficients[:, edges[number] : edges[number + 1]] @ curved.T

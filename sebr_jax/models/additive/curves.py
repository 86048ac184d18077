"""A sum of straight and smooth terms, as centred columns: the mean has one, and so has the spread.

The straight columns come first, among them each smooth term's trends. Then come the blocks of each
smooth term, whose penalty is their plain sum of squares.
"""

import dataclasses
import itertools
from typing import Any

import numpy as np

from sebr_jax.core.columns import Columns, standardize, whiten
from sebr_jax.core.linalg import full_precision
from sebr_jax.core.records import record, static
from sebr_jax.core.settings import usual_promotion
from sebr_jax.core.tracing import namespace
from sebr_jax.core.typing import Array, Float
from sebr_jax.models.additive.smooths import SmoothBasis
from sebr_jax.models.additive.terms import Term
from sebr_jax.models.additive.variances import SdPrior
from sebr_jax.transform.response.observations import DataSet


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
        cls, data: DataSet, linear: tuple[int, ...], terms: tuple[Term, ...], whitened: bool
    ) -> tuple["Curves", Any]:
        smooths, ok = [], np.True_
        for term in terms:
            smooth, usable = SmoothBasis.of(data, term, terms)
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
        return len(self.linear) + sum(len(each.trends) for each in self.smooths)

    @property
    def widths(self) -> tuple[int, ...]:
        """The number of columns of each block of each smooth term."""
        return tuple(width for each in self.smooths for width in each.widths)

    @property
    def priors(self) -> tuple[SdPrior, ...]:
        """The prior of each block's sd."""
        return tuple(each.prior for each in self.smooths for _ in each.widths)

    @property
    def width(self) -> int:
        return self.num_straight + sum(self.widths)

    def _labels(self, data: DataSet) -> tuple[Any, ...]:
        names = data.names["X"] or range(data.covariates["X"].shape[1])
        labels = [names[column] for column in self.linear]
        for each in self.smooths:
            variables = [str(names[column]) for column in each.columns]
            term = f"s({', '.join(variables)}{'' if each.by is None else f', by={names[each.by]}'})"
            lines = (":".join(itertools.compress(variables, trend)) for trend in each.trends)
            labels += [term if len(variables) == 1 else f"{line} in {term}" for line in lines]
        return tuple(labels)

    def _straight(self, X: Any) -> Any:
        parts = [X[:, np.array(self.linear, int)]]
        parts += [part for each in self.smooths for part in each.trend_columns(X)]
        return namespace(parts).concatenate(parts, axis=1)

    def encode(self, X: Any) -> Float[Array, "rows width"]:
        parts = [X[:, :0].astype(self.unit.dtype)]
        if self.columns is not None:
            parts = [self.columns.encode(self._straight(X)) * self.unit]
        parts += [each.penalized_columns(X) for each in self.smooths]
        return namespace(parts).concatenate(parts, axis=1)

    def _straight_slopes(self, coefficients: Float[Array, "draws width"]) -> Array:
        if self.columns is None:
            return coefficients[:, :0]
        return self.columns.slopes(coefficients[:, : self.num_straight] * self.unit)[0]

    def slopes(self, coefficients: Float[Array, "draws width"]) -> tuple[Array, Array]:
        """The slopes of the linear columns in their own units, and xᵀθ at their centre."""
        theta = self._straight_slopes(coefficients)[:, : len(self.linear)]
        if self.columns is None:
            return theta, theta.sum(axis=1)
        return theta, theta @ self.columns.center[0, : len(self.linear)]

    def _owners(self) -> tuple[np.ndarray, np.ndarray]:
        """The number of the smooth term of each trend, and of each block."""
        trends = [number for number, each in enumerate(self.smooths) for _ in each.trends]
        blocks = [number for number, each in enumerate(self.smooths) for _ in each.widths]
        return np.array(trends, int), np.array(blocks, int)

    def edf(self, by_block: Float[Array, " blocks"]) -> Float[Array, " smooths"]:
        """Each smooth term's degrees of freedom: those of its blocks, and 1 for each trend."""
        own, (trends, blocks) = np.eye(len(self.smooths), dtype=by_block.dtype), self._owners()
        return own[trends].sum(axis=0) + by_block @ own[blocks]

    def freedom_of_smooths(self, by_column: Float[Array, " width"]) -> Float[Array, " smooths"]:
        """Each smooth term's sum, over its trends and the columns of its blocks."""
        own, (trends, blocks) = np.eye(len(self.smooths), dtype=by_column.dtype), self._owners()
        owners = np.concatenate([trends, np.repeat(blocks, np.array(self.widths, int))])
        return by_column[len(self.linear) :] @ own[owners]

    @full_precision()
    @usual_promotion()
    def curve(self, coefficients: Array, number: int, x: Any) -> Float[Array, "draws len"]:
        """One smooth term at the rows of x, which has a column for each of its variables.

        The data cannot tell a common curve from the mean of the levels' departures from it. That
        mean is given to the common curve, so that the departures sum to zero.
        """
        smooth, total = self.smooths[number], self._term(coefficients, number, x)
        for other, each in enumerate(self.smooths):
            if each.among and each.is_over(smooth):
                share = (smooth.by is None) - (smooth.among == each.among)
                if share:
                    total = total + share / len(each.among) * self._term(coefficients, other, x)
        return total

    def _term(self, coefficients: Array, number: int, x: Any) -> Float[Array, "draws len"]:
        smooth, (trends, blocks) = self.smooths[number], self._owners()
        values = [x[:, j, None] for j in range(x.shape[1])]
        slopes = self._straight_slopes(coefficients)[:, len(self.linear) :]
        curved = coefficients[:, self.num_straight :]
        own = [slopes[:, trends == number], curved[:, np.repeat(blocks, self.widths) == number]]
        parts = [each.astype(slopes.dtype) for each in smooth.trends_at(values)]
        parts.append(smooth.penalized_at(values))
        arrays = namespace(own, parts)
        return arrays.concatenate(own, axis=1) @ arrays.concatenate(parts, axis=1).T

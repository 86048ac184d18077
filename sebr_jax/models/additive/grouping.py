"""A grouping factor: the levels that were seen, and the columns whose effects vary by level."""

from typing import Any

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.columns import Columns, standardize
from sebr_jax.core.linalg import full_precision
from sebr_jax.core.records import record, static
from sebr_jax.core.settings import usual_promotion
from sebr_jax.core.tracing import is_traced, namespace
from sebr_jax.core.typing import Array, Float, Int
from sebr_jax.transform.response.observations import DataSet

_LARGEST_CODE = 2**31 - 1
_UNSEEN_CODES = 2**24 - 3
"""Unseen codes are told apart modulo this prime, below which float32 holds every integer."""


@record
class Grouping:
    codes: Int[Array, " levels"]
    """In increasing order."""
    columns: Columns | None
    """Standardizes the slopes' columns, if there are any."""
    column: int = static()
    slopes: tuple[int, ...] = static()
    intercept: bool = static()

    @classmethod
    def of(cls, data: DataSet, term: Any) -> tuple["Grouping", Any]:
        X, names = data.covariates["X"], data.names["X"]
        label = checks.column_label(term.column, names)
        codes, ok = _levels(X[:, term.column], data.weighting.weight, term.num_levels, label)
        columns = None
        if term.slopes:
            labels = tuple(names[each] if names else each for each in term.slopes)
            values = X[:, np.array(term.slopes)]
            columns, usable = standardize(values, data.weighting, data.dtype, labels)
            if not is_traced(columns) and not columns.active.all():
                raise ValueError(
                    f"A slope by {label} holds only ones, as its intercept does; drop it."
                )
            ok = ok & usable & columns.active.all()
        return cls(codes, columns, term.column, term.slopes, term.intercept), ok

    @property
    def num_effects(self) -> int:
        """How many effects each level has."""
        return self.intercept + len(self.slopes)

    def encode(self, X: Any, names: checks.Names, dtype: Any) -> Float[Array, "rows 1+effects"]:
        """Each row's level, which is negative if unseen, and then what multiplies its effects."""
        arrays, given = namespace(X, self), X[:, self.column]
        valid = _require_codes(given, checks.column_label(self.column, names))
        code = given.astype(np.int32)
        place = arrays.minimum(arrays.searchsorted(self.codes, code), len(self.codes) - 1)
        level = arrays.where(
            arrays.take(self.codes, place) == code, place, -1 - code % _UNSEEN_CODES
        )
        parts = [arrays.where(valid, level.astype(dtype), np.nan)[:, None]]
        if self.intercept:
            parts.append(arrays.ones((X.shape[0], 1), dtype))
        if self.columns is not None:
            values = self.columns.encode(X[:, np.array(self.slopes)])
            # With no intercept to absorb it, a shift of the columns would change the model.
            shift = 0 if self.intercept else self.columns.center[0] / self.columns.scale
            parts.append(values + shift)
        return arrays.concatenate(parts, axis=1)

    @full_precision()
    @usual_promotion()
    def in_own_units(self, effects: Float[Array, "... effects"]) -> Float[Array, "... effects"]:
        """The effects of the user's columns, from those of the standardized ones."""
        if self.columns is None:
            return effects
        slopes = effects[..., int(self.intercept) :] / self.columns.scale
        if not self.intercept:
            return slopes
        at_zero = effects[..., 0] - slopes @ self.columns.center[0]
        return namespace(effects).concatenate([at_zero[..., None], slopes], axis=-1)


def _require_codes(values: Any, label: str) -> Any:
    valid = (values % 1 == 0) & (abs(values) < _LARGEST_CODE)
    fix = "A group's column must hold integer codes, smaller than 2³¹."
    checks.require(valid, values, f"Column {label}", fix)
    return valid


def _levels(values: Any, weight: Any, num_levels: int | None, label: str) -> tuple[Any, Any]:
    valid = _require_codes(values, label)
    if num_levels is not None:
        valid = valid & (values >= 0) & (values < num_levels)
        fix = f"With num_levels={num_levels}, codes run from 0 to {num_levels - 1}."
        checks.require(valid, values, f"Column {label}", fix)
    if is_traced(values):
        if num_levels is None:
            raise ValueError(
                f"The codes in column {label} are traced, so their number must be given: "
                f"pass groups=[Group({label}, num_levels=…)]."
            )
        ok = valid.all() & (values.min() < values.max()) & _some_level_repeats(values, weight)
        return np.arange(num_levels, dtype=np.int32), ok
    seen = np.unique(values)
    if len(seen) == 1:
        raise ValueError(
            f"The factor {label} has one level, so its effect cannot be told from the intercept. "
            "Drop it."
        )
    if not _some_level_repeats(values, weight):
        raise ValueError(
            f"The factor {label} has one row in every level, so its effects cannot be told from "
            "the noise. Drop it."
        )
    return (seen if num_levels is None else np.arange(num_levels)).astype(np.int32), np.True_


def _some_level_repeats(values: Any, weight: Any) -> Any:
    arrays = namespace(values, weight)
    ordered = arrays.sort(arrays.where(weight > 0, values, np.nan))
    return (ordered[1:] == ordered[:-1]).any() | (weight > 1).any()

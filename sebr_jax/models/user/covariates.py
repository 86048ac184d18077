"""A user's covariates as one matrix, whose rows can be streamed, and back."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from sebr_jax.core import checks
from sebr_jax.core.tracing import is_traced, namespace
from sebr_jax.core.typing import Array, Data, Float, Tree

_GREATEST_CODE = 2**24
"""An integer covariate may be at most this large, since float32 holds every integer up to it."""
_LEAST_STEPS = 1000
"""A column's range must be at least this many times the step to which its values are rounded."""


@dataclasses.dataclass(frozen=True)
class Covariates:
    """The form of X: one array, or a dict of them, each with a first axis for the rows."""

    keys: tuple[str, ...] | None
    shapes: tuple[tuple[int, ...], ...]
    """Of one row of each array."""
    kinds: tuple[str, ...]
    """"int32", "bool" or "float" for each."""

    @classmethod
    def of(cls, X: Data) -> "Covariates":
        keys = tuple(X) if isinstance(X, Mapping) else None
        if keys == ():
            raise ValueError("X is an empty dict; pass at least one covariate.")
        parts = _parts(X, keys, "X")
        kinds = (_kind(given, checks.as_numbers(given, name)) for name, given in parts.items())
        shapes = (checks.as_numbers(given, name).shape[1:] for name, given in parts.items())
        return cls(keys, tuple(shapes), tuple(kinds))

    @property
    def width(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def is_code(self) -> np.ndarray:
        """Which columns of the matrix the model is given as integers or booleans."""
        return np.repeat(np.array(self.kinds) != "float", list(map(math.prod, self.shapes)))

    @property
    def names(self) -> checks.Names:
        """Of the columns of the matrix, where X is a dict."""
        return self.keys and tuple(
            f"{key}{list(index)}" if index else key
            for key, shape in zip(self.keys, self.shapes, strict=True)
            for index in np.ndindex(shape)
        )

    def packed(self, X: Data, name: str) -> Data:
        """The matrix, with its values unchecked but for those of integers."""
        columns: dict[str, Data] = {}
        parts = _parts(X, self.keys, name).items()
        for (label, given), shape, kind in zip(parts, self.shapes, self.kinds, strict=True):
            array = checks.as_numbers(given, label)
            if not array.ndim or array.shape[1:] != shape:
                wanted = ", ".join(["rows", *map(str, shape)])
                raise ValueError(
                    f"{label} has shape {array.shape}, but the model takes ({wanted})."
                )
            columns[label] = array.reshape(array.shape[0], math.prod(shape))
            first = next(iter(columns))
            checks.require_same_rows(columns[first], first, array, label)
            if kind != "float":
                require_codes(columns[label], label)
        arrays = list(columns.values())
        dtype = checks.working_dtype(*arrays)
        if name == "X":
            for label, each in columns.items():
                require_resolved(each, dtype, label)
        return namespace(arrays).concatenate([each.astype(dtype) for each in arrays], axis=1)

    def unpacked(self, matrix: Float[Array, "m width"]) -> Tree:
        """X as the model takes it."""
        start, arrays = 0, []
        for shape, kind in zip(self.shapes, self.kinds, strict=True):
            columns = matrix[:, start : start + math.prod(shape)].reshape(matrix.shape[0], *shape)
            arrays.append(columns if kind == "float" else columns.astype(kind))
            start += math.prod(shape)
        return arrays[0] if self.keys is None else dict(zip(self.keys, arrays, strict=True))


def require_resolved(columns: Data, dtype: np.dtype, name: str) -> None:
    """Refuse a concrete column, such as Unix time, whose spread is lost in a narrower precision."""
    if is_traced(columns) or columns.dtype.itemsize <= dtype.itemsize:
        return
    finite = np.ma.masked_invalid(columns)
    spread, size = finite.max(axis=0) - finite.min(axis=0), abs(finite).max(axis=0)
    lost = (spread > 0) & (spread < _LEAST_STEPS * np.finfo(dtype).eps * size)
    if columns.dtype.kind == "f" and lost.any():
        raise ValueError(
            f"Column {lost.argmax()} of {name} varies too little beside its size for {dtype}. Subtract "
            "an origin before the fit, or fit and predict under jax.enable_x64(True)."
        )


def require_codes(values: Data, name: str) -> None:
    fix = (
        f"The model is given it as integers, which must be whole and within ±{_GREATEST_CODE:,}. "
        "For a quantity, fit it as floats."
    )
    checks.require((values % 1 == 0) & (abs(values) <= _GREATEST_CODE), values, name, fix)


def _parts(X: Data, keys: tuple[str, ...] | None, name: str) -> dict[str, Data]:
    """Each array, by the name that an error gives it."""
    if keys is None:
        return {name: X}
    present = X if isinstance(X, Mapping) else getattr(X, "columns", ())
    if missing := [key for key in keys if key not in present]:
        raise ValueError(f"{name} lacks {missing[0]!r}. Pass a dict or a frame with {list(keys)}.")
    return {f"{name}[{key!r}]": X[key] for key in keys}


def _kind(given: Data, numbers: Data) -> str:
    if getattr(given, "dtype", None) == np.dtype(bool):
        return "bool"
    # A frame of whole numbers is a matrix of quantities like any other.
    return "int32" if numbers.dtype.kind in "iu" and not hasattr(given, "columns") else "float"
